"""One small kernel of each kind, in two variables."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from mc2jax import Problem, kernels
from mc2jax.geometry import Polytope
from tests.helpers import quick_jit

TRIANGLE = Polytope(np.ones((1, 2)), np.array([0, 0, -np.inf]), np.array([np.inf, np.inf, 1]))
COST = np.array([1.0, -2.0])
# A binary and a continuous variable, which the row keeps from being large together.
SWITCH = Problem(COST, [[0.5, 1]], row_upper=1, upper=1, integrality=[1, 0])
BUILDERS = {
    "linear_gibbs": lambda: kernels.linear_gibbs(triangle(), COST),
    "gaussian_gibbs": lambda: quick_jit(kernels.gaussian_gibbs)(
        triangle(), COST, covariance=np.eye(2)
    ),
    "exponential_slice": lambda: kernels.exponential_slice(kernel_named("linear_gibbs")),
    "billiard": lambda: kernels.billiard(
        triangle(), COST, np.eye(2), normal=True, duration=0.5, most_bounces=6
    ),
    "neal_slice": lambda: kernels.neal_slice(triangle(), lambda x: jnp.cos(3 * x)),
    "mixed_gibbs": lambda: kernels.mixed_gibbs(SWITCH),
    "scale_mixture": lambda: quick_jit(kernels.scale_mixture)(np.eye(2)),
}


def triangle():
    return jax.tree.map(np.float32, TRIANGLE)


@cache
def kernel_named(name):
    """In float32, and concrete even if it is first asked for under a transformation."""
    with jax.enable_x64(False), jax.core.eval_context():
        return BUILDERS[name]()
