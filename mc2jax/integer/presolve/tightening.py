"""The tree's presolve: a smaller and tighter model with the same solutions."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mc2jax.checks.certificates import FEASIBILITY_TOLERANCE
from mc2jax.checks.feasibility import row_floors
from mc2jax.checks.matrices import Sparse
from mc2jax.checks.scaling import units_of
from mc2jax.checks.specks import without_specks
from mc2jax.integer.presolve.propagation import Propagator
from mc2jax.model.problem import (
    INTEGER,
    SEMICONTINUOUS,
    Floats,
    Indices,
    Mask,
    Problem,
    rounded_inwards,
)
from mc2jax.presolve.matrices import divisors, row_reduce, scaled
from mc2jax.presolve.units import large_row_units
from mc2jax.results.incumbent import Infeasible

_ROUNDS, _PROPAGATION_ROUNDS = 4, 30
# Implied bounds that run away past this, as those of an infeasible model can, are of no use.
_LARGEST_BOUND = 1e15
# Elimination modulo 2 takes up to the square of this many steps.
_MOST_PARITY_ROWS = 1000
_EPSILON = float(np.finfo(float).eps)


class Rows(NamedTuple):
    """`lower <= matrix @ x <= upper`."""

    matrix: sparse.csr_array
    lower: Floats
    upper: Floats

    def sides(self) -> tuple[sparse.csr_array, Floats]:
        """The same as `sides @ x <= limits`: the upper limits, then the negated lower ones."""
        both = sparse.vstack([self.matrix, -self.matrix], format="csr")
        return both, np.append(self.upper, -self.lower)

    def joined(self, other: "Rows") -> "Rows":
        matrix = sparse.vstack([self.matrix, other.matrix], format="csr")
        return Rows(matrix, np.append(self.lower, other.lower), np.append(self.upper, other.upper))

    def only(self, kept: Mask | Indices) -> "Rows":
        return Rows(self.matrix[kept], self.lower[kept], self.upper[kept])


class Presolved(NamedTuple):
    """Minimise `constant + cost @ z + z @ hessian @ z / 2`, with the integers first in z.

    Each pattern of these integers stands for one pattern of the original's discrete variables.

    Attributes:
        lower, upper: The bounds that the rows do not imply.
        least, most: The tightest bounds known.
        switches: Pairs (binary, variable), shape (k, 2): the variable is 0 when the binary is.
        origin, kept: The original's variables, then its switches, are `origin` with z at `kept`.
    """

    cost: Floats
    constant: float
    hessian: sparse.csr_array | None
    rows: Rows
    lower: Floats
    upper: Floats
    least: Floats
    most: Floats
    whole: Mask
    switches: Indices
    origin: Floats
    kept: Indices

    @property
    def units(self) -> Floats:
        """The scaler's, for the variables and then the rows. Integers keep theirs."""
        matrix, lower, upper = self.rows
        limits = np.append(self.least, lower), np.append(self.most, upper)
        return units_of(Sparse(matrix), *limits, self.whole)

    @property
    def leeway(self) -> Floats:
        """How far each row may be broken. Among integers it is what a checked point is allowed."""
        matrix = self.rows.matrix
        share = np.where(abs(matrix) @ ~self.whole > 0, 1e-9, FEASIBILITY_TOLERANCE)
        return share * row_floors(Sparse(matrix), np.ones(len(self.cost)), self.whole)

    @property
    def energy_step(self) -> float:
        """A number of which all differences of energy are whole multiples, or 0 if none is seen."""
        cost = self.cost[self.cost != 0]
        if self.hessian is not None or self.cost[~self.whole].any() or not cost.size:
            return 0.0
        for scale in (1, 10, 100, 1000, 10_000):
            whole = (scale * cost).round()
            if (np.abs(scale * cost - whole) <= 4 * _EPSILON * np.abs(whole)).all():
                if np.abs(whole).max() >= 2**40:
                    break
                return float(np.gcd.reduce(np.abs(whole).astype(np.int64))) / scale
        return 0.0

    def within(self, lower: Floats, upper: Floats) -> "Presolved":
        """The model with these limits on its integers."""
        count = len(lower)
        return self._replace(
            lower=np.append(lower, self.lower[count:]),
            upper=np.append(upper, self.upper[count:]),
            least=np.append(lower, self.least[count:]),
            most=np.append(upper, self.most[count:]),
        )

    def restore(self, z: Floats) -> Floats:
        """From shape (k, len(kept)) to the original's variables followed by its switches."""
        x = np.tile(self.origin, (len(z), 1))
        x[:, self.kept] = z
        return x


