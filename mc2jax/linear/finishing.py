"""Reads a vertex and its multipliers off cooled chains.

The chains say which limits are tight: those whose slack shrinks as κ grows. What follows is
linear algebra on that one guess. Nothing here searches for a better basis, so a wrong guess
fails its check and the annealing goes on.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, cg, splu

from mc2jax.checks.duality import without_rounding
from mc2jax.checks.tolerances import DOUBLE
from mc2jax.model.problem import Floats, Indices, Mask
from mc2jax.presolve.matrices import Matrix, as_dense, scaled, solve_shifted
from mc2jax.presolve.reduction import MAX_DENSE_ELEMENTS, Reduction
from mc2jax.presolve.sparse_tableau import AnyTableau

# From the gradient along the nonbasic entries to the step that zeroes it on a face.
Newton = Callable[[Floats], Floats]
# A face with more dimensions takes its Newton steps by conjugate gradients.
_MOST_FACTORISED = 1500


class Finish:
    """The candidates from chains at one κ, by their basis and each entry's mean and move size."""

    def __init__(
        self,
        reduction: Reduction,
        tableau: AnyTableau,
        entries: Floats,
        scale: Floats,
        kappa: float,
    ) -> None:
        self.reduction, self._tableau = reduction, tableau
        self._entries, self._scale, self._kappa = entries, scale, kappa
        below, above = entries - reduction.lower, reduction.upper - entries
        self._side = np.where(below <= above, 1.0, -1.0)
        self._limit = np.where(below <= above, reduction.lower, reduction.upper)

    def face_point(self, tight: Mask) -> tuple[Floats, Floats] | None:
        """The best point of the face on which `tight` entries are at their limits, and its duals.

        None if that point is plainly outside the set. For a linear objective it is a vertex.
        """
        reduction, tableau = self.reduction, self._tableau
        step = np.where(tight, self._limit - self._entries, 0)[tableau.nonbasic]
        entries = self._entries + tableau.motion(step, len(tight))
        newton = None
        if reduction.curvature.any():
            newton = self._newton_on_face(~tight[tableau.nonbasic])
            entries = entries + tableau.motion(newton(self._gradient(entries)), len(entries))
        breach = np.maximum(reduction.lower - entries, entries - reduction.upper)
        size = 1 + np.abs(reduction.system.entries(reduction.lift.origin)[reduction.source])
        rounding = np.maximum(1e-8 * np.minimum(size, 1e4), 1e-13 * size)
        if (breach > 1e-3 * self._scale + rounding / reduction.unit).any():
            return None
        multipliers = self._basic_multipliers(entries, tight)
        nonbasic = tableau.nonbasic
        # Any point of the face will do, if it is too wide to pivot across.
        if newton is None and (~tight[nonbasic]).sum() * len(tableau.basic) <= MAX_DENSE_ELEMENTS:
            nonbasic, entries, tight = self._push_to_vertex(entries, tight)
        return self._in_model_terms(nonbasic, entries, tight, multipliers, newton)

    def central_duals(self) -> tuple[Floats, Floats]:
        """The mean point, and duals on every limit, whose bound is about d/κ from its value."""
        multipliers = self._basic_multipliers(self._entries, np.isfinite(self._limit))
        nonbasic, nothing = self._tableau.nonbasic, np.zeros(len(self._entries), bool)
        return self._in_model_terms(nonbasic, self._entries, nothing, multipliers, None)

    def _gradient(self, entries: Floats) -> Floats:
        gradient = self.reduction.curvature * entries
        gradient[: self.reduction.dimension] += self.reduction.cost
        return self._tableau.derivative(gradient)

    def _newton_on_face(self, free: Mask) -> Newton:
        tableau, curvature = self._tableau, self._kappa * self.reduction.curvature
        scale = self._scale[tableau.nonbasic][free]
        rates = scaled(tableau.rates[free], scale, np.ones(len(tableau.basic)))
        inverse = _inverse_hessian(
            rates, curvature[tableau.basic], curvature[tableau.nonbasic][free] * scale**2
        )

        def newton(gradient: Floats) -> Floats:
            step = np.zeros(len(free))
            step[free] = -scale * inverse(self._kappa * scale * gradient[free])
            return step

        return newton

    def _basic_multipliers(self, entries: Floats, active: Mask) -> Floats:
        """Multipliers of the active basic entries that leave the nonbasic ones right-signed.

        In equilibrium a multiplier is z / (κ · slack) with z in [0, 1]. Starting from z = 1/2,
        damped least-squares steps correct z onto the dual equalities and keep it positive.
        """
        tableau, signed_slack = self._tableau, self._side * self._scale
        multipliers = np.zeros(len(entries))
        rows, columns = active[tableau.nonbasic], active[tableau.basic]
        if not columns.any() or not rows.any():
            return multipliers
        nonbasic_slack = signed_slack[tableau.nonbasic[rows]]
        basic_slack = signed_slack[tableau.basic[columns]]
        coupling = scaled(tableau.rates[rows][:, columns], nonbasic_slack, 1 / basic_slack)
        touched = (abs(coupling) > 1e-9).sum(axis=1) > 0
        coupling = coupling[touched]
        target = (self._kappa * nonbasic_slack * self._gradient(entries)[rows])[touched]
        z_nonbasic, z_basic = np.full(len(target), 0.5), np.full(len(basic_slack), 0.5)
        for _ in range(30):
            weighted = scaled(coupling, 1 / z_nonbasic, z_basic)
            residual = (target - coupling @ z_basic) / z_nonbasic - 1
            nonbasic_step = solve_shifted(weighted, residual)
            basic_step = nonbasic_step @ weighted
            fall = -min(nonbasic_step.min(initial=0), basic_step.min(initial=0))
            length = 1.0 if fall < 1 else 0.95 / fall
            z_nonbasic *= 1 + length * nonbasic_step
            z_basic *= 1 + length * basic_step
            if length == 1 or length < 1e-3 or np.abs(residual * z_nonbasic).max() < 1e-13:
                break
        multipliers[tableau.basic[columns]] = z_basic / (self._kappa * basic_slack)
        return multipliers

    def _push_to_vertex(self, entries: Floats, tight: Mask) -> tuple[Indices, Floats, Mask]:
        """Move each loose nonbasic entry to its nearer limit or until another stops it.

        The objective plays no part: it is constant on the optimal face. Returns the new nonbasic
        entries, all entries' values, and which are at a limit.
        """
        lower, upper = self.reduction.lower, self.reduction.upper
        nonbasic = self._tableau.nonbasic.copy()
        loose = np.flatnonzero(~tight[nonbasic])
        tableau = self._tableau.dense(loose)
        entries, at_limit = entries.copy(), tight.copy()
        for j in range(len(loose)):
            entry, basic = tableau.nonbasic[j], tableau.basic
            direction = -self._side[entry]
            rates = direction * tableau.rates[j]
            is_real = np.abs(rates) * self._scale[entry] > 1e-7 * self._scale[basic]
            moving = is_real & ~tight[basic]
            room = np.where(rates > 0, upper[basic], lower[basic]) - entries[basic]
            lengths = np.divide(room, rates, out=np.full_like(room, np.inf), where=moving).clip(0)
            to_limit = abs(self._limit[entry] - entries[entry])
            length = min(to_limit, lengths.min(initial=np.inf))
            if np.isinf(length):
                continue
            entries[entry] += direction * length
            entries[basic] += np.where(moving, rates * length, 0)
            if length < to_limit:
                ties = lengths <= length * (1 + 1e-9) + 1e-12 * self._scale[entry]
                tableau.pivot(j, int(np.argmax(ties * np.abs(rates) / self._scale[basic])))
            at_limit[tableau.nonbasic[j]] = True
        nonbasic[loose] = tableau.nonbasic
        return nonbasic, entries, at_limit

    def _in_model_terms(
        self,
        basis: Indices,
        entries: Floats,
        at_limit: Mask,
        multipliers: Floats,
        newton: Newton | None,
    ) -> tuple[Floats, Floats]:
        """Solve for x and the row duals from the model's own data, to shed rounding."""
        reduction, problem = self.reduction, self.reduction.problem
        system, size = reduction.system, problem.num_variables
        normals, nonbasic = system.normals(), reduction.source[basis]
        values = system.entries(reduction.lift.origin)
        values[reduction.source] += reduction.unit * entries
        active = np.append(nonbasic, reduction.held)
        snap = np.append(at_limit[basis], np.ones(len(reduction.held), bool))
        is_low = values - system.lower <= system.upper - values
        nearer = np.where(is_low, system.lower, system.upper)
        targets = np.where(snap, nearer[active], values[active])

        square = normals[active].tocsc()
        factor = splu(square)
        x, duals = np.zeros(size), np.zeros(len(values))
        duals[reduction.source] = multipliers / reduction.unit
        unit = reduction.unit[basis]
        for refinement in range(4):
            if newton is not None and refinement in (1, 2):
                targets[: len(nonbasic)] += unit * newton(duals[nonbasic] * unit)
            x += factor.solve(targets - square @ x)
            x[active[active < size]] = targets[active < size]
            residual = problem.sign * problem.gradient(x) - duals @ normals
            duals[active] += factor.solve(residual, trans="T")
        bounds = problem.lower, problem.upper
        x = np.clip(x, *bounds)
        # What looks like rounding may be all that keeps a row.
        clean = np.clip(without_rounding(x, reduction.balance[:size], 0.01), *bounds)
        if problem.max_violation(clean) <= problem.max_violation(x) + DOUBLE.rounding:
            x = clean
        # An implied equality is one-sided in the model. Its proof sums to zero, so adding enough
        # of it gives those duals the right sign and changes nothing else.
        # HiGHS's tolerance can leave some of the proof on entries that move, and there it would be
        # magnified. That part goes to the entries at their limits.
        is_held = (reduction.pinned != 0) | (system.lower == system.upper)
        proof = np.where(is_held, reduction.proof, 0)
        if reduction.pinned.any():
            proof[active] -= factor.solve(proof @ normals, trans="T")
        wrong = (reduction.pinned * duals < 0) & (reduction.pinned * proof > 0)
        duals += proof * (-duals[wrong] / proof[wrong]).max(initial=0)
        kept = len(reduction.bounds.system.lower)
        rows = reduction.bounds.restore_multipliers(duals[:size], duals[size:kept])[size:]
        return x, problem.sign * rows


def _inverse_hessian(rates: Matrix, basic: Floats, nonbasic: Floats) -> Newton:
    """Solves with diag(nonbasic) + rates diag(basic) rates'.

    In these units a curved direction has κH near 1, and a flat one stays where it is.
    """
    size = len(nonbasic)
    if size > _MOST_FACTORISED and not isinstance(rates, np.ndarray):
        hessian = LinearOperator(
            (size, size),
            lambda x: (nonbasic + 1e-7) * x + rates @ (basic * (x @ rates)),
            dtype=float,
        )
        return lambda gradient: cg(hessian, gradient, rtol=1e-12, maxiter=1000)[0]
    curved = as_dense(rates[:, basic != 0])
    matrix = (curved * basic[basic != 0]) @ curved.T + np.diag(nonbasic)
    inverse = linalg.pinvh(matrix, atol=1e-7, rtol=0) if size else matrix
    return lambda gradient: inverse @ gradient
