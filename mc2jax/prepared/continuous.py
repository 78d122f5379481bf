"""Prepares a model without integers."""

import math

import jax
import numpy as np
from scipy import sparse

from mc2jax.errors import ModelWarning, warn_caller
from mc2jax.geometry.lift import on_host
from mc2jax.geometry.padding import round_up
from mc2jax.geometry.terms import Terms
from mc2jax.kernels.base import Kernel
from mc2jax.kernels.costs import cost_of
from mc2jax.kernels.gaussian import GaussianGibbs
from mc2jax.kernels.levels import LevelSet
from mc2jax.kernels.linear import LinearGibbs
from mc2jax.kernels.mixed import Triples
from mc2jax.kernels.sparse_gibbs import FixedSparseGibbs, has_sparse_form
from mc2jax.model.problem import Problem
from mc2jax.prepared.arrays import Limits, Objective
from mc2jax.prepared.laws import ChainLaw, most_sweeps
from mc2jax.prepared.model import Law, PreparedModel, for_drivers
from mc2jax.presolve.reduction import MAX_DENSE_ELEMENTS, Reduction, endless_direction
from mc2jax.presolve.sparse_sweeps import reduced_sweep
from mc2jax.presolve.started_kernels import StartedKernel, prepare_reduced
from mc2jax.results.tables import leading_terms
from mc2jax.runtime.context import RunContext
from mc2jax.sampling.continuous import reduced_law, starting_chains
from mc2jax.sampling.targets import Target

_PILOT_CHAINS = 16
# The over-relaxation of the model's own sampler, which warm-up on the host nearly always picks.
_SPREAD = 0.5


def prepared_continuous(problem: Problem, target: Target, run: RunContext) -> PreparedModel:
    law, _ = reduced_law(problem, target, run, for_any_cost=True)
    is_bounded, endless = True, None
    if law.reduction.dimension:
        is_bounded = endless_direction(law.reduction, level_set=False) is None
    if not is_bounded:
        endless = endless_direction(law.reduction, level_set=law.reduction.squares.is_convex)
    is_tilted = endless is not None and law.reduction.energy_scale > 0
    if endless is not None and is_tilted:
        message = (
            f"exp(-κ f) may be improper: the set is unbounded along "
            f"{leading_terms(problem.names, endless)}, and the objective does not worsen there. "
            "The kernel has a weak cost that keeps chains from wandering off, so use it to anneal, "
            "not for draws. Or add a limit, or give a cap."
        )
        warn_caller(message, ModelWarning)

    has_level, positions = law.level is not None and law.reduction.dimension > 0, None
    if has_level:
        law, positions = starting_chains(law, run, _PILOT_CHAINS)
        is_bounded = endless is None

    def started(*, tilted: bool, overrelaxation: float | None) -> StartedKernel:
        found = _started(law.reduction, run, has_level, tilted, overrelaxation)
        if positions is None:
            return found
        return StartedKernel(LevelSet(found.kernel, law.room), on_host(positions[0]), found.lift)

    own = for_drivers(started(tilted=False, overrelaxation=_SPREAD), problem)
    source = _chain_law(own, law.reduction, run, is_bounded=is_bounded)
    own_law = Law(Objective.of(problem), source, is_bounded, endless is None)
    return for_drivers(started(tilted=is_tilted, overrelaxation=None), problem, own_law)


def _started(
    reduction: Reduction, run: RunContext, must_be_dense: bool, tilted: bool, spread: float | None
) -> StartedKernel:
    has_room = math.prod(reduction.shape) <= MAX_DENSE_ELEMENTS
    if has_room or must_be_dense or not reduction.squares.is_convex:
        shape = None if reduction.dimension else (0, 1)
        return prepare_reduced(
            reduction, run.dtype, shape=shape, tilted=tilted, overrelaxation=spread
        )
    rows, (lower, upper) = sparse.coo_array(reduction.rows), reduction.inner_limits(run.dtype)
    sweep = reduced_sweep(reduction, run, 1.0, tilted=tilted, overrelaxation=spread)
    kernel = FixedSparseGibbs(
        jax.tree.map(_not_empty, sweep),
        Triples(*map(on_host, (rows.row, rows.col, rows.data))),
        on_host(lower),
        on_host(upper),
        on_host(reduction.cost),
        on_host(reduction.curvature) if reduction.curvature.any() else None,
        sweep.outline(),
    )
    return StartedKernel(kernel, on_host(np.zeros(reduction.dimension)), reduction.lift)


def _not_empty(table: np.ndarray) -> np.ndarray:
    """A table with no terms gets a group that is never read, so that it can be indexed."""
    return table if table.size else np.zeros((1, *table.shape[1:]), table.dtype)


def _chain_law(
    own: PreparedModel, reduction: Reduction, run: RunContext, *, is_bounded: bool
) -> ChainLaw:
    kernel, costs = own.own_kernel, run.policy.sweep
    rows, size = reduction.shape
    reference_kappa, reference_cost = 0.0, cost_of(kernel)
    if not is_bounded:
        # The weak cost holds every direction that the Hessian leaves open.
        reference_kappa = 1 / (np.abs(reduction.curvature).max() or 1)
        reference_cost = on_host(reduction.tilt / reference_kappa)
    work = max(size, 1) * (costs.quadratic_draw + costs.swept_element * rows)
    table = _row_table(kernel, run.dtype)
    if table is not None or isinstance(kernel, FixedSparseGibbs):
        nonzeros = sparse.csr_array(reduction.rows).nnz
        work = run.policy.sparse_sweep.sweep_work(size + 1, nonzeros, nonzeros, is_sloped=True)
    return ChainLaw(
        kernel,
        own.start,
        own.lift,
        own.quadratic_slope,
        Limits.of(reduction.problem),
        table,
        reference_kappa,
        reference_cost,
        most_sweeps(work, run.policy),
        takes_turns=run.policy.is_host,
    )


def _row_table(kernel: Kernel, dtype: np.dtype) -> Terms | None:
    """With room for a full matrix, so that models of one shape share a compiled program."""
    if not has_sparse_form(kernel):
        return None
    assert isinstance(kernel, LinearGibbs | GaussianGibbs)
    matrix = np.asarray(kernel.polytope.matrix)
    starts, places, weights, _ = Terms.of(sparse.csr_array(matrix), dtype)
    group = places.shape[1]
    room = max(len(matrix) * round_up(matrix.shape[1], group) // group, 1)
    spare = (0, room - len(places)), (0, 0)
    return Terms(starts, on_host(np.pad(places, spare)), on_host(np.pad(weights, spare)))
