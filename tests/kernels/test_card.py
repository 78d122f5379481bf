"""A card's sweeps follow the CPU's draw for draw, and a fused one is used only if it does so."""

import dataclasses

import jax
import numpy as np
import pytest

from mc2jax.drivers.card_draws import card_tables
from mc2jax.geometry import terms
from mc2jax.kernels import lanes
from mc2jax.kernels.card import choosing
from mc2jax.kernels.card.fused import fused_draws
from mc2jax.kernels.sparse_sweep import Outline, sparse_sweep
from mc2jax.kernels.sweep_batch import Chains, Groups, Stretch
from mc2jax.runtime.context import start_run
from mc2jax.runtime.sparse_chains import SparseChains
from tests.helpers import quick_jit
from tests.kernels.cards import QUICK_FORMS, card_sweep

slow = pytest.mark.slow


def random_batch(seed, dtype, size, rows, chains=5, draws=3, thinning=2):
    """By the seed, a uniform, linear or quadratic law, with limits on one side or on both."""
    rng = np.random.default_rng(seed)
    matrix = rng.normal(0, 0.4, (rows, size)) * (rng.random((rows, size)) < 0.6)
    lower, upper = -np.ones(size + rows), np.append(np.ones(size), rng.choice([1, np.inf], rows))
    energy = {"cost": rng.normal(size=size), "curvature": rng.random(size + rows)}
    law = dict(list(energy.items())[: seed % 3])
    sweep = sparse_sweep(matrix, lower, upper, overrelaxation=0.5, dtype=dtype, **law)
    words = np.column_stack([np.tile(start_run().key(), (chains, 1)), np.arange(chains)])
    stretch = Stretch(draws, np.uint32(thinning), np.uint32(0))
    batch = (
        Groups(card_tables(sweep), stretch, sweep.outline()),
        Chains(
            words.astype(np.uint32), np.zeros((chains, size), dtype), np.full((chains, 1), 2, dtype)
        ),
    )
    expected = SparseChains(sweep, batch[1].position, start_run(), start_run().key())
    positions = []
    for draw in range(draws):
        expected.advance(2.0, thinning, draw)
        positions.append(expected.positions)
    return jax.tree.map(lambda array: array[None], batch), np.stack(positions, axis=1)


def assert_same_to_rounding(drawn, expected):
    assert drawn.dtype == expected.dtype and expected.std() > 0.1
    np.testing.assert_allclose(drawn, expected, rtol=0, atol=2000 * np.finfo(drawn.dtype).eps)


@slow
@pytest.mark.parametrize(("seed", "size", "rows"), [(0, 9, 3), (1, 1, 0), (2, 3, 70)])
@pytest.mark.parametrize("form", QUICK_FORMS)
def test_draws_are_those_of_samples_sweep_on_a_cpu(form, seed, size, rows, dtype):
    batch, expected = random_batch(seed, dtype, size, rows)
    assert_same_to_rounding(card_sweep(form)(*batch)[0], expected)


@slow
@pytest.mark.parametrize(("seed", "precision"), [(0, "float32"), (2, "float64")])
def test_so_are_those_of_mosaics_interpreter(seed, precision, x64):
    batch, expected = random_batch(seed, precision, 2, 1, draws=2, thinning=1)
    assert_same_to_rounding(card_sweep("mosaic")(*batch)[0], expected)


@pytest.mark.parametrize("seed", range(3))
def test_a_card_lists_the_nonzeros_that_a_cpu_does(seed):
    rng = np.random.default_rng(seed)
    weights = rng.normal(size=(5, 9)).astype(np.float32)
    given = terms.Term(rng.integers(9, size=(5, 9), dtype=np.uint32), weights, 2 * weights)
    is_kept = rng.random((5, 9)) < rng.choice([0, 0.5, 1], (5, 1))
    (starts, ours), (same_starts, theirs) = (
        quick_jit(way, static_argnums=2)(given, is_kept, 4)
        for way in (terms._compacted_at_once, terms._compacted_in_turn)
    )
    np.testing.assert_array_equal(starts, same_starts)
    np.testing.assert_array_equal(*(np.stack(one)[:, : 4 * starts[-1]] for one in (ours, theirs)))


@pytest.mark.parametrize(
    ("cards", "setting", "expected"),
    [
        ([8], "", ["triton_shared", "triton"]),
        ([9, 9], "1", ["triton_shared", "mosaic"]),
        ([9], "0", []),
        ([7], "", []),
        ([13], "", []),
        ([8, 9], "", []),
        ([], "", []),
    ],
)
def test_only_known_cards_are_offered_the_kernel(cards, setting, expected, monkeypatch):
    monkeypatch.setenv("MC2JAX_FUSED_SWEEP", setting)
    groups, chains = choosing.trial_batch(np.dtype("float32"), True)
    assert choosing.launchers_for(groups, chains, cards) == expected
    assert (
        choosing.launchers_for(
            dataclasses.replace(groups, outline=Outline(4, False)), chains, cards
        )
        == expected[1:]
    )


@pytest.fixture
def drawn_on_a100(monkeypatch):
    """Draws through the choice that a card makes, with a stand-in for its fused kernel."""

    def draw(kernel):
        monkeypatch.setattr(choosing, "_fused_draws", kernel)
        batch, expected = random_batch(0, np.float32, 2, 1)
        drawn = quick_jit(lambda *batch: lanes._draw_groups(*batch))(*batch)
        return drawn[0], expected

    monkeypatch.setattr(choosing, "capabilities", lambda: [8])
    monkeypatch.setattr(lanes, "_draws_on", lambda _, *b: choosing.card_draws(*b, is_cuda=True))
    yield draw
    choosing.has_proved_itself.cache_clear()


def interpreted(groups, chains, launcher):
    return fused_draws(groups, chains, launcher, interpret=True)


@slow
def test_a_kernel_that_passes_is_used_and_checked_once(drawn_on_a100):
    sizes = []

    def noted(groups, chains, launcher):
        sizes.append(chains.position.shape[1])
        return interpreted(groups, chains, launcher)

    for _ in range(2):
        assert_same_to_rounding(*drawn_on_a100(noted))
    assert sizes == [150, 5, 5]


def wrong_in_one_chain(groups, chains, launcher):
    return interpreted(groups, chains._replace(words=chains.words.at[:, -1, 2].set(0)), launcher)


def not_a_number(groups, chains, launcher):
    return interpreted(groups, chains, launcher) * np.nan


@slow
@pytest.mark.parametrize(
    ("kernel", "fault"),
    [
        (wrong_in_one_chain, "differs from the plain one"),
        (not_a_number, "differs from the plain one"),
        # Without its interpreter, Pallas refuses a CPU.
        (fused_draws, "does not compile or run"),
    ],
)
def test_one_that_fails_gives_way_with_a_warning(drawn_on_a100, kernel, fault):
    with pytest.warns(RuntimeWarning, match=f"{fault}.*MC2JAX_FUSED_SWEEP=0"):
        assert_same_to_rounding(*drawn_on_a100(kernel))
