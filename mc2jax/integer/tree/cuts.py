"""Mixed-integer rounding cuts: rows that every solution meets and a relaxation's point does not.

A *mix* is a weighted sum of the rows, and gives an equation among the variables and the rows'
values. Written in distances from limits, which are not negative, it can be divided by any number
and rounded. The mixes only say where to look, so a poor one gives a weak cut and never a wrong one.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mc2jax.integer.presolve.tightening import Presolved, Rows
from mc2jax.model.problem import Floats, Indices, Mask
from mc2jax.presolve.matrices import divisors, row_reduce

# The most rows that start a chain of aggregations, the most rows added, and the divisors tried.
_MOST_MIXES, _LONGEST_CHAIN, _DIVISORS_TRIED = 300, 5, 6
# A limit this near is reached, and a cut must miss the point by this distance.
_TOUCHING, _LEAST_DEPTH = 1e-6, 1e-4
# The right side must be this far from a whole number, and the coefficients this close in size.
_LEAST_FRACTION, _WIDEST_RANGE = 0.02, 1e6
# Of two cuts whose cosine is above this, only the deeper is kept.
_MOST_PARALLEL = 0.9


class _Distances(NamedTuple):
    """Each of the E entries' distances from a lower limit, and then from an upper one.

    They are `matrix @ z + offset`, and `now` at the point. A continuous variable's limit may be
    a multiple of an integer, `slope * z[partner]`, plus `limit`. All have 2E rows.
    """

    matrix: sparse.csr_array
    offset: Floats
    now: Floats
    limit: Floats
    partner: Indices
    slope: Floats
    whole: Mask


def rounding_cuts(
    model: Presolved, z: Floats, mixes: sparse.csr_array, rng: np.random.Generator
) -> Rows:
    """Rows that cut off the point `z`, deepest first, from these mixes and aggregated rows."""
    distances = _distances(model, z)
    mixes = sparse.vstack([mixes, *_aggregations(model, distances, rng)], format="csr")
    equations = sparse.hstack([_product(mixes, model.rows.matrix), -mixes], format="csr")
    terms, limits, sizes = _in_distances(sparse.vstack([equations, -equations], "csr"), distances)
    rounded, limits = _best_rounding(terms, limits, sizes, distances, rng)
    limits = limits - rounded @ distances.offset + 1e-14 * (abs(rounded) @ abs(distances.offset))
    return _deepest(model, z, _product(rounded, distances.matrix), limits)


def _product(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    """A product without the elements that are only what rounding left of a cancellation."""
    product = left @ right
    return sparse.csr_array(product.multiply(abs(product) > 1e-13 * (abs(left) @ abs(right))))


def _distances(model: Presolved, z: Floats) -> _Distances:
    matrix, row_lower, row_upper = model.rows
    normals = sparse.vstack([sparse.eye_array(len(z)), matrix], format="csr")
    count, values = normals.shape[0], normals @ z
    has_whole_limits = (row_lower == np.round(row_lower)) & (row_upper == np.round(row_upper))
    is_whole_row = (divisors(matrix, model.whole) > 0) & has_whole_limits
    whole = np.tile(np.append(model.whole, is_whole_row), 2)
    limit = np.concatenate([model.least, row_lower, model.most, row_upper])
    sign = np.repeat([1.0, -1.0], count)
    now = sign * (np.tile(values, 2) - limit)

    # A side with one integer and one continuous variable is a limit that moves with the integer.
    sides, side_limits = model.rows.sides()
    pairs = np.flatnonzero((np.diff(sides.indptr) == 2) & np.isfinite(side_limits))
    sides = sides[pairs].sorted_indices()
    (integer, variable), (own, size) = sides.indices.reshape(-1, 2).T, sides.data.reshape(-1, 2).T
    end = variable + count * (size > 0)
    slack = (side_limits[pairs] - sides @ z) / np.abs(size)
    useful = np.flatnonzero(
        model.whole[integer] & ~model.whole[variable] & (slack <= now[end] + _TOUCHING)
    )
    useful = useful[np.argsort(-slack[useful], kind="stable")]
    partner, slope = np.zeros(2 * count, np.intp), np.zeros(2 * count)
    at = end[useful]
    partner[at], slope[at] = integer[useful], (-own / size)[useful]
    limit[at], now[at] = (side_limits[pairs] / size)[useful], slack[useful]

    moving = sparse.csr_array((slope, (np.arange(2 * count), partner)), (2 * count, len(z)))
    matrix = sparse.diags_array(sign) @ (sparse.vstack([normals, normals]) - moving)
    offset = np.where(np.isinf(limit), 0, -sign * limit)
    return _Distances(matrix.tocsr(), offset, np.maximum(now, 0), limit, partner, slope, whole)


def _aggregations(
    model: Presolved, distances: _Distances, rng: np.random.Generator
) -> list[sparse.csr_array]:
    """Tight rows, and their sums with the tight rows that cancel a loose continuous variable."""
    matrix, size = model.rows.matrix, len(model.cost)
    looseness = np.minimum(*np.split(distances.now, 2))
    is_loose = looseness[:size] > _TOUCHING
    # A switched variable that is at its moving limit is as fractional as its switch.
    follows = (distances.slope != 0) & (distances.now <= _TOUCHING) & is_loose[distances.partner]
    is_fractional = is_loose | np.logical_or(*np.split(follows, 2))[:size]
    is_link = (np.diff(matrix.indptr) == 2) & (abs(matrix.sign()) @ model.whole == 1)
    tight = np.flatnonzero((looseness[size:] <= _TOUCHING) & ~is_link)
    starts = rng.permutation(tight[abs(matrix[tight]) @ is_fractional > 0])[:_MOST_MIXES]
    identity = sparse.eye_array(matrix.shape[0], format="csr")
    chains, holders = [identity[starts]], matrix[tight].T.tocsr()
    num_holders = np.diff(holders.indptr)
    appeal = np.where(~model.whole & (num_holders > 1), is_loose + 0.1 * is_fractional, 0)
    for _ in range(_LONGEST_CHAIN):
        sums = _product(chains[-1], matrix)
        scores = appeal[sums.indices] * rng.uniform(0.5, 1, sums.nnz)
        best = row_reduce(np.maximum, sums, scores, 0)[_owners(sums)]
        chosen = np.flatnonzero((scores == best) & (scores > 0))
        if not chosen.size:
            break
        mixes, variable = chains[-1][_owners(sums)[chosen]], sums.indices[chosen]
        first = rng.integers(num_holders[variable])
        at, other = (holders.indptr[variable] + (first + k) % num_holders[variable] for k in (0, 1))
        is_used = mixes[np.arange(len(at)), tight[holders.indices[at]]] != 0
        at = np.where(is_used, other, at)
        added = sparse.diags_array(sums.data[chosen] / holders.data[at])
        chains.append(sparse.csr_array(mixes - added @ identity[tight[holders.indices[at]]]))
    return chains


def _owners(matrix: sparse.csr_array) -> Indices:
    """The row of each stored element."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def _in_distances(
    equations: sparse.csr_array, distances: _Distances
) -> tuple[sparse.csr_array, Floats, Floats]:
    """`equations @ entries <= 0` as `terms @ distances <= limits`, and the limits' terms' sizes.

    Each entry is measured from its nearer limit. A limit is NaN if some entry has none.
    """
    rows, count = equations.shape
    below, above = np.split(distances.now, 2)

    def measured(entry: Indices, value: Floats) -> tuple[Indices, Floats, Floats]:
        """For each term: its distance, the coefficient of that, and the constant left over."""
        with np.errstate(invalid="ignore"):
            is_tie = np.abs(below - above)[entry] <= _TOUCHING
        # In a tie, the distance gets a positive coefficient, so that rounding can drop it.
        end = entry + count * np.where(is_tie, value < 0, above[entry] < below[entry])
        limit = np.where(np.isinf(distances.limit[end]), np.nan, distances.limit[end])
        return end, np.where(end < count, value, -value), value * limit

    # Continuous entries come first, as their moving limits add to the integers' coefficients.
    continuous = equations.multiply(~distances.whole[:count]).tocsr()
    continuous.eliminate_zeros()
    end, value, constant = measured(continuous.indices, continuous.data)
    moved = continuous.data * distances.slope[end], (_owners(continuous), distances.partner[end])
    integers = equations - continuous + sparse.csr_array(moved, equations.shape)
    integers.eliminate_zeros()
    whole_end, whole_value, whole_constant = measured(integers.indices, integers.data)
    owner = np.append(_owners(continuous), _owners(integers))
    end, value = np.append(end, whole_end), np.append(value, whole_value)
    constant = np.append(constant, whole_constant)
    # An equality's distance is always zero.
    limit, slope = distances.limit.reshape(2, -1), distances.slope.reshape(2, -1)
    is_fixed = (limit[0] == limit[1]) & ~slope.any(axis=0)
    kept = ~is_fixed[end % count] & (distances.whole[end] | (value < 0))
    terms = sparse.csr_array((value[kept], (owner[kept], end[kept])), (rows, 2 * count))
    limits, sizes = (np.bincount(owner, part, rows) for part in (-constant, np.abs(constant)))
    return terms, limits.astype(float), sizes.astype(float)


