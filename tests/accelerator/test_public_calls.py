"""Every public call gives the right answer by its accelerator branch, and moves few bytes."""

import inspect
import itertools
import math

import jax
import numpy as np
import pytest
from scipy import special, stats

import mc2jax
from benchmarks import calls, report
from benchmarks.accelerator import counted_transfers, pretending
from benchmarks.calls import CALLS, KAPPA, KNAPSACK, LADDER, LINEAR, TARGET
from mc2jax.kernels import lanes
from mc2jax.kernels.card.fused import fused_draws
from mc2jax.kernels.card.plain import plain_draws
from tests.helpers import SIGMAS, assert_chain_mean, assert_chains_follow, oracle

# These run no compiled program. A prepared model's last three are in the case of `prepare`.
WITHOUT_CASES = {
    *("configure", "from_cobra", "read", "read_draws", "read_solution"),
    *("write_draws", "write_solution"),
    *("PreparedModel.kernel", "PreparedModel.starts", "PreparedModel.restore"),
}
# As the benchmark saved them. A call within ten times these is not compiled for the CPU as well.
CPU_BYTES = {row["call"]: row["CPU bytes"] for row in report.saved_rows("transfers")}

_POINTS = np.array(list(itertools.product([0.0, 1.0], repeat=12)))
PACKINGS = _POINTS[(KNAPSACK.matrix @ _POINTS.T <= KNAPSACK.row_upper[:, None]).all(axis=0)]
ENERGIES = PACKINGS @ KNAPSACK.cost
GOOD_PACKINGS = PACKINGS[ENERGIES.min() + 30 >= ENERGIES]
CUT_NORMALS = stats.truncnorm(-TARGET, 2 - TARGET, loc=TARGET)


def assert_near(found, expected, tolerance=1e-7):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


def assert_optimal(result, objective):
    assert result.status == "optimal"
    assert_near(result.objective, objective)


def assert_estimates(estimate, log_value, largest_error):
    assert abs(estimate.log_value - log_value) < SIGMAS * estimate.standard_error
    assert estimate.standard_error < largest_error


def corner_log_normalizer(kappa):
    return np.log(special.gammainc(4, kappa) / np.power(kappa, 4))


def corner_mean(kappa):
    """Of each variable."""
    return special.gammainc(5, kappa) / special.gammainc(4, kappa) / kappa


def assert_in_corner(draws, kappa=KAPPA):
    assert_chain_mean(draws, corner_mean(kappa))
    sums = draws.sum(axis=-1)
    assert_chains_follow(
        sums, lambda s: special.gammainc(4, kappa * s) / special.gammainc(4, kappa)
    )


def check_orders(result):
    """Each good's best order is one of its demands."""
    orders = calls.DEMANDS[:, None]
    costs = (orders - calls.PRICE * np.minimum(orders, calls.DEMANDS)).mean(axis=1)
    assert_optimal(result, costs.min(axis=0).sum())


def check_batch(batch):
    assert (batch.status == "optimal").all()
    assert_near(batch.objective, [oracle(LINEAR.replace(cost=cost))[1] for cost in calls.COSTS])


def check_estimate(found):
    assert abs(found.value - 4 * corner_mean(KAPPA)) < SIGMAS * found.standard_error < 0.02


def check_solutions(found):
    assert found.complete
    assert sorted(map(tuple, found.x)) == sorted(map(tuple, GOOD_PACKINGS))


def check_alternatives(found):
    assert len(np.unique(found.x, axis=0)) == 20
    assert found.x.min() >= -1e-9
    assert found.x.sum(axis=1).max() <= 0.5 + 1e-7
    assert_near(found.x.max(axis=0), 0.5, 0.01)


def check_ladder(ladder):
    for rung, kappa in enumerate(LADDER):
        assert_in_corner(ladder[rung].draws, kappa)


def check_packings(samples):
    assert_chain_mean(samples.draws, special.softmax(-0.05 * ENERGIES) @ PACKINGS)


def check_decisions(samples):
    """At κ = 2, with the sales in each of two scenarios integrated out."""
    orders = np.linspace(0, 40, 40_001)[:, None]
    sales = np.expm1(calls.PRICE * np.minimum(orders[:, None], calls.DEMANDS[:2])).prod(axis=1)
    density = np.exp(-2 * orders) * sales
    assert_chain_mean(samples.draws, (orders * density).sum(axis=0) / density.sum(axis=0))


def check_portfolio(result):
    assert_chain_mean(result.samples.draws, np.linalg.solve(calls.RISKS, calls.RETURNS))


