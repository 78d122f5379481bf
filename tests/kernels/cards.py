"""A card's sweeps, as far as they run on a CPU."""

from functools import cache, partial

from mc2jax.kernels.card.fused import fused_draws
from mc2jax.kernels.card.plain import plain_draws
from tests.helpers import quick_jit

# Mosaic's interpreter calls back to Python for every number, so it is left to one short test.
QUICK_FORMS = ("plain", "triton", "triton_shared")


@cache
def card_sweep(form):
    fused = partial(fused_draws, launcher=form, interpret=True)
    return quick_jit(plain_draws if form == "plain" else fused)
