from .exponential import truncated_exponential as truncated_exponential
from .exponential import truncated_exponential_cdf as truncated_exponential_cdf
from .exponential import (
    truncated_exponential_log_normalizer as truncated_exponential_log_normalizer,
)
from .exponential import truncated_exponential_mean as truncated_exponential_mean
from .exponential import truncated_exponential_quantile as truncated_exponential_quantile
from .normal import truncated_normal as truncated_normal
from .normal import truncated_normal_cdf as truncated_normal_cdf
from .normal import truncated_normal_log_normalizer as truncated_normal_log_normalizer
from .normal import truncated_normal_mean as truncated_normal_mean
from .normal import truncated_normal_quantile as truncated_normal_quantile
from .normal_box import LogProbability as LogProbability
from .normal_box import normal_box_log_probability as normal_box_log_probability
from .piecewise import truncated_geometric as truncated_geometric
from .rejection import vaduva as vaduva
from .resampling import barker as barker
from .resampling import discrete as discrete
from .resampling import ratio_estimate as ratio_estimate
from .resampling import water_fill as water_fill
from .simplex import simplex_exponential as simplex_exponential
from .simplex import two_variable_exponential as two_variable_exponential
from .sums import exponential_sum_cdf as exponential_sum_cdf
from .sums import exponential_sum_log_density as exponential_sum_log_density
from .sums import simplex_exponential_log_normalizer as simplex_exponential_log_normalizer
from .sums import simplex_exponential_sum_cdf as simplex_exponential_sum_cdf
