"""Chooses the sweep for a card, and has the fused kernel prove itself there before it is used."""

import functools
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Literal, TypeAlias

import jax
import numpy as np
from jax import Array

from mc2jax.errors import warn_caller
from mc2jax.geometry.lift import on_host
from mc2jax.kernels.card.plain import plain_draws
from mc2jax.kernels.sparse_sweep import sparse_sweep
from mc2jax.kernels.sweep_batch import Chains, Groups, Stretch

# A chain to a thread by either back end of Pallas, or a few chains to a warp by Triton.
Launcher: TypeAlias = Literal["mosaic", "triton", "triton_shared"]

SETTING = "MC2JAX_FUSED_SWEEP"
# By the major compute capability. A back end that does not know a card aborts the process, which
# nothing can catch, so only those cards are here that the kernel has been compiled for.
_LAUNCHERS: dict[int, Launcher] = {8: "triton", 9: "mosaic", 10: "triton", 12: "triton"}
# A warp shares a direction's nonzeros if they can keep it busy, and the chains cannot fill a card.
_FEWEST_SHARED_TERMS, _MOST_SHARING_CHAINS = 24, 16_384


def card_draws(groups: Groups, chains: Chains, *, is_cuda: bool) -> Array:
    """Draws with shape (G, C, draws, d), by the first launcher that works here, or else plainly."""
    dtype, is_flat = chains.position.dtype, groups.sweep.energy is None
    for launcher in launchers_for(groups, chains, capabilities() if is_cuda else ()):
        if has_proved_itself(launcher, dtype, is_flat):
            return _fused_draws(groups, chains, launcher)
    return plain_draws(groups, chains)


def capabilities() -> list[int]:
    """The major compute capability of each NVIDIA card of this process."""
    return [int(card.compute_capability.partition(".")[0]) for card in _cards()]


def _cards() -> list[jax.Device]:
    try:
        return jax.local_devices(backend="cuda")
    except RuntimeError:
        return []


def launchers_for(groups: Groups, chains: Chains, cards: Sequence[int]) -> list[Launcher]:
    """Those to try, in order. Pallas compiles for one kind of card, so a mix of kinds gets none."""
    is_off = os.environ.get(SETTING, "").lower() in ("0", "false", "no", "off")
    if is_off or len(set(cards)) != 1 or cards[0] not in _LAUNCHERS:
        return []
    num_groups, num_chains, _ = chains.position.shape
    is_long = groups.outline.longest_row >= _FEWEST_SHARED_TERMS
    shares = is_long and num_groups * num_chains <= _MOST_SHARING_CHAINS
    return ["triton_shared", _LAUNCHERS[cards[0]]] if shares else [_LAUNCHERS[cards[0]]]


@functools.cache
def has_proved_itself(launcher: Launcher, dtype: np.dtype, is_flat: bool) -> bool:
    """Whether a few fused sweeps are the plain ones, on the first card. If not, it warns."""
    # The caller is in the middle of a trace, and a thread of its own is outside that.
    with ThreadPoolExecutor(1) as thread:
        fault = thread.submit(_fault_of, launcher, dtype, is_flat).result()
    if fault:
        message = (
            f"The fused sweep ({launcher}, {dtype}) {fault}, so another sweep takes its place. "
            f"The draws are right, but may come more slowly. Set {SETTING}=0 to skip this check."
        )
        warn_caller(message, RuntimeWarning)
    return not fault


def _fault_of(launcher: Launcher, dtype: np.dtype, is_flat: bool) -> str:
    with (
        jax.default_device(next(iter(_cards()), None)),
        jax.enable_x64(dtype == np.float64),
        jax.numpy_rank_promotion("allow"),
    ):
        trial = trial_batch(dtype, is_flat)
        expected = np.asarray(jax.jit(plain_draws)(*trial))
        try:
            drawn = np.asarray(jax.jit(functools.partial(_fused_draws, launcher=launcher))(*trial))
        except Exception as error:  # Pallas and its compilers raise many kinds
            reason = str(error).strip().partition("\n")[0]
            return f"does not compile or run on this card ({type(error).__name__}: {reason})"
    # The draws lie within ±1, and four sweeps magnify rounding some hundredfold.
    gap = float(np.abs(drawn - expected).max())
    is_same = gap < float(np.finfo(dtype).eps) ** 0.5 * 10
    return "" if is_same else f"differs from the plain one on this card, by {gap:.2g}"


def _fused_draws(groups: Groups, chains: Chains, launcher: Launcher) -> Array:
    # Imported here, so that a JAX whose Pallas has changed only fails the check.
    from mc2jax.kernels.card.fused import fused_draws

    return fused_draws(groups, chains, launcher)


def trial_batch(dtype: np.dtype, is_flat: bool) -> tuple[Groups, Chains]:
    """Two groups on a round body, with more chains than a block and longer rows than a warp."""
    rng, size, rows, count = np.random.default_rng(0), 4, 80, 150
    matrix = rng.normal(0, 0.3, (rows, size)) * (rng.random((rows, size)) < 0.7)
    law = {} if is_flat else {"cost": rng.normal(size=size), "curvature": rng.random(size + rows)}
    limits = np.ones(size + rows)
    sweep = sparse_sweep(matrix, -limits, limits, overrelaxation=0.5, dtype=dtype, **law)
    both = jax.tree.map(lambda table: np.stack([table, table]), sweep)
    stretch = Stretch(2, np.array([2, 1], np.uint32), np.array([0, 2**31], np.uint32))
    arrays = (
        rng.integers(2**32, size=(2, count, 3), dtype=np.uint32),
        rng.uniform(-0.1, 0.1, (2, count, size)).astype(dtype),
        rng.uniform(0.1, 3, (2, count, 1)).astype(dtype),
    )
    return Groups(both, stretch, sweep.outline()), Chains(*map(on_host, arrays))