def presolve(problem: Problem, cutoff: float = math.inf) -> Presolved:
    """Rewrite a model so that it keeps every solution whose energy is at most `cutoff`.

    Raises:
        Infeasible: If arithmetic on the rows shows that there is no such solution.
    """
    return presolve_again(_as_presolved(problem), cutoff)


def presolve_again(model: Presolved, cutoff: float, rounds: int = _ROUNDS) -> Presolved:
    """`presolve` once more, as is worth while when bounds or the cutoff have tightened."""
    for _ in range(rounds):
        size = len(model.cost), model.rows.matrix.nnz
        model = _without_fixed(_propagated(_with_whole_limits(model), cutoff))
        model = _without_redundant_rows(_with_parities(_with_singletons_as_bounds(model)))
        model = model._replace(rows=_tightened_coefficients(model))
        if size == (len(model.cost), model.rows.matrix.nnz) and (model.least < model.most).all():
            break
    return model


def _as_presolved(problem: Problem) -> Presolved:
    """The model with a binary for each semi-continuous variable, and a row for each finite end."""
    problem = rounded_inwards(problem)
    size, semi = problem.num_variables, np.flatnonzero(problem.integrality >= SEMICONTINUOUS)
    count = len(semi)
    matrix = sparse.csr_array((problem.num_rows, count))
    matrix = sparse.hstack([without_specks(problem), matrix], "csr")
    # The rounding of large numbers would otherwise pass the leeway.
    units = large_row_units(matrix, problem.row_lower, problem.row_upper)
    matrix = scaled(matrix, 1 / units, np.ones(size + count))
    rows = Rows(matrix, problem.row_lower / units, problem.row_upper / units)
    switches = np.column_stack([size + np.arange(count), semi])
    identity = sparse.eye_array(size + count, format="csr")
    for ends, sign in ((problem.lower, -1), (problem.upper, 1)):
        binary, variable = switches[np.isfinite(ends[semi])].T
        links = identity[variable] - sparse.diags_array(ends[variable]) @ identity[binary]
        limits = np.zeros(len(binary))
        rows = rows.joined(Rows(sparse.csr_array(sign * links), limits - np.inf, limits))
    lower, upper = np.append(problem.lower, np.zeros(count)), np.append(problem.upper, [1] * count)
    lower[semi], upper[semi] = np.minimum(lower[semi], 0), np.maximum(upper[semi], 0)
    hessian = None
    if problem.hessian is not None:
        hessian = sparse.csr_array(problem.sign * problem.hessian)
        hessian.resize(size + count, size + count)
    return Presolved(
        cost=np.append(problem.sign * problem.cost, np.zeros(count)),
        constant=problem.sign * problem.constant,
        hessian=hessian,
        rows=rows,
        lower=lower,
        upper=upper,
        least=lower,
        most=upper,
        whole=np.append(problem.integrality & INTEGER > 0, np.ones(count, bool)),
        switches=switches,
        origin=np.zeros(size + count),
        kept=np.arange(size + count),
    )


def _with_whole_limits(model: Presolved) -> Presolved:
    """Divide rows of whole numbers by their common divisor, and round their limits inwards."""
    (matrix, lower, upper), common = model.rows, divisors(model.rows.matrix, model.whole)
    is_plain, common = common > 0, np.maximum(common, 1)
    lower = np.where(is_plain, np.ceil((lower - FEASIBILITY_TOLERANCE) / common), lower)
    upper = np.where(is_plain, np.floor((upper + FEASIBILITY_TOLERANCE) / common), upper)
    if (lower > upper + FEASIBILITY_TOLERANCE).any():
        raise Infeasible("A row can take no value between its limits.")
    matrix = matrix.copy()
    matrix.data /= np.repeat(common, np.diff(matrix.indptr))
    return model._replace(rows=Rows(matrix, np.minimum(lower, upper), upper))


