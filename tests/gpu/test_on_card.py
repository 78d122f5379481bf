"""On a real card, the law tests that follow must be tests of the fused kernel."""

import numpy as np
import pytest

from mc2jax.kernels.card import choosing


@pytest.mark.parametrize("is_flat", [True, False])
def test_every_launcher_of_this_card_proves_itself(dtype, is_flat):
    cards = choosing.capabilities()
    assert cards, "JAX finds no NVIDIA card"
    launchers = choosing.launchers_for(*choosing.trial_batch(np.dtype(dtype), is_flat), cards)
    if not launchers:
        pytest.skip("this card gets the plain sweep")
    assert all(choosing.has_proved_itself(one, np.dtype(dtype), is_flat) for one in launchers)
