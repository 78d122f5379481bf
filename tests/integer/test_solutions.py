"""Lists and counts, against enumeration and closed forms."""

import csv
import itertools
import json
import math
import threading

import jax
import numpy as np
import pytest

import mc2jax
from benchmarks.models import binary, queens
from mc2jax import InputError, MixingWarning, Problem
from mc2jax.integer import count
from mc2jax.integer.enumeration.enumerator import Enumerator
from mc2jax.integer.enumeration.weighing import WeightedLeaves, WorkLimits, weigh_leaves
from mc2jax.integer.sampling import routes
from mc2jax.integer.tree.passes import Leaves, Pass
from mc2jax.runtime.context import start_run
from mc2jax.sampling.targets import Target
from tests.integer_models import KINDS, enumerated, pattern_of, random_mip

BITS = binary(2.0 ** np.arange(12))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_lists_and_counts_match_enumeration(kind, seed):
    problem, twin = random_mip(seed, kind)
    known = enumerated(twin)
    found = mc2jax.solutions(problem)
    listed = {
        pattern_of(problem, x): value for x, value in zip(found.x, found.objective, strict=True)
    }
    assert found.complete and len(found) == len(known) and listed == pytest.approx(known, abs=1e-5)
    assert (np.diff(problem.sign * found.objective) >= 0).all()
    assert mc2jax.count(problem).value == len(known)
    energies = problem.sign * np.array(list(known.values()))
    near = mc2jax.solutions(problem, margin=2.01)
    assert near.complete and len(near) == (energies <= energies.min(initial=np.inf) + 2.01).sum()


def test_a_limit_keeps_the_best():
    found = mc2jax.solutions(BITS, limit=20)
    assert found.objective.tolist() == list(range(20)) and not found.complete
    assert mc2jax.solutions(BITS, margin=19, limit=20).complete
    endless = mc2jax.solutions(Problem([1], integrality=1), limit=5)
    assert endless["x0"].tolist() == [0, 1, 2, 3, 4] and not endless.complete


@pytest.mark.parametrize("within", [0.5, 2.0])
def test_a_pass_corrects_and_proves_a_wrong_optimum(within, monkeypatch):
    problem = BITS.replace(constant=-10)
    guess = mc2jax.Result(mc2jax.Status.FEASIBLE, x=np.eye(12)[3], objective=-2.0)
    monkeypatch.setattr("mc2jax.partner.solving._solved", lambda *_: iter([guess]))
    found = mc2jax.solutions(problem, within=within)
    assert found.complete and found.objective.tolist() == list(range(-10, int(10 * within) - 9))


def test_an_interrupted_list_keeps_its_solutions(monkeypatch, tmp_path):
    offer = Enumerator.offer

    def interrupted(self, leaves):
        if self.best is not None:
            raise KeyboardInterrupt
        offer(self, leaves)

    monkeypatch.setattr(Enumerator, "offer", interrupted)
    found = mc2jax.solutions(BITS, output=tmp_path / "list.npz")
    assert 0 < len(found) < 4096 and not found.complete and "Interrupted" in found.message
    with np.load(tmp_path / "list.npz") as stored:
        assert (stored["format_version"], stored["complete"]) == (1, False)
        np.testing.assert_array_equal(stored["x"], found.x)


def test_names_stay_text(tmp_path):
    problem = binary([1, 2, 4], names=["=cmd()", "<b>", "objective"])
    found = mc2jax.solutions(problem, output=tmp_path / "list.csv")
    rows = list(csv.reader((tmp_path / "list.csv").read_text().splitlines()))
    assert rows[0] == ["objective_", "'=cmd()", "<b>", "objective"] and len(rows) == 9
    assert "<b>" not in found._repr_html_() and "<b> = 1" in repr(found)


def test_the_commands(cli, tmp_path):
    path = tmp_path / "pick.lp"
    path.write_text("max\n 3 a + 3 b + c\nst\n a + b + c <= 1\nbinary\n a b c\nend\n")
    listed = json.loads(cli("solutions", path, "--within", 0.1, "--json")[1])
    assert (listed["count"], listed["complete"], listed["best"]) == (2, True, 3)
    counted = json.loads(cli("count", path, "--json")[1])
    assert (counted["count"], counted["low"], counted["exact"]) == (4, 4, True)
    assert cli("solutions", path, "--output", tmp_path / "list.txt")[0] == 2


def test_what_cannot_be_listed_or_counted_is_refused():
    for function in (mc2jax.solutions, mc2jax.count):
        with pytest.raises(InputError, match="continuous"):
            function(Problem([1.0], upper=1))
    with pytest.raises(InputError, match="infinitely many"):
        mc2jax.count(Problem([1, 1], [[1, -1]], 0, 0, integrality=1))
    with pytest.raises(InputError, match="limit"):
        mc2jax.solutions(BITS, limit=0)


@pytest.mark.slow
def test_a_quadratic_level_bounds_free_integers():
    bowl = Problem([0, 0], lower=-np.inf, hessian=2 * np.eye(2), integrality=1)
    assert mc2jax.count(bowl, margin=25).value == 81


@pytest.mark.slow
def test_small_counts_are_whole_numbers():
    eye, ones = np.eye(4), np.ones((1, 4))
    lines = [
        np.kron(np.kron(a, b), c)
        for a, b, c in ((eye, eye, ones), (eye, ones, eye), (ones, eye, eye))
    ]
    latin = mc2jax.count(binary(np.zeros(64), np.vstack(lines), 1, 1), seed=3)
    assert (latin.value, latin.interval()) == (576, (576, 576))
    assert mc2jax.count(queens(8)).value == 92