def _propagated(model: Presolved, cutoff: float) -> Presolved:
    """Propagate bounds through the rows and the cutoff."""
    sides, limits = model.rows.sides()
    limits = limits + np.tile(model.leeway, 2)
    if model.hessian is None and cutoff < math.inf:
        sides = sparse.vstack([sides, sparse.csr_array(model.cost[None])], format="csr")
        rounding = 4 * _EPSILON * (abs(cutoff) + abs(model.constant))
        limits = np.append(limits, cutoff - model.constant + rounding)
    propagator, least, most, whole = Propagator(sides, limits), model.least, model.most, model.whole
    binary, variable = model.switches.T
    for _ in range(_PROPAGATION_ROUNDS):
        low, high, is_broken = propagator.implied(least, most)
        if is_broken:
            raise Infeasible("A row cannot hold within the bounds that the others imply.")
        low = np.where(whole, -np.floor(1e-9 - low), low)
        high = np.where(whole, np.floor(high + 1e-9), high)
        before = least, most
        least = np.maximum(least, np.where(np.abs(low) > _LARGEST_BOUND, -np.inf, low))
        most = np.minimum(most, np.where(np.abs(high) > _LARGEST_BOUND, np.inf, high))
        least[binary[(least[variable] > 0) | (most[variable] < 0)]] = 1
        off = variable[most[binary] == 0]
        if (least > most).any():
            raise Infeasible("The rows leave no allowed value for some variable.")
        least[off] = most[off] = 0
        with np.errstate(invalid="ignore"):
            moved = most - least < 0.9 * (before[1] - before[0])
        moved |= (whole | np.isinf(before[0])) & (least > before[0])
        moved |= (whole | np.isinf(before[1])) & (most < before[1])
        if not moved.any():
            break
    is_hard = whole | (least == most)
    lower, upper = np.where(is_hard, least, model.lower), np.where(is_hard, most, model.upper)
    return model._replace(lower=lower, upper=upper, least=least, most=most)


def _without_fixed(model: Presolved) -> Presolved:
    """Move fixed variables into the limits, and put the integers first."""
    is_free = model.lower != model.upper
    # A switch and its variable go together, unless the switch is on.
    binary, variable = model.switches[model.lower[model.switches[:, 0]] == 0].T
    is_free[binary] = is_free[variable] = is_free[binary] | is_free[variable]
    free = np.append(np.flatnonzero(is_free & model.whole), np.flatnonzero(is_free & ~model.whole))
    values, (matrix, lower, upper) = np.where(is_free, 0, model.lower), model.rows
    shift = matrix @ values
    lower, upper = lower - shift, upper - shift
    # Beside a big-M, a plain sum would lose the digits that matter.
    for row in np.flatnonzero(abs(matrix) @ np.abs(values) > 1e6):
        span = slice(*matrix.indptr[row : row + 2])
        terms = -matrix.data[span] * values[matrix.indices[span]]
        lower[row] = math.fsum([model.rows.lower[row], *terms])
        upper[row] = math.fsum([model.rows.upper[row], *terms])
    cost, constant, hessian = model.cost, model.constant + model.cost @ values, model.hessian
    if hessian is not None:
        cost, constant = cost + hessian @ values, constant + values @ (hessian @ values) / 2
        hessian = hessian[free][:, free]
    origin, place = model.origin.copy(), np.zeros(len(is_free), np.intp)
    origin[model.kept], place[free] = values, np.arange(len(free))
    return Presolved(
        cost[free],
        float(constant),
        hessian if hessian is not None and hessian.nnz else None,
        Rows(matrix[:, free], lower, upper),
        model.lower[free],
        model.upper[free],
        model.least[free],
        model.most[free],
        model.whole[free],
        place[np.column_stack([binary, variable])[is_free[binary]]],
        origin,
        model.kept[free],
    )


def _with_singletons_as_bounds(model: Presolved) -> Presolved:
    """A row of one continuous variable is a bound on it."""
    matrix, row_lower, row_upper = model.rows
    single = np.flatnonzero(np.diff(matrix.indptr) == 1)
    single = single[~model.whole[matrix.indices[matrix.indptr[single]]]]
    column, value = (part[matrix.indptr[single]] for part in (matrix.indices, matrix.data))
    low, high = np.sort([row_lower[single] / value, row_upper[single] / value], axis=0)
    lower, upper = model.lower.copy(), model.upper.copy()
    np.maximum.at(lower, column, low)
    np.minimum.at(upper, column, high)
    is_crossed = lower > upper
    lower[is_crossed], upper[is_crossed] = model.lower[is_crossed], model.upper[is_crossed]
    others = np.setdiff1d(np.arange(len(row_lower)), single[~is_crossed[column]])
    least, most = np.clip(model.least, lower, upper), np.clip(model.most, lower, upper)
    return model._replace(
        rows=model.rows.only(others), lower=lower, upper=upper, least=least, most=most
    )


