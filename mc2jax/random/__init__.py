"""Exact draws as pure JAX functions, in the dtype of their arguments."""

from mc2jax.random.exponential import (
    truncated_exponential,
    truncated_exponential_cdf,
    truncated_exponential_log_normalizer,
    truncated_exponential_mean,
    truncated_exponential_quantile,
)
from mc2jax.random.normal import (
    truncated_normal,
    truncated_normal_cdf,
    truncated_normal_log_normalizer,
    truncated_normal_mean,
    truncated_normal_quantile,
)
from mc2jax.random.normal_box import LogProbability, normal_box_log_probability
from mc2jax.random.piecewise import truncated_geometric
from mc2jax.random.rejection import vaduva
from mc2jax.random.resampling import barker, discrete, ratio_estimate, water_fill
from mc2jax.random.simplex import simplex_exponential, two_variable_exponential
from mc2jax.random.sums import (
    exponential_sum_cdf,
    exponential_sum_log_density,
    simplex_exponential_log_normalizer,
    simplex_exponential_sum_cdf,
)

__all__ = [
    "LogProbability",
    "barker",
    "discrete",
    "exponential_sum_cdf",
    "exponential_sum_log_density",
    "normal_box_log_probability",
    "ratio_estimate",
    "simplex_exponential",
    "simplex_exponential_log_normalizer",
    "simplex_exponential_sum_cdf",
    "truncated_exponential",
    "truncated_exponential_cdf",
    "truncated_exponential_log_normalizer",
    "truncated_exponential_mean",
    "truncated_exponential_quantile",
    "truncated_geometric",
    "truncated_normal",
    "truncated_normal_cdf",
    "truncated_normal_log_normalizer",
    "truncated_normal_mean",
    "truncated_normal_quantile",
    "two_variable_exponential",
    "vaduva",
    "water_fill",
]
