"""A reduced model's sweep at the cost of its nonzeros, with no dense step on the way."""

from mc2jax.kernels.sparse_sweep import SparseSweep, sparse_sweep
from mc2jax.presolve.matrices import Matrix
from mc2jax.presolve.reduction import MAX_DENSE_ELEMENTS, Reduction
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.policy import SparseSweepCosts


def can_sweep_sparsely(reduction: Reduction, run: RunContext, *, with_energy: bool) -> bool:
    """Whether the law is log-concave, and loops over nonzeros suit the device or must do."""
    if with_energy and not reduction.squares.is_convex:
        return False
    rows, size = reduction.shape
    is_quick = not run.policy.is_host or run.policy.routine_options is not None
    return is_quick or rows * size > MAX_DENSE_ELEMENTS


def reduced_sweep(
    reduction: Reduction,
    run: RunContext,
    factor: float = 0.0,
    *,
    directions: Matrix | None = None,
    tilted: bool = False,
    overrelaxation: float | None = None,
) -> SparseSweep:
    """The sweep with `factor` times the energy. The other arguments are `prepare_reduced`'s."""
    return sparse_sweep(
        reduction.rows,
        *reduction.inner_limits(run.dtype),
        directions=directions,
        cost=factor * reduction.cost if factor else None,
        curvature=factor * reduction.curvature if factor else None,
        tilt=reduction.tilt if tilted else None,
        overrelaxation=overrelaxation,
        dtype=run.dtype,
    )


def sparse_sweep_work(sweep: SparseSweep, chains: int, costs: SparseSweepCosts) -> float:
    """The work of one sweep of one of that many chains."""
    reads, writes, is_sloped = sweep.walls.places.size, sweep.moves.places.size, False
    if sweep.energy is not None:
        reads, is_sloped = reads + sweep.energy.hessian.places.size, True
    work = costs.sweep_work(int(sweep.dimension), reads, writes, is_sloped=is_sloped)
    return work * costs.waste(chains)
