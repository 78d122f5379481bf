"""A user's objective and constraints, as a slice kernel on a reduced polytope.

With integer variables the search stays continuous, and the functions see rounded points.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from mc2jax.errors import InputError, ModelWarning, warn_caller
from mc2jax.kernels.slice import BaseDensity, NealSlice, neal_slice
from mc2jax.kernels.user_code import as_it_is_now, require_length
from mc2jax.model.problem import Floats, Problem, as_vector, rounded_inwards
from mc2jax.model.scipy_arguments import as_bounds
from mc2jax.presolve.feasibility import find_feasible
from mc2jax.presolve.reduction import Reduction, endless_direction, reduce

if TYPE_CHECKING:
    from scipy import optimize

# A user's function gets a JAX array, or a NumPy array if it cannot be traced.
Function = Callable[[Any], ArrayLike]
Bounds: TypeAlias = "Sequence[Sequence[float | None]] | ArrayLike | optimize.Bounds"
Constraint: TypeAlias = (
    "Function | Mapping[str, Any] | optimize.LinearConstraint | optimize.NonlinearConstraint"
)
Constraints: TypeAlias = "Constraint | Sequence[Constraint]"

# Where the set has no end, the search starts from a normal law with about this deviation.
_OPEN_SCALE = 10.0
_BOUNDS_ADVICE = "There is no x0: give a list with a (low, high) pair for each variable."
_UNTRACEABLE = (TypeError, ValueError, AttributeError, jax.errors.JAXIndexError)


class LimitedFunction(NamedTuple):
    """The constraint `lower <= function(x) <= upper`, with a pair of limits per value."""

    function: Function
    lower: tuple[float, ...]
    upper: tuple[float, ...]

    def violations(self, x: Array) -> Array:
        """How far each value is outside its limits, over max(1, |limit|)."""
        values = jnp.ravel(jnp.asarray(self.function(x)))
        lower, upper = np.array(self.lower), np.array(self.upper)
        sizes = (np.where(np.isinf(limit), 0, np.abs(limit)) for limit in (lower, upper))
        below, above = (np.maximum(1, size) for size in sizes)
        return jnp.maximum(jnp.maximum((lower - values) / below, (values - upper) / above), 0)


@dataclasses.dataclass(frozen=True)
class Functions:
    """The objective f, the constraints that are not hard, and which variables are integers."""

    objective: Function
    constraints: tuple[LimitedFunction, ...]
    is_integer: tuple[bool, ...]

    def __call__(self, origin: Array, lift: Array, limits: Array, z: Array) -> tuple[Array, Array]:
        """f and all the violations at the position z."""
        x = origin + lift @ z
        if any(self.is_integer):
            x = jnp.where(np.array(self.is_integer), jnp.round(x), x)
        x = jnp.clip(x, *limits)
        violations = [jnp.zeros(0), *(constraint.violations(x) for constraint in self.constraints)]
        objective = jnp.reshape(jnp.asarray(self.objective(x), z.dtype), ())
        return objective, jnp.concatenate(violations).astype(z.dtype)


def _penalised(evaluate: Partial, weight: Array, multipliers: Array, z: Array) -> Array:
    """The weighted objective plus penalties. An infinite multiplier makes its constraint hard."""
    objective, violations = evaluate(z)
    return weight * objective + jnp.where(violations == 0, 0, multipliers * violations).sum()


@jax.jit
def _evaluate_all(evaluate: Partial, positions: Array) -> tuple[Array, Array]:
    return jax.vmap(evaluate)(positions)


class FunctionModel:
    """A user's function, bounds and constraints, checked and sorted into linear and nonlinear.

    Attributes:
        problem: The bounds, linear constraints and integers. A *position* is a point of its
            `reduction`.
        is_traced: Whether JAX can trace every function. It is known once `functions` is.
    """

    def __init__(
        self,
        objective: Function,
        bounds: Bounds,
        constraints: Constraints,
        integrality: ArrayLike | None = None,
    ) -> None:
        if not callable(objective):
            raise InputError(f"fun must be a function of x, not a {type(objective).__name__}")
        lower, upper = as_bounds(bounds)
        # SciPy's `minimize` takes x0 second, and stretches a scalar `Bounds` to the length of x0.
        is_one_pair = hasattr(bounds, "lb") or np.array(bounds, dtype=object).ndim == 1
        may_be_misread = len(lower) == 1 and is_one_pair
        if may_be_misread and _traces(objective, 2) and not _traces(objective, 3):
            raise InputError(f"fun needs two variables, but x has length 1. {_BOUNDS_ADVICE}")
        if may_be_misread and not isinstance(bounds, tuple):
            message = f"bounds is read as one variable from {lower[0]:g} to {upper[0]:g}."
            warn_caller(f"{message} {_BOUNDS_ADVICE}", ModelWarning)
        self.problem = Problem(np.zeros(len(lower)), lower=lower, upper=upper)
        if integrality is not None:
            self.problem = _with_integers(self.problem, integrality)
        self._objective, self._nonlinear = objective, []
        self.is_traced = True
        # SciPy's classes are known by their attributes, as importing them is slow.
        item: Any
        for item in constraints if isinstance(constraints, list | tuple) else [constraints]:
            if hasattr(item, "A"):
                limits = np.squeeze(item.lb), np.squeeze(item.ub)
                self.problem = self.problem.with_rows(item.A, *limits)
            else:
                self._nonlinear.append(_as_limited_function(item))

    @cached_property
    def reduction(self) -> Reduction:
        """The set that the particles move in. Its points have integers that are not yet rounded."""
        problem, half = self.problem, _half_cells(self.problem)
        if not problem.integrality.any():
            return reduce(problem)
        # Only the rows as given can prove the model infeasible.
        find_feasible(problem)
        # The wider set holds every point that rounds to a feasible one.
        slack = abs(problem.matrix) @ half
        wider = problem.replace(
            lower=problem.lower - half,
            upper=problem.upper + half,
            row_lower=problem.row_lower - slack,
            row_upper=problem.row_upper + slack,
            integrality=None,
        )
        return reduce(wider)

    def candidate(self, positions: Floats) -> Floats:
        """The points x at which the functions see these positions."""
        x = self.reduction.lift.restore(positions)
        x = np.where(self.problem.integrality > 0, np.round(x), x)
        return np.clip(x, self.problem.lower, self.problem.upper) + 0.0

    @cached_property
    def is_bounded(self) -> bool:
        return endless_direction(self.reduction, level_set=False) is None

    @cached_property
    def functions(self) -> Functions:
        objective, size = self._traceable(self._objective, "fun")
        if size != 1:
            raise InputError(f"fun must return one number, not {size}")
        constraints = []
        for number, (function, *limits) in enumerate(self._nonlinear):
            function, size = self._traceable(function, f"constraint {number}")
            name = f"a limit of constraint {number}"
            lower, upper = (as_vector(name, np.squeeze(limit), size).tolist() for limit in limits)
            constraints.append(LimitedFunction(function, tuple(lower), tuple(upper)))
        problem = self.problem
        soft = abs(problem.matrix) @ _half_cells(problem) > 0  # the rows that rounding can break
        if soft.any():
            rows = problem.matrix[soft].toarray()
            lower, upper = problem.row_lower[soft].tolist(), problem.row_upper[soft].tolist()
            constraints.append(LimitedFunction(lambda x: rows @ x, tuple(lower), tuple(upper)))
        is_integer = tuple((problem.integrality > 0).tolist())
        return Functions(objective, tuple(constraints), is_integer)

    @property
    def num_constraints(self) -> int:
        return sum(len(lower) for _, lower, _ in self.functions.constraints)

    @cached_property
    def _evaluator(self) -> Partial:
        limits = np.array([self.problem.lower, self.problem.upper])
        lift = self.reduction.lift.matrix.toarray()
        evaluator = Partial(self.functions, self.reduction.lift.origin, lift, limits)
        return as_it_is_now(evaluator, np.zeros(lift.shape[1]))

    def evaluate(self, positions: Floats) -> tuple[Floats, Floats]:
        """The objectives, shape (N,), and violations, (N, k). NaN becomes infinity."""
        found = map(np.asarray, _evaluate_all(self._evaluator, positions))
        objectives, violations = (np.where(np.isnan(part), np.inf, part) for part in found)
        return objectives, violations

    def energy(self, weight: float, multipliers: Floats) -> Partial:
        """weight · f + multipliers @ violations, as a function of the position."""
        return Partial(_penalised, self._evaluator, np.float64(weight), np.asarray(multipliers))

    def kernel(self, energy: Partial) -> NealSlice:
        """A slice kernel. On an unbounded set it has a wide normal base, which fades as κ grows."""
        reduction = self.reduction
        polytope = reduction.polytope
        if self.is_bounded:
            return neal_slice(polytope, energy, width=2.0)
        # The reduction's units for unlimited variables are far too long for a search.
        lift = reduction.lift.matrix.toarray()
        nearest_zero = np.clip(0, self.problem.lower, self.problem.upper)
        centre = np.linalg.lstsq(lift, nearest_zero - reduction.lift.origin)[0]
        limited = np.isfinite(reduction.upper - reduction.lower)[: len(centre)]
        scale = np.where(limited, 10, _OPEN_SCALE / np.abs(lift).max(axis=0))
        base = BaseDensity(centre, 1 / scale**2, np.zeros(len(centre)))
        return neal_slice(polytope, energy, width=np.minimum(3 * scale, 2), base=base)

    def _traceable(self, function: Function, name: str) -> tuple[Function, int]:
        """The function, behind a callback if JAX cannot trace it, and how many values it gives."""
        x = self.candidate(np.zeros(self.reduction.dimension))
        require_length(function, x, name, _BOUNDS_ADVICE)
        try:
            return function, jax.eval_shape(lambda x: jnp.asarray(function(x), float), x).size
        except _UNTRACEABLE:
            size = np.size(function(x.copy()))
        warn_caller(
            f"JAX cannot trace {name}, so it is called from Python, slowly and with fewer "
            "particles. Write it with jax.numpy, and jnp.where for branches, to compile it.",
            ModelWarning,
        )
        self.is_traced = False
        return _through_callback(function, size), size


def _with_integers(problem: Problem, integrality: ArrayLike) -> Problem:
    """The model with those variables whole, and their bounds drawn in to whole numbers."""
    kinds = as_vector("integrality", integrality, problem.num_variables)
    if not np.isin(kinds, (0, 1)).all():
        raise InputError("integrality must be 1 or True for an integer variable, and otherwise 0")
    return rounded_inwards(problem.replace(integrality=kinds.astype(int)))


def _half_cells(problem: Problem) -> Floats:
    """How far rounding can move each variable."""
    return np.where((problem.integrality > 0) & (problem.lower < problem.upper), 0.5, 0.0)


def _traces(function: Function, size: int) -> bool:
    try:
        jax.eval_shape(lambda x: function(x), np.zeros(size))
    except (*_UNTRACEABLE, IndexError):
        return False
    return True


def _as_limited_function(item: Any) -> tuple[Function, ArrayLike, ArrayLike]:
    if hasattr(item, "fun"):
        return item.fun, item.lb, item.ub
    if isinstance(item, Mapping) and item.get("type") in ("eq", "ineq") and "fun" in item:
        arguments = item.get("args", ())
        function = (lambda x: item["fun"](x, *arguments)) if arguments else item["fun"]
        return function, 0.0, 0.0 if item["type"] == "eq" else np.inf
    if callable(item):
        return item, -np.inf, 0.0
    raise InputError(
        "a constraint must be a function g with g(x) <= 0, or one of SciPy's LinearConstraint, "
        f"NonlinearConstraint and dictionaries, not {item!r}"
    )


def _through_callback(function: Function, size: int) -> Function:
    # Callbacks run on threads where float64 is off, so the numbers cross as pairs of integers.
    def call(words: np.ndarray) -> np.ndarray:
        points = np.array(words).view(np.float64)[..., 0]
        with np.errstate(all="ignore"), jax.enable_x64(True):
            values = [np.ravel(function(x)) for x in points.reshape(-1, points.shape[-1])]
        return np.array(values, np.float64).reshape(*points.shape[:-1], size, 1).view(np.uint32)

    def wrapped(x: Array) -> Array:
        shape = jax.ShapeDtypeStruct((size, 2), jnp.uint32)
        words = lax.bitcast_convert_type(x, jnp.uint32)
        found = jax.pure_callback(call, shape, words, vmap_method="expand_dims")
        return lax.bitcast_convert_type(found, jnp.float64)

    return wrapped
