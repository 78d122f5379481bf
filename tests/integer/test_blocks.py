"""Block Gibbs against enumeration, and `sample` where the tree gives no leaves."""

import itertools

import numpy as np
import pytest

import mc2jax
from benchmarks.models import binary
from mc2jax import MixingWarning, Problem
from mc2jax.integer.sampling import block_gibbs, blocks, routes
from mc2jax.integer.sampling.block_gibbs import BlockChooser, BlockModel, move_block
from tests.helpers import assert_chain_mean, assert_counts

# Three workers take three jobs, and there are two extras, of which one at most.
JOBS = np.vstack([np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))])
ASSIGNMENT = binary(
    [1, 2, 3, 2, 1, 2, 4, 2, 1, 1, 0.5],
    np.block([[JOBS, np.zeros((6, 2))], [np.zeros(9), np.ones(2)]]),
    [1] * 6 + [-np.inf],
    1,
)
WIDE = Problem([1, 2, -1], [[1, 1, 1]], 3, 9, [-2, 0, 0], [17, 2, 5], integrality=1, sense="max")


def solutions_of(problem, level):
    values = (range(int(low), int(high) + 1) for low, high in np.c_[problem.lower, problem.upper])
    points = np.array(list(itertools.product(*values)), float)
    entries = problem.entries(points)
    points = points[((entries >= problem.entry_lower) & (entries <= problem.entry_upper)).all(1)]
    return (
        points if level is None else points[problem.sign * (problem.objective(points) - level) <= 0]
    )


def counts_of(x, points):
    is_at = (x[:, None] == points).all(axis=2)
    assert is_at.any(axis=1).all()
    return is_at.sum(axis=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "level", "kappa", "most_partial"),
    [(ASSIGNMENT, 7, 0, 24), (ASSIGNMENT, None, 0.5, 2), (WIDE, 1, 0, 3), (WIDE, None, 0.2, 24)],
)
def test_chains_from_one_point_reach_the_exact_law(
    problem, level, kappa, most_partial, monkeypatch
):
    monkeypatch.setattr(block_gibbs, "_MOST_PARTIAL", most_partial)
    monkeypatch.setattr(block_gibbs, "_BLOCK_SIZES", (2, 6, 9))
    points, rng = solutions_of(problem, level), np.random.default_rng(0)
    model = BlockModel.of(problem, level, kappa, points[:: len(points) // 3])
    chooser, x = BlockChooser(model), np.tile(points[0], (1500, 1))
    for _ in range(150):
        move_block(model, x, chooser.draw(rng), rng)
    assert_counts(counts_of(x, points), np.exp(-kappa * problem.sign * problem.objective(points)))


@pytest.mark.parametrize("seed", range(3))
def test_one_move_with_a_cut_list_keeps_the_law(seed, monkeypatch):
    monkeypatch.setattr(block_gibbs, "_MOST_PARTIAL", 2)
    points, rng = solutions_of(WIDE, None), np.random.default_rng(seed)
    shares = np.exp(0.2 * WIDE.objective(points))
    before = points[rng.choice(len(points), 20_000, p=shares / shares.sum())]
    after = before.copy()
    move_block(BlockModel.of(WIDE, None, 0.2, points), after, rng.permutation(3), rng)
    assert (after != before).any(axis=1).mean() > 0.1
    assert_counts(counts_of(after, points), shares)


def test_a_block_grows_from_an_exchange_between_plans():
    points, rng = solutions_of(ASSIGNMENT, None), np.random.default_rng(0)
    guides = points[(points[:, 9:] == 0).all(axis=1)][:2]
    block = BlockChooser(BlockModel.of(ASSIGNMENT, None, 0, guides))._exchange(0, 1, 9, rng)
    assert sorted(block) == np.flatnonzero(guides[0] != guides[1]).tolist()


@pytest.fixture
def without_tree_or_sweeps(monkeypatch):
    if_in_time = routes.if_in_time

    def never_for_sweeps(run, work, budget):
        return None if hasattr(work, "func") else if_in_time(run, work, budget)

    monkeypatch.setattr(routes, "fits", lambda _: False)
    monkeypatch.setattr(routes, "if_in_time", never_for_sweeps)


@pytest.mark.slow
@pytest.mark.usefixtures("without_tree_or_sweeps")
def test_sample_moves_by_blocks_and_resumes(tmp_path, monkeypatch):
    settings = {"margin": 4, "draws": 300, "chains": 16}
    samples = mc2jax.sample(ASSIGNMENT, **settings)
    assert samples.source == "blocks" and samples.mixed and "block Gibbs" in samples.summary()
    for name, mean in zip(samples.names, solutions_of(ASSIGNMENT, 7).mean(axis=0), strict=True):
        assert_chain_mean(samples[name], mean)

    next_chunk = blocks.BlockSampler.next_chunk

    def stopping(sampler, run, first_draw):
        if first_draw:
            raise KeyboardInterrupt
        return next_chunk(sampler, run, first_draw)

    with monkeypatch.context() as patch, pytest.warns(MixingWarning):
        patch.setattr(blocks.BlockSampler, "next_chunk", stopping)
        mc2jax.sample(ASSIGNMENT, output=tmp_path / "draws.npz", **settings)
    resumed = mc2jax.sample(ASSIGNMENT, output=tmp_path / "draws.npz", resume=True, **settings)
    np.testing.assert_array_equal(resumed.draws, samples.draws)


@pytest.mark.slow
@pytest.mark.usefixtures("without_tree_or_sweeps")
def test_chains_that_cannot_cross_between_plans_say_so():
    # All 60 are equal, so no block can change them, and chains from one point would all agree.
    tied = binary(np.zeros(61), np.eye(59, 61) - np.eye(59, 61, 1), 0, 0)
    with pytest.warns(MixingWarning, match="have not mixed") as caught:
        samples = mc2jax.sample(tied, draws=40, chains=8, thinning=1, time_limit=4)
    assert not samples.mixed and set(samples["x0"].ravel()) == {0, 1}
    assert "alternatives" in str(caught[-1].message) and " ?" in samples.summary()
