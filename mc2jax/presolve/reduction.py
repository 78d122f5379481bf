"""Turns a `Problem` into a full-dimensional, well-scaled polytope around the origin."""

import dataclasses
import math
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from mc2jax.checks.specks import cost_specks
from mc2jax.errors import InputError
from mc2jax.geometry.lift import Lift, on_host
from mc2jax.geometry.polytope import Polytope
from mc2jax.model.problem import Floats, Indices, Problem
from mc2jax.presolve import highs
from mc2jax.presolve.condensing import GatheredBounds
from mc2jax.presolve.feasibility import as_system, find_feasible
from mc2jax.presolve.interior import find_interior
from mc2jax.presolve.matrices import Matrix, as_dense, scaled, transposed
from mc2jax.presolve.refactorising import fresh_directions
from mc2jax.presolve.sparse_tableau import (
    AnyTableau,
    SparseTableau,
    fitting_tableau,
    is_large,
    plus_product,
    require_room,
    suits_sparse_form,
)
from mc2jax.presolve.squares import Squares, as_squares, coupled_variables
from mc2jax.presolve.system import System
from mc2jax.presolve.unbounded import endless_cone
from mc2jax.results.tables import leading_terms

MAX_DENSE_ELEMENTS = 20_000_000


class ImproperLaw(InputError):
    """A law has infinite mass, as its set never ends in some direction."""


@dataclasses.dataclass(frozen=True)
class Reduction:
    """A model in coordinates z, which `lift` takes back to its variables.

    The feasible set is `lower <= (z, rows @ z) <= upper`. Up to a constant, the energy is
    `cost @ z` plus half the sum of `curvature` times the squared entries.

    Attributes:
        bounds: The model's own limits, once rows with a single variable have become bounds.
        system: Those limits, with the Hessian's factors as free rows at the end.
        rows: Sparse if they are many and mostly zero. `matrix` is their dense form.
        balance: The units of `system`'s entries in which its coefficients are near 1.
        source, unit: For each entry of the polytope, its index in `system` and its size there.
        held: Independent entries of `system` that stay fixed.
        axes: Variables of the model that are coordinates of its affine hull.
        pinned, proof: The implied equalities of `system`; see `highs.Opening`.
        tilt: A weak cost that makes the law proper when the optimal face is endless.
    """

    problem: Problem
    squares: Squares
    bounds: GatheredBounds
    system: System
    lift: Lift
    rows: Matrix
    lower: Floats
    upper: Floats
    curvature: Floats
    tilt: Floats
    balance: Floats
    source: Indices
    unit: Floats
    held: Indices
    axes: Indices
    pinned: Floats
    proof: Floats

    @property
    def dimension(self) -> int:
        return self.shape[1]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of coordinates."""
        rows, size = self.rows.shape
        return rows, size

    @cached_property
    def matrix(self) -> Floats:
        """The rows for a dense kernel. It raises `InputError` if they are too many."""
        if not isinstance(self.rows, np.ndarray):
            require_dense_shape(*self.shape)
        return as_dense(self.rows)

    @cached_property
    def cost(self) -> Floats:
        problem = self.problem
        gradient = problem.gradient(self.lift.origin) - problem.cost * cost_specks(problem)
        gradient *= problem.sign
        cost = gradient @ self.lift.matrix
        return np.where(np.abs(cost) > 1e-13 * (np.abs(gradient) @ abs(self.lift.matrix)), cost, 0)

    def entries(self, z: Floats) -> Floats:
        return np.concatenate([z, z @ self.rows.T], axis=-1)

    def inner_limits(self, dtype: np.dtype | type = float) -> tuple[Floats, Floats]:
        """The limits, drawn in a little so that rounding cannot carry a point over the model's."""
        inside = 1 - 64 * np.finfo(dtype).eps
        return inside * self.lower, inside * self.upper

    @property
    def polytope(self) -> Polytope:
        return Polytope(*map(on_host, (self.matrix, *self.inner_limits())))

    @property
    def energy_scale(self) -> float:
        """About how much the energy changes over one unit of the coordinates."""
        return float(np.abs(np.append(self.cost, self.curvature)).max(initial=0))

    def candidate(self, z: Floats) -> Floats:
        """Positions in the model's variables and inside its bounds, for a search to check."""
        return np.clip(self.lift.restore(z), self.problem.lower, self.problem.upper)

    def move_sizes(self, slack: Floats, kappa: float) -> Floats:
        """How far each entry moves in equilibrium at κ, given its mean slack."""
        weight = np.hypot(1 / slack, np.sqrt(kappa * np.abs(self.curvature)))
        return 1 / np.where(weight > 0, weight, 1)

    def tableau(self) -> AnyTableau:
        """The tableau in which the coordinates are nonbasic, and the rows basic."""
        order = np.arange(len(self.lower))
        return fitting_tableau(order[: self.dimension], order[self.dimension :], self.rows.T)

    def recentred(self, positions: Floats, scale: Floats) -> tuple["Reduction", Floats]:
        """The same model, and `positions`, in new coordinates around their mean.

        The coordinates are the slack basis for `scale`, the size of each entry's moves, in units
        of that size. Slacks that had shrunk towards rounding get their digits back.
        """
        mean = positions.mean(axis=0)
        centre, tableau = self.entries(mean), self.tableau()
        tableau.rebase(1 / scale)
        order = np.append(tableau.nonbasic, tableau.basic)
        tilt = tableau.derivative(np.pad(self.tilt, (0, self.shape[0]))) * scale[tableau.nonbasic]
        lift, rows = self._in_basis(tableau, scale)
        moved = dataclasses.replace(
            self,
            lift=Lift(self.lift.restore(mean), lift),
            rows=rows,
            lower=np.minimum((self.lower - centre) / scale, -1e-3)[order],
            upper=np.maximum((self.upper - centre) / scale, 1e-3)[order],
            curvature=(self.curvature * scale**2)[order],
            tilt=tilt,
            source=self.source[order],
            unit=(self.unit * scale)[order],
        )
        return moved, (self.entries(positions - mean) / scale)[:, tableau.nonbasic]

    def _in_basis(self, tableau: AnyTableau, scale: Floats) -> tuple[sparse.csr_array, Matrix]:
        """The lift's matrix and the rows, for that basis with its entries in units of `scale`."""
        nonbasic, basic = self.source[tableau.nonbasic], self.source[tableau.basic]
        moves, size = None, self.dimension
        if is_large(*self.shape):
            balanced = self.system.in_units(self.balance)
            moves = fresh_directions(balanced, nonbasic, self.held, tableau.rates.size)
        if moves is None:
            tableau.rescale(scale)
            lift = self.lift.matrix
            change = sparse.csr_array(sparse.diags_array(scale[:size]) @ tableau.directions(size))
            if isinstance(tableau, SparseTableau):
                lift = plus_product(sparse.csr_array(lift.shape), lift, change)
            else:
                lift = sparse.csr_array(lift @ change)
            return lift, transposed(tableau.rates)
        step = self.unit * scale
        lengths = step[tableau.nonbasic] / self.balance[nonbasic]
        moves = scaled(moves, lengths, self.balance).T.tocsr()
        rows = scaled(moves[basic], 1 / step[tableau.basic], np.ones(size))
        is_sparse = suits_sparse_form(rows.nnz, *self.shape)
        return moves[: self.system.size], rows if is_sparse else rows.toarray()


