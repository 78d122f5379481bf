"""A linear or convex quadratic program as JAX arrays, and its form in well-scaled units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mc2jax.checks.duality import gradient_sizes
from mc2jax.checks.matrices import Dense
from mc2jax.geometry.polytope import EXACT, Polytope
from mc2jax.model.problem import INFINITE, Problem
from mc2jax.random.base import common_floats


class Program(NamedTuple):
    """Minimise `constant + cost @ x + x @ hessian @ x / 2` within limits on x and `matrix @ x`.

    It is a pytree, so any field may be traced, mapped or differentiated. Change fields with
    `_replace`. Equal limits make an equality, and a limit of 1e20 or more in size is no limit.

    Attributes:
        cost: Shape (n,).
        matrix: Dense, shape (m, n).
        row_lower, row_upper: Shape (m,), or scalars.
        lower, upper: Shape (n,), or scalars. By default variables are non-negative.
        hessian: Shape (n, n), or None for a linear program. Its symmetric part counts.
        constant: Added to the objective.
        sign: 1 to minimise, -1 to maximise.

    Example:
        >>> program = Program.from_problem(Problem([3, 2], [[1, 2]], row_upper=4, sense="max"))
        >>> program._replace(cost=jnp.array([1.0, 5.0])).matrix.shape
        (1, 2)
    """

    cost: ArrayLike
    matrix: ArrayLike
    row_lower: ArrayLike = -jnp.inf
    row_upper: ArrayLike = jnp.inf
    lower: ArrayLike = 0.0
    upper: ArrayLike = jnp.inf
    hessian: ArrayLike | None = None
    constant: ArrayLike = 0.0
    sign: ArrayLike = 1.0

    @classmethod
    def from_problem(cls, problem: Problem) -> "Program":
        """A continuous model's arrays, made dense.

        Args:
            problem: A linear or quadratic model without integers.

        Returns:
            A `Program` with the model's own objective and sense.

        Raises:
            ValueError: If the model has integer or semi-continuous variables.
        """
        if problem.integrality.any():
            raise ValueError("a Program is continuous; relax with problem.replace(integrality=0)")
        hessian = None if problem.hessian is None else problem.hessian.toarray()
        limits = problem.row_lower, problem.row_upper, problem.lower, problem.upper
        matrix = problem.matrix.toarray()
        return cls(problem.cost, matrix, *limits, hessian, problem.constant, problem.sign)


class Minimisation(NamedTuple):
    """The energy `constant + cost @ x + x @ hessian @ x / 2` on a polytope that may be empty."""

    polytope: Polytope
    cost: Array
    hessian: Array | None
    constant: Array

    @property
    def curvature(self) -> Dense | None:
        """The Hessian, as the checker takes it."""
        return None if self.hessian is None else Dense(self.hessian)

    def gradient(self, x: Array) -> Array:
        if self.hessian is None:
            return self.cost
        return self.cost + jnp.dot(self.hessian, x, precision=EXACT)

    def entry_gradient(self, x: Array) -> Array:
        """The gradient with a zero for each row, so that it has one element for each entry."""
        return jnp.pad(self.gradient(x), (0, len(self.polytope.matrix)))

    def gradient_size(self, x: Array) -> Array:
        """The size of the terms in each element of the gradient, which sets its rounding."""
        return gradient_sizes(self.cost, self.curvature, x)

    def energy(self, x: Array) -> Array:
        return self.constant + jnp.sum(x * (self.cost + self.gradient(x))) / 2

    def in_units(self, units: Array) -> "Minimisation":
        """The same model, with entry i counted in `units[i]`."""
        polytope, size = self.polytope, len(self.cost)
        columns = units[:size]
        matrix = scaled_matrix(polytope.matrix, units)
        hessian = None if self.hessian is None else self.hessian * jnp.outer(columns, columns)
        scaled = Polytope(matrix, polytope.lower / units, polytope.upper / units)
        return Minimisation(scaled, self.cost * columns, hessian, self.constant)


def as_arrays(program: Program) -> Program:
    """The program with arrays of full shape and one floating dtype.

    Raises:
        ValueError: If a field's shape does not fit the matrix.
    """
    given = {name: value for name, value in program._asdict().items() if value is not None}
    arrays = dict(zip(given, common_floats(*given.values()), strict=True))
    if arrays["matrix"].ndim != 2 or not arrays["matrix"].shape[1]:
        raise ValueError(f"matrix has shape {arrays['matrix'].shape}; expected (rows, variables)")
    rows, size = arrays["matrix"].shape
    shapes: dict[str, tuple[int, ...]] = {"constant": (), "sign": (), "hessian": (size, size)}
    shapes |= dict.fromkeys(("cost", "lower", "upper"), (size,))
    shapes |= dict.fromkeys(("row_lower", "row_upper"), (rows,))
    for name in arrays.keys() & shapes.keys():
        if arrays[name].shape != shapes[name] and (arrays[name].ndim or name == "hessian"):
            found = arrays[name].shape
            raise ValueError(f"{name} has shape {found}; expected {shapes[name]}. Map with vmap")
        arrays[name] = jnp.broadcast_to(arrays[name], shapes[name])
    return Program(**arrays)


def as_minimisation(program: Program) -> Minimisation:
    """A program from `as_arrays`, with its limits joined and its objective turned to an energy."""
    lower = jnp.concatenate([jnp.asarray(program.lower), jnp.asarray(program.row_lower)])
    upper = jnp.concatenate([jnp.asarray(program.upper), jnp.asarray(program.row_upper)])
    lower, upper = (jnp.where(jnp.abs(v) >= INFINITE, v * jnp.inf, v) for v in (lower, upper))
    sign, hessian = jnp.asarray(program.sign), None
    if program.hessian is not None:
        hessian = sign * (program.hessian + jnp.transpose(program.hessian)) / 2
    polytope = Polytope(jnp.asarray(program.matrix), lower, upper)
    return Minimisation(polytope, sign * program.cost, hessian, sign * program.constant)


def scaled_matrix(matrix: Array, units: Array) -> Array:
    size = matrix.shape[1]
    return matrix * units[None, :size] / units[size:, None]
