"""What `prepare` returns: a model for the drivers, and its own pure sampler."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mc2jax.errors import InputError, MixingWarning, require_count, warn_caller
from mc2jax.geometry.lift import TracedLift, on_host
from mc2jax.kernels.base import Kernel, nan_where, pytree, static
from mc2jax.kernels.costs import cost_of, has_quadratic_level, with_cost
from mc2jax.model.problem import Problem
from mc2jax.prepared.arrays import Objective, as_problem
from mc2jax.prepared.laws import ChainLaw, ListedLaw, Request, Settled, Sizes
from mc2jax.presolve.reduction import ImproperLaw
from mc2jax.presolve.started_kernels import StartedKernel
from mc2jax.presolve.unbounded import unbounded_variables
from mc2jax.random.derivatives import is_traced, no_derivative
from mc2jax.results.tables import some_names

_NOT_SETTLED = (
    "The chains did not settle at this κ and cost, so do not trust the {}. In float32, turn on "
    "jax_enable_x64 before `prepare`. Otherwise try a smaller κ, or mc2jax.sample."
)


class ModelDraws(NamedTuple):
    """What `PreparedModel.sample` returns.

    Attributes:
        x: Points in the model's own variables, shape (chains, draws, n).
        settled: Whether they can be trusted: the chains reached κ and agree, and every point meets
            the model's limits, to the rounding of its precision.
    """

    x: Array
    settled: Array


@pytree
class Law:
    """What a model's own sampler needs, and what is known of when its law is proper."""

    objective: Objective
    source: ChainLaw | ListedLaw
    is_bounded: bool = static()
    is_proper_at_own_cost: bool = static()