def _dense_shape(problem: Problem) -> tuple[int, int]:
    """The dense tableau has a row more for each variable in the Hessian."""
    curved = 0 if problem.hessian is None else int((np.diff(problem.hessian.indptr) > 0).sum())
    return problem.num_rows + curved, problem.num_variables


def dense_elements(problem: Problem) -> int:
    """The size of the dense tableau that the model needs."""
    return math.prod(_dense_shape(problem))


def require_dense_shape(rows: int, columns: int) -> None:
    if rows * columns > MAX_DENSE_ELEMENTS:
        raise InputError(
            f"the model is too large for the dense path: {rows:,} rows (Hessian included) by "
            f"{columns:,} columns, and the limit is {MAX_DENSE_ELEMENTS:,} elements"
        )


def require_dense_size(problem: Problem) -> None:
    require_dense_shape(*_dense_shape(problem))


def require_size(problem: Problem) -> None:
    """Refuse a model that `reduce` has no room for. Rows that become bounds do not count."""
    counts = np.diff(problem.matrix.indptr)
    nonzeros = int(counts[counts > 1].sum())
    if problem.hessian is not None:
        # Variables that the Hessian couples give a dense block of eigenvectors.
        nonzeros += len(coupled_variables(problem.hessian)) ** 2
    require_room(nonzeros, "starts with")


