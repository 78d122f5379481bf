"""The two ways in which a prepared model draws from exp(-κ f): from a list, or by chains."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.nn import logsumexp, softmax
from jax.typing import ArrayLike

from mc2jax.drivers.thermodynamic import log_normalizer_ratio
from mc2jax.drivers.warmup import MOST_SWEEPS, warmed_draws
from mc2jax.geometry.lift import TracedLift
from mc2jax.geometry.terms import Terms
from mc2jax.kernels.agreement import still_agree
from mc2jax.kernels.base import Kernel, pytree, static
from mc2jax.kernels.costs import cost_of, has_quadratic_level, with_cost
from mc2jax.kernels.gaussian import GaussianGibbs
from mc2jax.kernels.linear import LinearGibbs
from mc2jax.kernels.sparse_gibbs import FixedSparseGibbs, SparseGibbs
from mc2jax.prepared.arrays import Limits, Objective
from mc2jax.random.base import EXACT
from mc2jax.runtime.policy import DevicePolicy


class Settled(NamedTuple):
    """A value, and whether the chains behind it settled."""

    value: Array
    settled: Array


class Request(NamedTuple):
    """What is asked of a law: exp(-κ · sign · objective)."""

    key: Array
    kappa: Array
    sign: ArrayLike
    objective: Objective

    def log_densities(self, centre: Array, steps: Array) -> Array:
        """At `centre + steps`, less that at the centre."""
        return -self.kappa * self.sign * self.objective.rise(centre, steps)

    def log_density(self, x: Array) -> Array:
        return -self.kappa * self.sign * self.objective.at(x)


class Sizes(NamedTuple):
    """What is compiled in. `is_uniform` says that κ is known to be 0."""

    chains: int
    num_draws: int
    is_uniform: bool = False


@pytree
class ListedLaw:
    """An integer model whose solutions are all known, so that its law is a finite sum.

    Attributes:
        points: Shape (N, n).
    """

    points: Array

    def _log_densities(self, request: Request) -> Array:
        return request.log_densities(self.points[0], self.points - self.points[0][None])

    def sample(self, request: Request, sizes: Sizes) -> Settled:
        shares, shape = softmax(self._log_densities(request)), (sizes.chains, sizes.num_draws)
        chosen = jax.random.choice(request.key, len(shares), shape, p=shares)
        return Settled(self.points[chosen], jnp.array(True))

    def mean(self, request: Request, sizes: Sizes) -> Settled:
        shares = softmax(self._log_densities(request))
        return Settled(jnp.dot(shares, self.points, precision=EXACT), jnp.array(True))

    def log_normalizer(self, request: Request, sizes: Sizes) -> Settled:
        value = request.log_density(self.points[0]) + logsumexp(self._log_densities(request))
        return Settled(value, jnp.array(True))


@pytree
class ChainLaw:
    """A law that is drawn by warming up chains of a kernel, from one start.

    Attributes:
        kernel, start, lift, quadratic_slope: As a `PreparedModel` has them.
        rows: The nonzeros of the kernel's rows, if it is to sweep sparsely.
        reference_kappa, reference_cost: A proper law from which log Z is measured, in the
            kernel's own terms. On a bounded set that κ is 0.
        max_sweeps: For warm-up.
        takes_turns: Whether `vmap` runs its items one by one, so that none waits for the slowest.
    """

    kernel: Kernel
    start: Array
    lift: TracedLift
    quadratic_slope: ArrayLike
    limits: Limits
    rows: Terms | None
    reference_kappa: ArrayLike
    reference_cost: Array
    max_sweeps: ArrayLike
    takes_turns: bool = static()

    def sample(self, request: Request, sizes: Sizes) -> Settled:
        return self._run(_draws, request, sizes)

    def mean(self, request: Request, sizes: Sizes) -> Settled:
        """The draws' mean, reweighted to any other κ and cost, which gives its derivatives."""
        centre, steps, log_weights, settled = self._weighed(request, sizes)
        return Settled(centre + jnp.dot(softmax(log_weights), steps, precision=EXACT), settled)

    def log_normalizer(self, request: Request, sizes: Sizes) -> Settled:
        """An integral from the reference law gives the value, and reweighting the derivatives."""
        centre, _, log_weights, settled = self._weighed(request, sizes)
        change = request.log_density(centre) + logsumexp(log_weights)
        change -= lax.stop_gradient(change)
        # The chains fold in their numbers, and none reaches this one.
        path = request._replace(key=jax.random.fold_in(request.key, 2**31 - 1))
        integral = self._run(_integral, path, sizes._replace(is_uniform=False))
        return Settled(integral.value + change, settled & integral.settled)

    def _weighed(self, request: Request, sizes: Sizes) -> tuple[Array, Array, Array, Array]:
        """The draws as steps from their mean, with log weights that are 0 but have derivatives."""
        x, settled = self.sample(request, sizes)
        x = lax.collapse(x, 0, 2)
        centre = x[0] + (x - x[0][None]).mean(axis=0)
        steps = x - centre[None]
        log_weights = request.log_densities(centre, steps)
        return centre, steps, log_weights - lax.stop_gradient(log_weights), settled

    def _run(self, work: Callable[..., Settled], request: Request, sizes: Sizes) -> Settled:
        run = partial(work, sizes=sizes)
        run = sequential_vmap(run) if self.takes_turns else run
        return run(*lax.stop_gradient((self, request)))

    def kernel_for(self, cost: Array, *, is_uniform: bool = False) -> Kernel:
        """The kernel to draw with, for a cost in its own terms."""
        kernel = self.kernel if has_quadratic_level(self.kernel) else with_cost(self.kernel, cost)
        if is_uniform and isinstance(kernel, LinearGibbs | GaussianGibbs):
            shared = kernel.polytope, kernel.basis, kernel.slack, kernel.adaptive
            kernel = LinearGibbs(*shared, None, None, kernel.overrelaxation)
        if is_uniform and isinstance(kernel, FixedSparseGibbs):
            kernel = kernel.replace(sweep=kernel.sweep._replace(energy=None))
        if self.rows is None:
            return kernel
        assert isinstance(kernel, LinearGibbs | GaussianGibbs)
        return SparseGibbs.before_adapting(kernel, self.rows)

    def kernel_cost(self, request: Request) -> Array:
        pulled = self.lift.pull_back(request.objective.cost, len(self.start))
        slopes = pulled * request.sign + self.quadratic_slope
        return slopes[-len(self.reference_cost) :]