@pytree
class PreparedModel:
    """A model for your own JAX code. It comes from `mc2jax.prepare`.

    It is a pytree, so it can be an argument of a jitted function, and its methods are pure.
    `sample`, `mean` and `log_normalizer` need only a key and κ. `kernel`, `starts` and `restore`
    are for the drivers, whose chains move in d coordinates of the model's own.

    Attributes:
        own_kernel: The Gibbs kernel of the model's objective. A continuous one holds the polytope.
        start: A position inside, shape (d,).
        lift: The map from positions to the model's n variables.
        sign: 1 for a minimum, and -1 for a maximum.
        quadratic_slope: The part of the kernel's linear term that comes from a Hessian.
        law: The arrays behind `sample`, `mean` and `log_normalizer`. Their layout may change.

    Example:
        >>> from mc2jax import Problem, prepare
        >>> model = prepare(Problem([1.0, 2.0], [[1, 1]], 1, 1))
        >>> model.starts(3).shape, model.restore(model.starts(3)).shape
        ((3, 1), (3, 2))
    """

    own_kernel: Kernel
    start: Array
    lift: TracedLift
    sign: ArrayLike = 1.0
    quadratic_slope: ArrayLike = 0.0
    law: Law | None = None

    def sample(
        self,
        key: Array,
        kappa: ArrayLike,
        num_draws: int,
        *,
        cost: ArrayLike | None = None,
        chains: int = 32,
    ) -> ModelDraws:
        """Draw from exp(-κ f) on the model's feasible set. For a maximum, f is minus the objective.

        It cools chains to κ, fits their kernel, chooses a thinning, and draws. One to three draws
        are worth about one independent one. An integer model whose solutions `prepare` could list
        is drawn exactly. It works under `jit`, and under `vmap` over the key, κ and the cost.

        Args:
            key: A JAX random key.
            kappa: A scalar, at least 0. At 0 the law is uniform.
            num_draws: Draws for each chain.
            cost: Shape (n,), in the model's own variables and sense, in place of its own cost.
            chains: How many chains.

        Returns:
            The draws `x`, shape (chains, num_draws, n), and the flag `settled`. If that is false
            and the inputs are concrete, a `MixingWarning` says so.

        Raises:
            InputError: A shape is wrong. Or κ or the cost is negative or not finite, or the law is
                improper: if they are traced, `x` is NaN instead, and `settled` is false. It is also
                raised under `grad`, where `mean` serves.

        Example:
            >>> from mc2jax import Problem, prepare
            >>> model = prepare(Problem([1.0, 2.0], [[1, 1]], 1, 1))
            >>> draws = model.sample(jax.random.key(0), 100.0, 200)
            >>> bool(draws.settled), round(float(draws.x[..., 1].mean()), 2)  # 1/κ
            (True, 0.01)
        """
        reason = "its draws adapt the kernel, and `mean` has the derivative of their mean"
        model, kappa, cost = no_derivative((self, kappa, cost), "model.sample", reason)
        x, settled = model._answer("sample", key, kappa, cost, chains, num_draws)
        if not is_traced(settled) and not settled:
            warn_caller(_NOT_SETTLED.format("draws"), MixingWarning)
        return ModelDraws(x, settled)

    def mean(
        self,
        key: Array,
        kappa: ArrayLike,
        *,
        cost: ArrayLike | None = None,
        num_draws: int = 256,
        chains: int = 32,
        strict: bool = True,
    ) -> Array:
        """Estimate E[x] under exp(-κ f), as a layer that can be differentiated by the cost and κ.

        The derivatives are covariances of the same draws: by the cost it is -κ Cov[x], or κ Cov[x]
        for a maximum. So they hold for integers, in both modes and to any order. If `prepare` could
        list the solutions, all of them are exact.

        Args:
            key: A JAX random key.
            kappa: A scalar, at least 0.
            cost: Shape (n,), in the model's own variables and sense, in place of its own cost.
            num_draws, chains: The draws to average. The error falls as the root of their product.
            strict: Whether a traced estimate is NaN if its chains did not settle, as no warning
                can be given then. A concrete one comes with a `MixingWarning`.

        Returns:
            Shape (n,).

        Raises:
            InputError: A shape is wrong. Or κ or the cost is negative or not finite, or the law is
                improper: if they are traced, the result is NaN instead.

        Example:
            >>> from mc2jax import Problem, prepare
            >>> model = prepare(Problem([0.0, 0.0], [[1, 1]], 1, 1, integrality=1))
            >>> jax.jacobian(lambda cost: model.mean(jax.random.key(0), 2.0, cost=cost))(
            ...     jnp.zeros(2)
            ... ).tolist()
            [[-0.5, 0.5], [0.5, -0.5]]
        """
        return _trusted(self._answer("mean", key, kappa, cost, chains, num_draws), strict)

    def log_normalizer(
        self,
        key: Array,
        kappa: ArrayLike,
        *,
        cost: ArrayLike | None = None,
        num_draws: int = 256,
        chains: int = 32,
        strict: bool = True,
    ) -> Array:
        """Estimate log Z, where Z sums exp(-κ f) over the set, with derivatives by the cost and κ.

        The value is right up to a constant that depends on neither. It is an integral along a path
        of laws, which costs far more than the gradient, -κ E[x] or κ E[x] for a maximum. Under
        `jit`, `grad` alone with `strict=False` skips that integral. If `prepare` could list the
        solutions, the value and its derivatives are exact.

        Args:
            key: A JAX random key.
            kappa: A scalar, at least 0.
            cost: Shape (n,), in the model's own variables and sense, in place of its own cost.
            num_draws, chains: The draws for the gradient, and for each law on the path.
            strict: Whether a traced estimate is NaN if its chains did not settle, as no warning
                can be given then. A concrete one comes with a `MixingWarning`.

        Returns:
            A scalar.

        Raises:
            InputError: A shape is wrong. Or κ or the cost is negative or not finite, or the law is
                improper: if they are traced, the result is NaN instead.

        Example:
            >>> from mc2jax import Problem, prepare
            >>> model = prepare(Problem([0.0, 0.0], [[1, 1]], 1, 1, integrality=1))
            >>> jax.grad(lambda cost: model.log_normalizer(jax.random.key(0), 2.0, cost=cost))(
            ...     jnp.zeros(2)
            ... ).tolist()
            [-1.0, -1.0]
        """
        return _trusted(self._answer("log_normalizer", key, kappa, cost, chains, num_draws), strict)

    def kernel(self, cost: ArrayLike | None = None) -> Kernel:
        """Make a Gibbs kernel for exp(-κ f) on the model's feasible set, for any driver.

        Its energy f is the objective less a constant, and negated for a maximum. It suits κ near 0,
        so have the driver warm it up. `kernels.sparse_gibbs` makes a continuous one faster.

        Args:
            cost: Shape (n,), in the model's own variables and sense, in place of its own cost.
                It may be traced. A Hessian stays as it is.

        Returns:
            The kernel. For a model that is too large for a dense tableau it is a sparse sweep,
            which does not adapt.

        Raises:
            InputError: The cost has another shape, or would move a quadratic model's level.
        """
        if cost is None:
            return self.own_kernel
        pulled = self.lift.pull_back(self._other_cost(cost), len(self.start))
        slopes = pulled * self.sign + self.quadratic_slope
        return with_cost(self.own_kernel, slopes[-len(cost_of(self.own_kernel)) :])

    def starts(self, chains: int) -> Array:
        """Give that many chains a feasible position, the same for all.

        Args:
            chains: How many.

        Returns:
            Positions of shape (chains, d).
        """
        require_count("chains", chains)
        return jnp.tile(self.start, (chains, 1))

    def restore(self, positions: ArrayLike) -> Array:
        """Take positions back to the model's own variables.

        Args:
            positions: Shape (..., d).

        Returns:
            Points of shape (..., n), feasible up to the rounding of their precision.
        """
        positions = jnp.asarray(positions, self.start.dtype)
        if positions.shape[-1:] != self.start.shape:
            raise InputError(
                f"positions has shape {positions.shape}; expected (..., {len(self.start)})"
            )
        return self.lift.restore(positions)

    def _other_cost(self, cost: ArrayLike) -> Array:
        if has_quadratic_level(self.own_kernel):
            raise InputError("a quadratic model that was prepared with a level takes no other cost")
        cost = jnp.asarray(cost, self.start.dtype)
        if cost.shape != self.lift.origin.shape:
            expected = f"expected {self.lift.origin.shape}; use jax.vmap for several costs"
            raise InputError(f"cost has shape {cost.shape}; {expected}")
        return cost

    def _answer(
        self,
        question: Literal["sample", "mean", "log_normalizer"],
        key: Array,
        kappa: ArrayLike,
        cost: ArrayLike | None,
        chains: int,
        num_draws: int,
    ) -> Settled:
        """Check what is concrete here, and leave the rest to the compiled program."""
        law = self.law
        if law is None:
            raise InputError("this model was prepared by an earlier version: prepare it again")
        require_count("chains", chains)
        require_count("num_draws", num_draws)
        objective = law.objective
        if cost is not None:
            objective = objective._replace(cost=self._other_cost(cost))
            if not is_traced(cost) and not np.isfinite(cost).all():
                raise InputError(f"cost[{np.argmin(np.isfinite(cost))}] is not finite")
        shape = jnp.asarray(kappa).shape
        if shape:
            raise InputError(f"kappa has shape {shape}; use jax.vmap for several values")
        is_uniform = False
        if not is_traced(kappa):
            if not 0 <= np.asarray(kappa) < np.inf:
                raise InputError(f"kappa must be a finite non-negative number, not {kappa}")
            is_uniform = bool(np.asarray(kappa) == 0)
        if not is_traced(cost):
            self._require_proper(law, cost, is_uniform)
        request = Request(key, jnp.asarray(kappa, self.start.dtype), self.sign, objective)
        sizes = Sizes(int(chains), int(num_draws), is_uniform)
        return _nan_if_invalid(law, request, question, sizes, has_own_cost=cost is None)

    def _require_proper(self, law: Law, cost: ArrayLike | None, is_uniform: bool) -> None:
        is_known = is_uniform or cost is None
        if law.is_bounded or (cost is None and not is_uniform and law.is_proper_at_own_cost):
            return
        where = "in some direction"
        if not is_traced(law):
            assert isinstance(law.source, ChainLaw)
            objective = (
                law.objective
                if cost is None
                else law.objective._replace(cost=on_host(np.asarray(cost)))
            )
            problem = as_problem(objective, law.source.limits, self.sign)
            is_free = unbounded_variables(problem, level_set=not is_uniform)
            if is_free.any():
                is_known, where = True, f"in {some_names(problem.names, is_free)}"
        if is_known:
            why = "the uniform law" if is_uniform else "the objective does not hold it, so the law"
            raise ImproperLaw(
                f"the set is unbounded {where}, and {why} is improper. Add a limit, or give "
                "`prepare` a cap."
            )


