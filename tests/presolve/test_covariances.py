import numpy as np
import pytest

from mc2jax import ModelWarning, sample_truncated_normal
from mc2jax.checks.convexity import is_convex
from mc2jax.presolve.squares import normal_as_energy
from tests.helpers import assert_chain_mean

POINTS = np.linspace(0, 1, 12)
SMOOTH = np.exp(-((POINTS[:, None] - POINTS) ** 2))


@pytest.mark.parametrize(("size", "level"), [(2, 1e13), (30, 1e11)])
@pytest.mark.slow
def test_draws_keep_the_noise_beside_a_vague_common_level(size, level):
    draws = sample_truncated_normal(np.zeros(size), level + np.eye(size), bounds=(0, None)).draws
    assert_chain_mean((draws[..., 0] - draws[..., 1]) ** 2, 2)
    assert_chain_mean(draws[..., 0] / level**0.5, (2 / np.pi) ** 0.5)


def test_noise_too_slight_for_a_hessian_is_left_out_with_a_warning():
    with pytest.warns(ModelWarning, match="do not vary in that direction"):
        _, fixed = normal_as_energy(3, 1e14 + np.eye(3), None)
    assert len(fixed) == 2


def test_float32_matrices_give_convex_energies():
    single = SMOOTH.astype("float32")
    assert not is_convex(single.astype(float))
    hessian, fixed = normal_as_energy(12, None, single)
    assert is_convex(hessian) and not len(fixed) and hessian == pytest.approx(SMOOTH, abs=1e-5)
    hessian, _ = normal_as_energy(12, single, None)
    assert np.linalg.pinv(hessian, rcond=1e-10) == pytest.approx(SMOOTH, abs=1e-5)