@pytest.mark.slow
def test_estimates_cover_the_count():
    shares = Problem(np.zeros(6), np.ones((1, 6)), 40, 40, integrality=1)
    logs, errors = np.array([mc2jax.count(shares, particles=256, seed=s) for s in range(6)]).T
    misses = (logs - math.log(math.comb(45, 5))) / errors
    assert ((errors > 0) & (errors < 0.1)).all()
    # An honest interval misses once in 370 runs, so two misses in six have a chance of 1e-4.
    assert (np.abs(misses) > 3).sum() <= 1 and abs(misses.mean()) < 3 / math.sqrt(6)


@pytest.mark.slow
def test_splitting_counts_what_the_tree_cannot_hold(monkeypatch):
    monkeypatch.setattr(count, "fits", lambda _: False)
    low, high = mc2jax.count(
        Problem(np.zeros(3), [[1, 1, 1]], row_upper=1e6, integrality=1)
    ).interval()
    assert low < math.comb(10**6 + 3, 3) < high < 2 * low


@pytest.mark.slow
def test_passes_that_disagree_warn():
    weights = np.append(np.random.default_rng(0).integers(1, 100, 30), 1)
    mixed = Problem(np.zeros(31), [weights], row_upper=400, upper=1, integrality=[1] * 30 + [0])
    with pytest.warns(MixingWarning, match="cannot be trusted"):
        mc2jax.count(mixed, particles=64)


def test_a_few_heavy_leaves_are_not_trusted_though_passes_agree():
    heavy = Leaves(np.zeros((2, 0)), np.zeros(2), np.log([1e6, 2]))
    weighted = WeightedLeaves((heavy,) * 10, 1.0)
    assert "10 effective leaves" in weighted.doubt() and weighted.total().standard_error > 0.09


@pytest.mark.parametrize(("spread", "passes"), [(0.05, 10), (0.25, 20), (0.6, 10)])
def test_passes_that_agree_only_narrowly_are_confirmed(spread, passes, monkeypatch):
    sides = itertools.cycle([1, -1])

    def advance(_, tree_pass, work, budget):
        tree_pass.work, tree_pass.has_dropped = 1.0, True
        log_weight = np.full(1000, math.log(1e4 * (1 + spread * next(sides))))
        yield Leaves(np.zeros((1000, 12)), np.zeros(1000), log_weight)

    monkeypatch.setattr(Enumerator, "advance", advance)
    monkeypatch.setattr(Pass, "is_done", True)
    run = start_run()
    with jax.enable_x64():
        known = Enumerator(BITS, Target(0.0), run)
        *_, weighted = weigh_leaves(known, 0.0, WorkLimits(64, 10, 1e9, 1e9), run.budget)
    assert len(weighted.passes) == passes and bool(weighted.doubt()) == (spread > 0.5)


def test_without_leaves_the_solvers_solutions_are_given(monkeypatch):
    monkeypatch.setattr(Enumerator, "advance", lambda *_: iter([]))
    monkeypatch.setattr(count, "count_by_splitting", lambda *_: None)
    monkeypatch.setattr(routes._Router, "_chains_if_better", lambda *_: None)
    for limit in (None, 600):
        found = mc2jax.solutions(BITS, time_limit=limit)
        assert found.objective[0] == 0 and not found.complete and "may be more" in found.message
    with pytest.warns(MixingWarning, match="only the 1 that the solver met"):
        counted = mc2jax.count(BITS, margin=0.5)
    assert counted.value == 1 and counted.interval() == (0, math.inf)
    with pytest.warns(MixingWarning), pytest.warns(mc2jax.ModelWarning, match="no fair sample"):
        samples = mc2jax.sample(BITS, margin=0.5, draws=10)
    assert not samples.mixed and not samples.draws.any()


def test_a_sampler_that_is_too_late_gives_way_to_the_known_solutions(monkeypatch):
    has_returned = threading.Event()
    monkeypatch.setattr(routes, "_WARM_UP_SHARE", 1e-3)
    first = mc2jax.Result(mc2jax.Status.OPTIMAL, x=np.zeros(12), objective=0.0)
    monkeypatch.setattr("mc2jax.partner.solving._solved", lambda *_: iter([first]))
    monkeypatch.setattr(routes, "require_proper", lambda *_, **__: None)
    monkeypatch.setattr(routes._Router, "by_pattern", lambda _: has_returned.wait(60))
    with pytest.warns(MixingWarning), pytest.warns(mc2jax.ModelWarning, match="time ran out"):
        samples = mc2jax.sample(BITS, margin=0.5, draws=10, time_limit=600)
    has_returned.set()
    assert not samples.mixed and not samples.draws.any()


def test_known_solutions_that_miss_the_level_are_not_drawn(monkeypatch):
    poor = mc2jax.Result(mc2jax.Status.FEASIBLE, x=np.ones(12), objective=4095.0)
    monkeypatch.setattr("mc2jax.partner.solving._solved", lambda *_: iter([poor]))
    monkeypatch.setattr(routes, "weigh_leaves", lambda *_: [])
    with pytest.raises(mc2jax.NoDrawsError, match="4095, misses the level"):
        mc2jax.sample(BITS, level=3, draws=10)
    monkeypatch.setattr(routes._Router, "_chains_if_better", lambda *_: None)
    with pytest.raises(mc2jax.NoDrawsError, match="4095, misses the level"):
        mc2jax.sample(BITS, level=3, draws=10)


def test_results_know_their_names_and_are_not_sequences():
    listed = mc2jax.Solutions(np.zeros((2, 1)), np.zeros(2), True, ("wind",))
    assert "wind" in listed and "gas" not in listed
    with pytest.raises(TypeError, match="not iterable"):
        list(listed)