def reduce(problem: Problem, feasible: Floats | None = None) -> Reduction:
    """Prepare a model for the Gibbs kernels, from a feasible point if one is known."""
    require_size(problem)
    size = problem.num_variables
    feasible = find_feasible(problem) if feasible is None else feasible
    squares = as_squares(None if problem.hessian is None else problem.sign * problem.hessian, size)
    endless = np.full(squares.factors.shape[0], np.inf)
    bounds = GatheredBounds.of(as_system(problem))
    system = bounds.system.with_rows(squares.factors, -endless, endless)
    curvature = np.insert(squares.curvature, size, np.zeros(bounds.system.matrix.shape[0]))

    # The Hessian's rows take no part in the scaling, which is for the limits' sake.
    _, unit = bounds.system.equilibrated()
    unit = np.append(unit, abs(squares.factors) @ unit[:size])
    interior = find_interior(system.in_units(unit), feasible / unit[:size])

    tableau, scale = interior.tableau, interior.scale
    limited = np.isfinite(np.minimum(interior.below, interior.above))
    travel = scale[tableau.nonbasic] @ abs(tableau.rates)
    loose = ~limited[tableau.basic] & (travel > 0)
    scale[tableau.basic[loose]] = travel[loose]
    step = unit * scale
    tableau.rescale(scale)
    lift = sparse.diags_array(step[:size]) @ tableau.directions(size)
    tilt = tableau.derivative(interior.tilt * scale)
    matters = (limited | (curvature != 0))[tableau.basic] & (travel > 0)
    tableau.keep(np.ones(len(tilt), bool), matters)
    source = np.append(tableau.nonbasic, tableau.basic)
    origin = interior.x * unit[:size]
    for limit, side in ((system.lower[:size], 1), (system.upper[:size], -1)):
        origin = np.where(interior.opening.pinned[:size] == side, limit, origin)
    return Reduction(
        problem=problem,
        squares=squares,
        bounds=bounds,
        system=system,
        lift=Lift(origin, sparse.csr_array(lift)),
        rows=transposed(tableau.rates),
        lower=-(interior.below / scale)[source],
        upper=(interior.above / scale)[source],
        curvature=(curvature * step**2)[source],
        tilt=tilt,
        balance=unit,
        source=source,
        unit=step[source],
        held=interior.held,
        axes=interior.axes,
        pinned=interior.opening.pinned,
        proof=interior.opening.proof / unit,
    )


def endless_direction(reduction: Reduction, *, level_set: bool) -> Floats | None:
    """A direction in which the feasible set, or its level sets, never end."""
    model = reduction.problem, reduction.bounds.system, reduction.squares
    cone, unit = endless_cone(*model, level_set=level_set)
    opening = highs.open_cone(cone)
    if (np.isfinite(cone.lower) != np.isfinite(cone.upper))[opening.pinned == 0].any():
        return opening.direction * unit[: cone.size]
    # What is left are whole lines, along which no entry that matters changes.
    matters = np.isfinite(np.minimum(-reduction.lower, reduction.upper))
    matters |= level_set & (reduction.curvature != 0)
    loose = np.flatnonzero(~matters[: reduction.dimension])
    moved = reduction.rows[:, loose][matters[reduction.dimension :]]
    for still in loose[abs(moved).sum(axis=0) == 0][:1]:
        return reduction.lift.matrix[:, [still]].toarray().ravel()
    lines = linalg.null_space(as_dense(moved[abs(moved).sum(axis=1) > 0]), rcond=1e-10)
    return reduction.lift.matrix[:, loose] @ lines[:, 0] if lines.size else None


def proper_reduction(problem: Problem, feasible: Floats | None, *, level_set: bool) -> Reduction:
    """Reduce a model for a law that depends on the objective if `level_set`, and else is uniform.

    Raises:
        ImproperLaw: That law has infinite mass.
    """
    if not level_set:
        problem = problem.without_objective()
    reduction = reduce(problem, feasible)
    convex = reduction.squares.is_convex
    direction = endless_direction(reduction, level_set=level_set and convex)
    if direction is None:
        return reduction
    if not convex:
        why = "a non-convex objective is sampled only on a bounded set, and this one is unbounded"
    elif level_set and reduction.energy_scale:
        why = "the law is improper: the objective never worsens on the set, which is unbounded"
    else:
        why = "the uniform law is improper: the set is unbounded"
    along = leading_terms(problem.names, direction)
    raise ImproperLaw(f"{why} in the direction {along}. Add a limit that stops it.")
