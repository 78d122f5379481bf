"""A law on a reduced model, and chains that are near equilibrium under it."""

from typing import NamedTuple

import numpy as np

from mc2jax.drivers.schedules import Gated
from mc2jax.geometry.lift import Lift
from mc2jax.kernels.levels import LevelSet
from mc2jax.optimize.continuous.cooling import Cooling
from mc2jax.presolve.prepared import prepare_reduced
from mc2jax.presolve.reduction import Reduction
from mc2jax.problem import Floats
from mc2jax.runtime.context import RunContext
from mc2jax.sampling.frozen import FrozenSampler


class ReducedLaw(NamedTuple):
    """exp(-κ f) on a reduced model, or the uniform law where the objective reaches `level`.

    With `one_shape`, the slack basis is held as a whitened one is, so both share a program.
    """

    reduction: Reduction
    kappa: float
    level: float | None = None
    one_shape: bool = False

    def sampler(
        self, run: RunContext, positions: Floats, spread: float, directions: Floats | None = None
    ) -> FrozenSampler:
        reduction, problem = self.reduction, self.reduction.problem
        rows, size = reduction.matrix.shape
        rows = -(-rows // 8) * 8
        directions = np.eye(size) if directions is None and self.one_shape else directions
        model = prepare_reduced(
            reduction,
            run.dtype,
            self.kappa,
            (rows, size),
            directions=directions,
            overrelaxation=spread,
        )
        draw = run.costs.quadratic_draw if reduction.curvature.any() else run.costs.linear_draw
        draw = draw if self.kappa else run.costs.uniform_draw
        work = size * (draw + rows + size * (directions is not None))
        assert isinstance(model.lift, Lift)
        sampler = FrozenSampler(
            model.own_kernel, 1.0, positions.astype(run.dtype), model.lift, work
        )
        if self.level is None:
            return sampler
        room = problem.sign * (self.level - problem.objective(model.lift.origin))
        return sampler._replace(
            kernel=LevelSet(model.own_kernel, float(self.kappa * room)), kappa=0.0
        )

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
    cooling = Cooling(reduction, run, run.key(1), schedule, chains=chains, sweeps=2, tilted=False)
    cooling.settle_at(law.kappa, chunks=2)
    return law._replace(reduction=cooling.reduction), cooling.positions