def _with_parities(model: Presolved) -> Presolved:
    """Narrow the integers that the equalities force to be odd or even."""
    rows = model.rows
    is_exact = (rows.lower == rows.upper) & (rows.lower == np.round(rows.lower))
    is_exact &= (divisors(rows.matrix, model.whole) > 0) & (np.abs(rows.lower) < 2**53)
    equalities = rows.only(is_exact)
    variables, parities = known_parities(equalities.matrix, equalities.lower)
    lower, upper = model.lower.copy(), model.upper.copy()
    lower[variables] += np.nan_to_num(lower[variables], neginf=0) % 2 != parities
    upper[variables] -= np.nan_to_num(upper[variables], posinf=0) % 2 != parities
    if (lower > upper)[variables].any():
        raise Infeasible("The equalities need an integer to be odd or even, and it cannot be.")
    least, most = np.maximum(model.least, lower), np.minimum(model.most, upper)
    return model._replace(lower=lower, upper=upper, least=least, most=most)


def known_parities(matrix: sparse.csr_array, targets: Floats) -> tuple[Indices, Indices]:
    """Solve `matrix @ x == targets`, all whole numbers, modulo 2 by Gaussian elimination.

    Returns:
        The variables whose parity it fixes, and those parities.

    Raises:
        Infeasible: If some sum of the rows is even on one side and odd on the other.
    """
    # An equation is a bit set: bit 0 is its target, and bit j + 1 is variable j.
    solved: dict[int, int] = {}
    for row, target in enumerate(targets[:_MOST_PARITY_ROWS]):
        span = slice(*matrix.indptr[row : row + 2])
        odd = matrix.indices[span][matrix.data[span] % 2 == 1].tolist()
        equation = int(target % 2) + sum(2 << variable for variable in odd)
        for variable in odd:
            equation ^= solved.get(variable, 0)
        if equation == 1:
            raise Infeasible("A sum of the equalities is even on one side and odd on the other.")
        if equation:
            leader = equation.bit_length() - 2
            for variable, other in solved.items():
                if other >> (leader + 1) & 1:
                    solved[variable] = other ^ equation
            solved[leader] = equation
    alone = [variable for variable, bits in solved.items() if bits >> 1 == 1 << variable]
    parities = [solved[variable] & 1 for variable in alone]
    return np.array(alone, np.intp), np.array(parities, np.intp)


def _largest_terms(sides: sparse.csr_array, lower: Floats, upper: Floats) -> Floats:
    return sides.data * np.where(sides.data > 0, upper[sides.indices], lower[sides.indices])


def _without_redundant_rows(model: Presolved) -> Presolved:
    """Drop the limits that the bounds alone keep."""
    sides, limits = model.rows.sides()
    terms = _largest_terms(sides, model.lower, model.upper)
    is_redundant = row_reduce(np.add, sides, terms, 0.0) <= limits
    upper, negated_lower = np.split(np.where(is_redundant, np.inf, limits), 2)
    # An equality stays whole, as half of one would be no cheaper.
    is_equality = (model.rows.lower == model.rows.upper) & ~is_redundant.reshape(2, -1).all(axis=0)
    lower = np.where(is_equality, model.rows.lower, -negated_lower)
    upper = np.where(is_equality, model.rows.upper, upper)
    rows = Rows(model.rows.matrix, lower, upper)
    return model._replace(rows=rows.only(np.isfinite(lower) | np.isfinite(upper)))


def _tightened_coefficients(model: Presolved) -> Rows:
    """In a one-sided row, no integer's coefficient need exceed the most that the row can be over.

    This is what shrinks a big-M to the size of what it switches.
    """
    matrix, lower, upper = model.rows
    sign = np.isinf(lower) * 1.0 - np.isinf(upper)
    sides = matrix.copy()
    sides.data *= np.repeat(np.where(sign == 0, 1, sign), np.diff(matrix.indptr))
    limits = np.where(sign < 0, -lower, upper)
    terms = _largest_terms(sides, model.least, model.most)
    sizes = np.abs(sides.data) * model.whole[sides.indices]
    rough_excess = row_reduce(np.add, sides, terms, 0.0) - limits
    largest = row_reduce(np.maximum, sides, sizes, 0.0)
    for row in np.flatnonzero((sign != 0) & (largest > 1.001 * rough_excess)):
        span = slice(*sides.indptr[row : row + 2])
        excess = math.fsum([*terms[span], -limits[row]])
        excess += _EPSILON * np.abs(terms[span][terms[span] != terms[span].round()]).sum()
        excess = max(excess, 1e-3 * min(1, np.abs(sides.data[span]).min()))
        cut = span.start + np.flatnonzero(sizes[span] > 1.001 * excess)
        tops = np.abs(terms[cut] / sides.data[cut]).round() * np.sign(terms[cut])
        limits[row] = math.fsum([limits[row], *-terms[cut], *(excess * tops)])
        sides.data[cut] = np.sign(sides.data[cut]) * excess
    return Rows(sides, np.where(sign == 0, lower, -np.inf), limits)