def _rounded(
    terms: sparse.csr_array, limits: Floats, whole: Mask, divisor: Floats
) -> tuple[Floats, Floats]:
    """The coefficients and limits after dividing each row and rounding. A useless limit is inf."""
    owner, limits = _owners(terms), limits / divisor
    fraction = limits - np.floor(limits)
    is_useful = (fraction > _LEAST_FRACTION) & (fraction < 1 - _LEAST_FRACTION)
    fraction = np.where(is_useful, fraction, 0.5)[owner]
    values = terms.data / divisor[owner]
    floors = np.where(whole[terms.indices], np.floor(values), 0)
    rest = np.where(whole[terms.indices], np.maximum(values - floors - fraction, 0), values)
    return floors + rest / (1 - fraction), np.where(is_useful, np.floor(limits), np.inf)


def _best_rounding(
    terms: sparse.csr_array,
    limits: Floats,
    sizes: Floats,
    distances: _Distances,
    rng: np.random.Generator,
) -> tuple[sparse.csr_array, Floats]:
    """Try as divisors the coefficients of integers that are off their limits, and then halves."""
    is_off = distances.whole & (distances.now > _TOUCHING)
    offers = abs(terms[:, np.flatnonzero(is_off)])
    usable = np.flatnonzero((np.diff(offers.indptr) > 0) & np.isfinite(limits))
    terms, limits, sizes, offers = terms[usable], limits[usable], sizes[usable], offers[usable]
    count, owner, now = len(usable), _owners(terms), distances.now[terms.indices]
    lengths = np.sqrt(distances.matrix.power(2).sum(axis=1))[terms.indices]
    best, best_depth = np.ones(count), np.zeros(count)
    num_offers, first = np.diff(offers.indptr), rng.integers(2**20, size=count)
    for turn in range(_DIVISORS_TRIED + 2):
        offer = offers.data[offers.indptr[:-1] + (first + turn) % num_offers]
        divisor = offer if turn < _DIVISORS_TRIED else best / 2
        values, floors = _rounded(terms, limits, distances.whole, divisor)
        norm = np.sqrt(np.bincount(owner, (values * lengths) ** 2, count)) + 1e-9
        depth = (np.bincount(owner, values * now, count) - floors) / norm
        is_better = (depth > best_depth) & (sizes < 1e7 * divisor)
        best = np.where(is_better, divisor, best)
        best_depth = np.where(is_better, depth, best_depth)
    values, floors = _rounded(terms, limits, distances.whole, best)
    rounded = sparse.csr_array((values, terms.indices, terms.indptr), terms.shape)
    # Rounding errors in the equation move the cut by at most 1 / _LEAST_FRACTION times as much.
    margin = 1e-11 * (1 + sizes / best)
    return rounded[best_depth > 0], (floors + margin)[best_depth > 0]


