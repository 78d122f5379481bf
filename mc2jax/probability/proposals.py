"""How to draw from slabs in sequence: which row limits which coordinate, and with what tilt.

With as many rows as dimensions, each row limits one coordinate. With more, the d that matter most
are the *leading* rows. An *extra* row also limits the last coordinate that it depends on, or else
is only checked. The extra rows' sites steer the earlier coordinates towards them.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from mc2jax.model.problem import Floats, Indices
from mc2jax.probability.sites import Normal, Sites, times_sites
from mc2jax.probability.slabs import NEGLIGIBLE, Slabs
from mc2jax.random.sequential import Proposal
from mc2jax.random.tilting import minimax_tilt, tightest_first

# The most extra rows that limit one coordinate.
_MOST_ATTACHED = 7
# Shares of the sites' precisions to try. The truncated law's tails are longer than a normal's, so
# the whole precision would give some draws huge weights.
_FIRMNESS = (0.0, 0.4, 0.8)


class Steering(NamedTuple):
    """The steered law that the coordinates standardise, and the rows that are left to check."""

    law: Normal
    checked: Slabs


class ImportanceSampler(NamedTuple):
    """An importance sampler: its proposal, and with extra rows what its weights must allow for."""

    proposal: Proposal
    steering: Steering | None


def square_sampler(slabs: Slabs) -> ImportanceSampler:
    """The sampler for independent rows."""
    leading, _, tilt = _in_sequence(slabs)
    rows, lower, upper = np.tril(leading.rows, -1), leading.lower, leading.upper
    return ImportanceSampler(Proposal(rows[:, None], lower[:, None], upper[:, None], tilt), None)


def steered_samplers(slabs: Slabs, sites: Sites) -> list[ImportanceSampler]:
    """Samplers of one shape for more rows than dimensions, from no steering to the firmest."""
    size = slabs.rows.shape[1]
    strengths = np.sqrt(sites.precision + 1e-6)[:, None] * (slabs.rows @ sites.law.transform)
    _, order = linalg.qr(strengths.T, mode="r", pivoting=True)
    leading, extra = order[:size], order[size:]
    extra = extra[np.argsort(-np.linalg.norm(strengths[extra], axis=1))]
    rows, precision, pull = slabs.rows[extra], sites.precision[extra], sites.pull[extra]
    laws = [Normal(np.zeros(size), np.eye(size))]
    for firmness in _FIRMNESS:
        # A softened site keeps its slope at the fitted mean.
        softened = pull - (1 - firmness) * precision * (rows @ sites.law.centre)
        laws.append(times_sites(rows, firmness * precision, softened))
    return [_steered_sampler(slabs, leading, extra, law) for law in laws]


def _steered_sampler(
    slabs: Slabs, leading: Indices, extra: Indices, law: Normal
) -> ImportanceSampler:
    first, rotation, tilt = _in_sequence(slabs.subset(leading).substituted(*law))
    law = law._replace(transform=law.transform @ rotation)
    others = slabs.subset(extra).substituted(*law)
    size, depth = len(leading), 1 + min(len(extra), _MOST_ATTACHED)
    rows = np.zeros((size, depth, size))
    lower, upper = np.full((size, depth), -np.inf), np.full((size, depth), np.inf)
    rows[:, 0], lower[:, 0], upper[:, 0] = np.tril(first.rows, -1), first.lower, first.upper

    sizes = np.abs(others.rows)
    last = size - 1 - np.argmax((sizes > NEGLIGIBLE * sizes.max(axis=1)[:, None])[:, ::-1], axis=1)
    others = others.divided(others.rows[np.arange(len(extra)), last])
    for coordinate in np.unique(last):
        attached = np.flatnonzero(last == coordinate)[: depth - 1]
        places = coordinate, slice(1, 1 + len(attached))
        rows[places][:, :coordinate] = others.rows[attached, :coordinate]
        lower[places], upper[places] = others.lower[attached], others.upper[attached]
        others.lower[attached], others.upper[attached] = -np.inf, np.inf
    return ImportanceSampler(Proposal(rows, lower, upper, tilt), Steering(law, others))


def _in_sequence(slabs: Slabs) -> tuple[Slabs, Floats, Floats]:
    """Independent rows as a triangle with a unit diagonal, the rotation to it, and the tilt."""
    order, typical = tightest_first(slabs.rows @ slabs.rows.T, slabs.lower, slabs.upper)
    rotation, triangle = linalg.qr(slabs.rows[order].T)
    signs = np.where(triangle.diagonal() < 0, -1.0, 1.0)
    ordered = slabs.subset(order)._replace(rows=triangle.T * signs)
    ordered = ordered.divided(ordered.rows.diagonal())
    return ordered, rotation * signs, minimax_tilt(*ordered, typical)
