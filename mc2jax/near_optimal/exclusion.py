"""A model whose solutions differ from given plans, so that HiGHS can show that there are none."""

import numpy as np
from scipy import sparse

from mc2jax.checks.models import analysis_of
from mc2jax.model.problem import Floats, Problem
from mc2jax.near_optimal.extremes import least_on_box

# Over a wider range, a switch that is whole only within the tolerance would let a plan through.
_WIDEST = 1e6


def excluding(problem: Problem, weights: sparse.csr_array, values: Floats) -> Problem | None:
    """The model in which whole quantities, shape (k, n), equal no row of `values`, shape (p, k).

    A value at the end of its range can be left only one way, which is linear. Any other gets two
    binaries, after the model's variables, that force the quantity above or below it. Returns None
    if a range is too wide for that.
    """
    box = analysis_of(problem).implied_bounds
    least = np.minimum(np.ceil(least_on_box(weights, *box) - 1e-6), values.min(axis=0))
    most = np.maximum(np.floor(1e-6 - least_on_box(-weights, *box)), values.max(axis=0))
    is_least, is_most = values == least, (values == most) & (values > least)
    plans, inside = np.nonzero(~is_least & ~is_most)
    pairs, pair_of = np.unique(np.c_[inside, values[plans, inside]], axis=0, return_inverse=True)
    which, held, count = pairs[:, 0].astype(np.intp), pairs[:, 1], len(pairs)
    if (most - least)[which].max(initial=0) > _WIDEST:
        return None
    signs = is_least * 1.0 - is_most
    switches = sparse.csr_array(
        (np.ones(len(plans)), (plans, pair_of.ravel())), (len(values), count)
    )
    rows = sparse.block_array(
        [
            [problem.matrix, None, None],
            [sparse.csr_array(signs) @ weights, switches, switches],
            [weights[which], _diagonal(least[which] - held - 1), None],
            [-weights[which], None, _diagonal(held - 1 - most[which])],
        ]
    )
    floors = np.concatenate([1 + (signs * values).sum(axis=1), least[which], -most[which]])
    zeros, ones = np.zeros(2 * count), np.ones(2 * count)
    return Problem(
        np.append(problem.cost, zeros),
        rows,
        np.append(problem.row_lower, floors),
        np.append(problem.row_upper, np.full(len(floors), np.inf)),
        np.append(problem.lower, zeros),
        np.append(problem.upper, ones),
        integrality=np.append(problem.integrality, ones),
        sense=problem.sense,
    )


def _diagonal(values: Floats) -> sparse.csr_array:
    places = np.arange(len(values))
    return sparse.csr_array((values, (places, places)), (len(values), len(values)))