def most_sweeps(sweep_work: float, policy: DevicePolicy) -> int:
    """For the warm-up of 32 chains: as much work as a few of the longest pilots on the host."""
    affordable = 4 * policy.sampling.most_pilot / (32 * sweep_work)
    return int(min(max(affordable, MOST_SWEEPS / 20), 2 * MOST_SWEEPS))


def _draws(law: ChainLaw, request: Request, sizes: Sizes) -> Settled:
    kernel = law.kernel_for(law.kernel_cost(request), is_uniform=sizes.is_uniform)
    starts = jnp.tile(law.start, (sizes.chains, 1))
    settings = request.kappa, sizes.num_draws, law.max_sweeps
    draws, is_warm = warmed_draws(request.key, kernel, starts, *settings)
    x, is_feasible = law.limits.checked(law.lift, draws.position)
    return Settled(x, is_warm & still_agree(*draws) & is_feasible)


def _integral(law: ChainLaw, request: Request, sizes: Sizes) -> Settled:
    cost = law.kernel_cost(request)
    kernel, starts = law.kernel_for(cost), jnp.tile(law.start, (sizes.chains, 1))
    ends = (law.reference_kappa, law.reference_cost), (request.kappa, cost_of(kernel))
    ratio, settled = log_normalizer_ratio(
        request.key, kernel, starts, *ends, sizes.num_draws, law.max_sweeps
    )
    # The kernel's energy leaves out a constant that depends on the cost.
    offset = request.log_density(law.lift.restore(law.start)) + request.kappa * kernel.energy(
        law.start
    )
    return Settled(ratio + offset, settled)
