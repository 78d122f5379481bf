"""The sparse directions along which a mixed-integer sweep moves, packed for JAX.

Directions that touch no common row form a block and are drawn at once. Blocks of similar width
form a group, so one dense row or column pads only its own kind.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mc2jax.model.problem import INTEGER, SEMICONTINUOUS, Indices, Mask, Problem


class Blocks(NamedTuple):
    """A group of directions. Arrays have shape (blocks, size) or (blocks, size, width).

    Attributes:
        entries, rates: The entries that a direction touches, and how fast each moves.
        pulls: Weights on those entries that sum to the quadratic part's slope, or None.
        slope, bend: The direction's linear cost and its curvature.
        whole: Whether steps are whole numbers. None in a group where only one step is possible.
        semi: Whether the first entry may also jump to zero. None if no entry may.
    """

    entries: Any
    rates: Any
    pulls: Any
    slope: Any
    bend: Any
    whole: Any
    semi: Any


def is_binary(problem: Problem) -> Mask:
    return (problem.integrality == INTEGER) & (problem.upper - problem.lower <= 1)


def pair_moves(problem: Problem, rng: np.random.Generator, count: int) -> sparse.csr_array:
    """Up to `count` directions in two variables of one row, which leave that row about unchanged.

    Two binaries swap, which serves choose-one rows and knapsacks. Other integers take the shortest
    lattice step. A continuous variable follows an integer exactly, as behind a big-M switch.
    """
    usable = (problem.upper > problem.lower) & (problem.integrality < SEMICONTINUOUS)
    matrix = sparse.csr_array(problem.matrix @ sparse.diags_array(usable * 1.0))
    matrix.eliminate_zeros()
    lengths = np.diff(matrix.indptr)
    is_equality = problem.row_lower == problem.row_upper
    weights = np.where(is_equality, 4.0, 1.0) * np.maximum(lengths - 1, 0)
    if not weights.any() or not count:
        return sparse.csr_array((0, problem.num_variables))
    rows = rng.choice(len(lengths), 4 * count, p=weights / weights.sum())
    one, other = matrix.indptr[rows] + rng.integers(lengths[rows], size=(2, len(rows)))
    one, other = np.minimum(one, other), np.maximum(one, other)
    (first, second), (a, b) = matrix.indices[[one, other]], matrix.data[[one, other]]
    whole, binary = problem.integrality == INTEGER, is_binary(problem)

    lattice = whole[first] & whole[second]
    exact = (a == a.round()) & (b == b.round()) & (np.maximum(abs(a), abs(b)) < 2**31)
    divisor = np.gcd(*(np.where(exact, value, 1).astype(np.int64) for value in (a, b)))
    span = problem.upper - problem.lower
    exact &= (abs(b) / divisor <= span[first]) & (abs(a) / divisor <= span[second])
    exact &= ~(binary[first] & binary[second])
    scale = np.where(lattice, divisor, np.where(whole[second], abs(a), abs(b)))
    steps = np.where(lattice & ~exact, np.sign([b, -a]), np.array([b, -a]) / scale)

    signature = np.column_stack([first, second, steps[1] / steps[0]])
    chosen = np.sort(np.unique(signature, axis=0, return_index=True)[1])
    chosen = chosen[first[chosen] != second[chosen]][:count]
    places = np.tile(np.arange(len(chosen)), 2), np.append(first[chosen], second[chosen])
    return sparse.csr_array(
        (steps[:, chosen].ravel(), places), (len(chosen), problem.num_variables)
    )


def pack_moves(problem: Problem, pairs: sparse.csr_array) -> tuple[Blocks, ...]:
    """Every free variable on its own, and the given directions, as groups of blocks."""
    free = (problem.upper > problem.lower) | (problem.integrality >= SEMICONTINUOUS)
    singles = sparse.eye_array(problem.num_variables, format="csr")[np.flatnonzero(free)]
    moves = sparse.vstack([singles, pairs], format="csr")
    # Rates are the real parts and pulls the imaginary ones, so both share one sparsity pattern.
    table = sparse.hstack([moves, moves @ problem.matrix.T], format="csr")
    bend = np.zeros(moves.shape[0])
    if problem.hessian is not None:
        pulls = sparse.csr_array(problem.sign * moves @ problem.hessian)
        bend = (pulls * moves).sum(axis=1)
        pulls.resize(table.shape)
        table = table + 1j * pulls
    table.eliminate_zeros()
    table.sort_indices()

    def touches(variables: Mask) -> Mask:
        return abs(moves) @ variables > 0

    slope, whole = problem.sign * moves @ problem.cost, touches(problem.integrality & INTEGER > 0)
    semi, narrow = touches(problem.integrality >= SEMICONTINUOUS), touches(is_binary(problem))
    groups = []
    for kind in (narrow, ~narrow):
        for members in _by_width(np.flatnonzero(kind), np.diff(table.indptr)):
            layout = _into_blocks(table, members)
            entries, values = _padded(table, layout)
            real = layout >= 0
            if semi[members].any():
                _own_entry_first(entries, values)
            groups.append(
                Blocks(
                    entries.astype(np.int32),
                    values.real.copy(),
                    None if problem.hessian is None else values.imag.copy(),
                    slope[layout] * real,
                    bend[layout] * real,
                    None if kind is narrow else whole[layout],
                    semi[layout] & real if semi[members].any() else None,
                )
            )
    return tuple(groups)


def _own_entry_first(entries: np.ndarray, values: np.ndarray) -> None:
    """Variables that a direction only reads may sort before the one that it moves."""
    own = np.argmax(values.real != 0, axis=2)[..., None]
    for array in (entries, values):
        moved = np.take_along_axis(array, own, 2)
        np.put_along_axis(array, own, array[..., :1].copy(), 2)
        array[..., :1] = moved


def _by_width(members: Indices, widths: Indices) -> list[Indices]:
    """As few groups as keep the padding within a small multiple of the nonzeros."""
    members = members[np.argsort(-widths[members], kind="stable")]
    groups = []
    while len(members):
        padded = widths[members[0]] * np.arange(1, len(members) + 1)
        count = np.flatnonzero(padded <= 2.5 * np.cumsum(widths[members]) + 5000)[-1] + 1
        groups.append(members[:count])
        members = members[count:]
    return groups


def _into_blocks(table: sparse.csr_array, members: Indices) -> Indices:
    """Colour the directions greedily, and cut the colours into blocks. Padding is -1."""
    written, read = [0] * table.shape[1], [0] * table.shape[1]
    starts, entries = table.indptr.tolist(), table.indices.tolist()
    writes = (table.data.real != 0).tolist()
    colours = []
    for count, member in enumerate(members.tolist()):
        span, taken = range(starts[member], starts[member + 1]), 0
        for at in span:
            taken |= written[entries[at]] | (read[entries[at]] if writes[at] else 0)
        bit = ~taken & (taken + 1)
        if bit.bit_length() > 2000:  # behind a dense row, a direction gets a block of its own
            colours.append(2001 + count)
            continue
        colours.append(bit.bit_length())
        for at in span:
            (written if writes[at] else read)[entries[at]] |= bit
    order = np.argsort(colours, kind="stable")
    _, first, counts = np.unique(np.array(colours)[order], return_index=True, return_counts=True)
    sizes, width = 2 ** np.arange(9), np.diff(table.indptr)[members].max()
    # A block's fixed cost is about that of 20 entries.
    size = sizes[np.argmin([np.ceil(counts / s).sum() * (s * width + 20) for s in sizes])]
    blocks = -(-counts // size)
    layout = np.full(blocks.sum() * size, -1)
    shifts = np.repeat(size * (blocks.cumsum() - blocks) - first, counts)
    layout[np.arange(len(order)) + shifts] = members[order]
    return layout.reshape(-1, size)


def _padded(table: sparse.csr_array, layout: Indices) -> tuple[np.ndarray, np.ndarray]:
    widths = np.where(layout >= 0, np.diff(table.indptr)[layout], 0)
    offsets = np.arange(widths.max())
    real = offsets < widths[..., None]
    at = np.where(real, table.indptr[layout][..., None] + offsets, 0)
    return table.indices[at] * real, table.data[at] * real