def for_drivers(started: StartedKernel, problem: Problem, law: Law | None = None) -> PreparedModel:
    """A model that is ready for other costs than `problem`'s. Its arrays are still on the host."""
    kernel, start, lift = started
    slope = problem.sign * (problem.gradient(lift.origin) - problem.cost) @ lift.matrix
    return PreparedModel(kernel, start, lift.as_pytree(), problem.sign, slope, law)


@jax.jit(static_argnames=("question", "sizes", "has_own_cost"))
def _nan_if_invalid(
    law: Law, request: Request, question: str, sizes: Sizes, *, has_own_cost: bool
) -> Settled:
    kappa, cost = request.kappa, request.objective.cost
    is_valid = (kappa >= 0) & jnp.isfinite(kappa) & jnp.isfinite(cost).all()
    if not law.is_bounded:
        is_valid &= (kappa > 0) & (law.is_proper_at_own_cost or not has_own_cost)
    # A NaN κ ends warm-up in its first round.
    request = request._replace(kappa=jnp.where(is_valid, kappa, jnp.nan))
    value, settled = getattr(law.source, question)(request, sizes)
    if not (law.is_bounded or has_own_cost):
        # Nothing here can prove such a law proper, but chains that settle show it.
        is_valid &= settled
    return Settled(nan_where(~is_valid, value), settled & is_valid)


def _trusted(answer: Settled, strict: bool) -> Array:
    if is_traced(answer):
        return nan_where(~answer.settled, answer.value) if strict else answer.value
    if not answer.settled:
        warn_caller(_NOT_SETTLED.format("estimate"), MixingWarning)
    return answer.value
