"""A law on a reduced model, and chains that are near equilibrium under it."""

import math
from typing import NamedTuple

import numpy as np

from mc2jax.drivers.schedules import Gated
from mc2jax.geometry.lift import Lift
from mc2jax.geometry.padding import round_up
from mc2jax.kernels.levels import LevelSet
from mc2jax.linear.sparse_cooling import cooling_for
from mc2jax.model.problem import Floats
from mc2jax.presolve.reduction import MAX_DENSE_ELEMENTS, Reduction
from mc2jax.presolve.sparse_sweeps import can_sweep_sparsely, reduced_sweep, sparse_sweep_work
from mc2jax.presolve.started_kernels import prepare_reduced
from mc2jax.runtime.context import RunContext
from mc2jax.sampling.frozen import FrozenSampler


class ReducedLaw(NamedTuple):
    """exp(-κ f) on a reduced model, or the uniform law where the objective reaches `level`.

    With `one_shape`, the slack basis is held as a whitened one is, so both share a program.
    With `for_drivers`, a sampler's kernel is one that the drivers take, and never a `SparseSweep`.
    """

    reduction: Reduction
    kappa: float
    level: float | None = None
    one_shape: bool = False
    for_drivers: bool = False

    @property
    def room(self) -> float:
        """How far the energy may rise from the origin before it passes the level."""
        assert self.level is not None
        problem, origin = self.reduction.problem, self.reduction.lift.origin
        return float(problem.sign * (self.level - problem.objective(origin)))

    def sampler(
        self, run: RunContext, positions: Floats, spread: float, directions: Floats | None = None
    ) -> FrozenSampler:
        """Sweeps along the directions, or the slack basis, by the cheaper of the two kernels."""
        reduction, positions = self.reduction, positions.astype(run.dtype)
        if self._sweeps_sparsely(run):
            kernel = reduced_sweep(
                reduction, run, self.kappa, directions=directions, overrelaxation=spread
            )
            work = sparse_sweep_work(kernel, len(positions), run.policy.sparse_sweep)
            # On an accelerator the dense kernel takes several launches for each coordinate.
            is_only_way = math.prod(reduction.shape) > MAX_DENSE_ELEMENTS or not run.policy.is_host
            if is_only_way or work < self._dense_work(run, is_whitened=directions is not None):
                return FrozenSampler(kernel, 1.0, positions, reduction.lift, work)
        return self._dense_sampler(run, positions, spread, directions)

    def whitened_work(self, run: RunContext) -> float:
        """The least that a sweep along dense directions can cost."""
        if not self._sweeps_sparsely(run):
            return self._dense_work(run, is_whitened=True)
        (rows, size), costs = self.reduction.shape, run.policy.sparse_sweep
        return size * (rows + size) * (costs.read + costs.write)

    def _sweeps_sparsely(self, run: RunContext) -> bool:
        is_plain = self.level is None and not self.for_drivers
        return is_plain and can_sweep_sparsely(self.reduction, run, with_energy=self.kappa > 0)

    def _dense_work(self, run: RunContext, *, is_whitened: bool) -> float:
        (rows, size), costs = self.reduction.shape, run.policy.sweep
        draw = costs.quadratic_draw if self.reduction.curvature.any() else costs.linear_draw
        draw = draw if self.kappa else costs.uniform_draw
        return size * (draw + costs.swept_element * (rows + size * (is_whitened or self.one_shape)))

    def _dense_sampler(
        self, run: RunContext, positions: Floats, spread: float, directions: Floats | None
    ) -> FrozenSampler:
        rows, size = self.reduction.shape
        work = self._dense_work(run, is_whitened=directions is not None)
        model = prepare_reduced(
            self.reduction,
            run.dtype,
            self.kappa,
            (round_up(rows, 8), size),
            directions=np.eye(size) if directions is None and self.one_shape else directions,
            overrelaxation=spread,
        )
        assert isinstance(model.lift, Lift)
        if self.level is None:
            return FrozenSampler(model.kernel, 1.0, positions, model.lift, work)
        kernel = LevelSet(model.kernel, float(self.kappa * self.room))
        return FrozenSampler(kernel, 0.0, positions, model.lift, work)

    def near_walls(self, draws: Floats) -> int:
        """How many limits the draws crowd against, as they do in a corner."""
        reduction, flat = self.reduction, draws[:, ::5].reshape(-1, draws.shape[-1])
        entries = reduction.entries(flat)
        mean = entries.mean(axis=0)
        slack = np.minimum(mean - reduction.lower, reduction.upper - mean)
        # An exponential slack has a mean of one deviation, and a uniform one of 1.7.
        return int(np.count_nonzero(slack < 1.5 * entries.std(axis=0)))

    def recentred(self, draws: Floats) -> tuple["ReducedLaw", Floats]:
        """The law, and the draws, in the slack basis of those draws."""
        reduction, flat = self.reduction, draws.reshape(-1, draws.shape[-1])
        centre = reduction.entries(flat.mean(axis=0))
        slack = np.maximum(np.minimum(centre - reduction.lower, reduction.upper - centre), 1e-14)
        reduction, flat = reduction.recentred(flat, reduction.move_sizes(slack, self.kappa))
        return self._replace(reduction=reduction), flat.reshape(draws.shape)


def cool_to(law: ReducedLaw, run: RunContext, chains: int) -> tuple[ReducedLaw, Floats]:
    """Chains near equilibrium at the law's κ, which may be far from the centre of the set."""
    reduction = law.reduction
    scale = reduction.energy_scale
    if law.kappa * scale <= 1:
        return law, np.zeros((chains, reduction.dimension))
    schedule = Gated(0.1 / scale, law.kappa, 1.3, 2.0 if reduction.squares.is_convex else 1.05)
    cooling = cooling_for(
        reduction, run, run.key(1), schedule, chains=chains, sweeps=2, tilted=False
    )
    cooling.settle_at(law.kappa, chunks=2)
    return law._replace(reduction=cooling.reduction), cooling.positions