def _deepest(model: Presolved, z: Floats, cuts: sparse.csr_array, limits: Floats) -> Rows:
    """Move tiny terms into the limits, and keep the deep cuts that no deeper one resembles."""
    owner, largest = _owners(cuts), row_reduce(np.maximum, cuts, np.abs(cuts.data), 1)
    is_tiny = np.abs(cuts.data) * _WIDEST_RANGE < largest[owner]
    corner = np.where(cuts.data > 0, model.least[cuts.indices], model.most[cuts.indices])
    limits = limits - np.bincount(owner[is_tiny], cuts.data[is_tiny] * corner[is_tiny], len(limits))
    cuts.data[is_tiny] = 0
    cuts.eliminate_zeros()
    norms = np.sqrt(cuts.power(2).sum(axis=1)) + 1e-300
    depth = (cuts @ z - limits) / norms
    deep = np.flatnonzero((depth > _LEAST_DEPTH) & (np.diff(cuts.indptr) > 0))
    # Of equally deep cuts the shorter is cheaper, in every pivot to come.
    order = deep[np.argsort(-depth[deep] / np.diff(cuts.indptr)[deep] ** 0.25)][: 3 * _MOST_MIXES]
    scale = 2.0 ** -np.round(np.log2(largest[order]))
    cuts, limits = sparse.csr_array(cuts[order] * scale[:, None]), limits[order] * scale
    norms = norms[order] * scale
    resembles = (cuts @ cuts.T).toarray() > _MOST_PARALLEL * np.outer(norms, norms)
    is_kept = np.ones(len(order), bool)
    for at in range(len(order)):
        if is_kept[at]:
            is_kept[at + 1 :] &= ~resembles[at, at + 1 :]
    return Rows(cuts, np.full(len(limits), -np.inf), limits).only(is_kept)