# The tolerances of `mean` and the ascents are four standard errors of their draws.
CHECKS = {
    "solve: linear": lambda result: assert_optimal(result, oracle(LINEAR)[1]),
    "solve: quadratic": lambda result: assert_optimal(
        result, calls.NEAREST.objective(np.array([0.65, 0.35, 0, 0]))
    ),
    "solve: not convex": lambda result: assert_near(result.x, TARGET < 0.5),
    "solve: integer": lambda result: assert_optimal(result, ENERGIES.min()),
    "solve: two stages": check_orders,
    "linprog": lambda result: assert_optimal(result, oracle(LINEAR)[1]),
    "scipy.linprog": lambda result: assert_near(
        [result.status, result.fun], [0, oracle(LINEAR)[1]]
    ),
    "scipy.milp": lambda result: assert_near([result.status, result.fun], [0, ENERGIES.min()]),
    "solve_batch": check_batch,
    "estimate": check_estimate,
    "count": lambda found: assert_near([found.value, found.standard_error], [len(PACKINGS), 0]),
    "solutions": check_solutions,
    "ranges: integer": lambda found: assert_near(
        [found.lower, found.upper], [GOOD_PACKINGS.min(axis=0), GOOD_PACKINGS.max(axis=0)]
    ),
    "ranges: linear": lambda found: assert_near([found.lower, found.upper], [[0] * 4, [0.5] * 4]),
    "alternatives": check_alternatives,
    "sample: linear": lambda samples: assert_in_corner(samples.draws),
    "sample: ladder": check_ladder,
    "sample: integer": check_packings,
    "sample_truncated_normal": lambda samples: assert_chains_follow(samples.draws, CUT_NORMALS.cdf),
    "sample_decisions": check_decisions,
    "log_normalizer": lambda found: assert_estimates(found, corner_log_normalizer(KAPPA), 0.1),
    "normal_probability": lambda found: assert_estimates(found, -math.log(31), 1.6e-4),
    "prepare": lambda x: assert_near(LINEAR.objective(x), oracle(LINEAR)[1], 1e-3),
    "PreparedModel.sample": assert_in_corner,
    "PreparedModel.mean": lambda mean: assert_near(mean, corner_mean(KAPPA), 0.011),
    "PreparedModel.log_normalizer": lambda logs: assert_near(
        np.diff(logs), np.diff(corner_log_normalizer(np.array(LADDER))), 0.1
    ),
    "minimize": lambda result: assert_near(result.x, np.clip(TARGET, 0, 0.7), 1e-5),
    "sample_function": lambda samples: assert_chains_follow(samples.draws, CUT_NORMALS.cdf),
    "maximize_expectation": lambda result: assert_chain_mean(result.samples.draws, calls.CENTRE),
    "optimize_portfolio": check_portfolio,
    "robbins_monro": lambda x: assert_near(x, calls.CENTRE, 0.005),
    "sample_average": lambda x: assert_near(x, calls.CENTRE, 0.004),
}


def test_every_public_call_has_a_case():
    owners = {"": mc2jax, "scipy.": mc2jax.scipy, "PreparedModel.": mc2jax.PreparedModel}
    public = {
        prefix + name
        for prefix, owner in owners.items()
        for name in getattr(owner, "__all__", None) or dir(owner)
        if not name.startswith("_") and inspect.isroutine(getattr(owner, name))
    }
    assert public - WITHOUT_CASES == {name.partition(":")[0] for name in CALLS}
    assert CHECKS.keys() == CALLS.keys()


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_the_answer_is_right_and_moves_at_most_ten_times_the_bytes(name, accelerator):
    with counted_transfers() as transfers:
        answer = CALLS[name]()
    CHECKS[name](answer)
    if transfers.total > 10 * CPU_BYTES.get(name, 0):
        with pretending("cpu"), counted_transfers() as on_cpu:
            CALLS[name]()
        assert transfers.total <= 10 * on_cpu.total


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "form"),
    [("sample: ladder", "plain"), ("sample: linear", "triton"), ("solve: quadratic", "triton")],
)
def test_so_it_is_by_a_cards_own_sweep(name, form, accelerator, monkeypatch):
    batches = []

    def draws_on(platform, *batch):
        batches.append(batch)
        return plain_draws(*batch) if form == "plain" else fused_draws(*batch, form, interpret=True)

    monkeypatch.setattr(lanes, "_draws_on", draws_on)
    jax.clear_caches()
    CHECKS[name](CALLS[name]())
    jax.clear_caches()
    assert batches
