"""Statistical checks, small models, and HiGHS as the oracle."""

import jax
import numpy as np
from scipy import stats

from benchmarks.highs import load_highs
from mc2jax import Problem
from mc2jax.diagnostics import diagnose
from mc2jax.runtime.routines import routine_options
from tests.lowering import cuda_module, rounded_products

FARMER = Problem(
    [143, 60], [[1, 1], [110, 30], [120, 210]], row_upper=[75, 4000, 15000], sense="max"
)
# A right sampler fails a check once in 10,000 seeds.
ALPHA, SIGMAS = 1e-4, 4.0


def assert_follows(draws, cdf):
    """Kolmogorov-Smirnov, for independent draws."""
    assert stats.kstest(np.asarray(draws, float).ravel(), cdf).pvalue > ALPHA


def assert_mean(draws, expected):
    """For independent draws along the first axis."""
    draws = np.asarray(draws, float)
    rounding = 1e-12 * np.abs(expected, dtype=float) + 1e-300
    error = draws.std(axis=0, ddof=1) / np.sqrt(len(draws))
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - expected), SIGMAS * error + rounding)


def assert_chain_mean(draws, expected):
    """For Markov chains of shape (chains, draws) or (chains, draws, variables)."""
    draws = np.atleast_3d(np.asarray(draws, float))
    error = np.nan_to_num(diagnose(draws).standard_error, nan=1e-12)
    np.testing.assert_array_less(np.abs(draws.mean(axis=(0, 1)) - expected), SIGMAS * error)


def assert_chains_follow(draws, cdf):
    """The first two moments of the CDF values are a uniform's."""
    uniform = cdf(np.asarray(draws, float))
    assert_chain_mean(uniform, 1 / 2)
    assert_chain_mean((uniform - 0.5) ** 2, 1 / 12)


def assert_counts(counts, probabilities):
    expected = np.asarray(probabilities, float) * np.sum(counts) / np.sum(probabilities)
    assert stats.chisquare(counts, expected).pvalue > ALPHA


def assert_lowers_for_cuda(function, *arguments):
    """With no call back to the host, and no float32 product at default precision."""
    module = cuda_module(function, *arguments)
    assert "callback" not in module
    assert not rounded_products(module), sorted(set(rounded_products(module)))


def quick_jit(function, **options):
    """`jax.jit` without LLVM's optimisations. It compiles several times faster, for small runs."""
    unoptimised = {"xla_backend_optimization_level": 0}
    if "xla_cpu_use_fusion_emitters" in routine_options("cpu"):
        unoptimised["xla_cpu_use_fusion_emitters"] = False
    return jax.jit(function, compiler_options=unoptimised, **options)


def oracle(problem):
    """HiGHS's status and objective."""
    highs = load_highs(problem)
    highs.setOptionValue("presolve", "off")
    highs.setOptionValue("mip_rel_gap", 0.0)
    highs.run()
    status = highs.modelStatusToString(highs.getModelStatus()).lower()
    return status, highs.getInfo().objective_function_value


def random_lp(seed, most=14):
    """Small integers make degenerate vertices, implied equalities and endless faces common."""
    rng = np.random.default_rng(seed)
    rows, size = rng.integers(1, most, 2)
    matrix = rng.integers(-3, 4, (rows, size)) * (rng.random((rows, size)) < 0.6)
    point = rng.integers(-2, 3, size)

    def limits(values):
        gaps = rng.choice([0, 0, 1, 3, np.inf, np.inf], (2, len(values)))
        return values - gaps[0], values + gaps[1]

    shift = rng.integers(-4, 5, rows) * (seed % 4 == 0)
    cost = rng.integers(-3, 4, size) * (rng.random(size) < 0.8)
    sense = ("min", "max")[seed % 2]
    return Problem(
        cost,
        matrix,
        *limits(matrix @ point + shift),
        *limits(point),
        sense=sense,
        constant=seed % 3,
    )
