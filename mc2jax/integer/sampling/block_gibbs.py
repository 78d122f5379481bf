"""Block Gibbs on a linear model in integers: list the solutions of a block, and draw one.

The block is chosen without looking at any chain, so each move keeps the law exactly. So do the two
things that keep a list short:

- A variable with many values moves within its cell of a grid that is laid at random.
- Of too many partial solutions, the chain's own is kept with a uniform sample of the others. That
  sample is then as likely whichever of its members the chain stood at.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mc2jax.checks.models import constraints_of
from mc2jax.model.problem import Floats, Indices, Problem, rounded_inwards
from mc2jax.near_optimal.level import Level, rounding

# The most values of a variable in one move, and the most partial solutions of one chain.
_CELL, _MOST_PARTIAL = 4, 24
# The largest step between the values of a cell, where a variable's range is endless.
_LONGEST_STRIDE = 64
_BLOCK_SIZES = (8, 12, 16, 32)
# This share of the blocks owe nothing to the plans, so that every variable gets its turn.
_UNGUIDED = 0.2
# The nanoseconds of a move, for each variable of its block: in all, and for each chain.
_VARIABLE_WORK, _CHAIN_WORK = 2e5, 5e3


class BlockModel(NamedTuple):
    """The law exp(-energy @ x) on the whole points with `x @ columns <= limits` in a box.

    Attributes:
        columns: A row for each variable, shape (n, m). The last limit is the level's.
        guides: Solutions, shape (p, n), whose differences show which variables move together.
    """

    columns: sparse.csr_array
    limits: Floats
    lower: Floats
    upper: Floats
    energy: Floats
    guides: Floats

    @classmethod
    def of(
        cls, problem: Problem, level: float | None, kappa: float, guides: Floats
    ) -> "BlockModel":
        box, energy = rounded_inwards(problem), problem.sign * problem.cost
        limits = np.append(problem.row_upper, -problem.row_lower)
        floors = np.tile(constraints_of(problem).floors[problem.num_variables :], 2)
        kept = np.flatnonzero(np.isfinite(limits))
        limits = limits[kept] + 1e-9 * floors[kept] + 2 * np.spacing(np.abs(limits[kept]))
        rows = sparse.vstack([problem.matrix, -problem.matrix], format="csr")[kept]
        ceiling = np.inf
        if level is not None:
            ceiling = Level.at(problem, level).energy + rounding(problem, guides).max()
        columns = sparse.vstack([rows, sparse.csr_array(energy[None])]).T.tocsr()
        limits = np.append(limits, ceiling)
        return cls(columns, limits, box.lower, box.upper, kappa * energy, guides)


def move_work(chains: int) -> float:
    """About how many nanoseconds one move of all the chains takes."""
    return float(np.mean(_BLOCK_SIZES)) * (_VARIABLE_WORK + _CHAIN_WORK * chains)


class BlockChooser:
    """Draws blocks of variables that are likely to hold more than one solution."""

    def __init__(self, model: BlockModel) -> None:
        self._model, self._columns = model, model.columns[:, :-1]
        self._rows, self._links = self._columns.T.tocsr(), abs(self._columns.sign())
        self._row_weights = 1 / np.maximum(np.diff(self._rows.indptr), 1)
        self._slacks = model.limits[:-1] - model.guides @ self._columns
        has_varied = np.ptp(model.guides, axis=0) > 0
        self._appeal = (model.lower < model.upper) * np.where(has_varied, 1, 0.2)

    def draw(self, rng: np.random.Generator) -> Indices:
        """A core, and then the variables that share the most rows with it."""
        size, guides = rng.choice(_BLOCK_SIZES), self._model.guides
        start, goal = rng.choice(len(guides), 2, replace=len(guides) < 2)
        if rng.random() < _UNGUIDED or np.array_equal(guides[start], guides[goal]):
            block = np.argmax((self._appeal > 0) * rng.random(len(self._appeal)), keepdims=True)
        else:
            block = self._exchange(start, goal, size, rng)
        while (room := min(size, np.count_nonzero(self._appeal)) - len(block)) > 0:
            shared = self._links @ (self._row_weights * self._links[block].sum(axis=0))
            odds = self._appeal * (shared + 1e-3 * shared.mean() + 1e-12) ** 2
            odds[block] = 0
            race = np.argsort(-odds / rng.exponential(size=len(odds)))
            block = np.append(block, race[: min(room, max(len(block), 4))])
        return block

    def _exchange(self, start: int, goal: int, most: int, rng: np.random.Generator) -> Indices:
        """Give one guide a value of another, and then more of them until its rows hold again."""
        steps, slack = (
            self._model.guides[goal] - self._model.guides[start],
            self._slacks[start].copy(),
        )
        block, helpful = list[int](), np.flatnonzero(steps)
        while len(helpful) and len(block) < most:
            block.append(variable := int(helpful[rng.integers(len(helpful))]))
            rows, rates = _entries(self._columns, variable)
            slack[rows] -= steps[variable] * rates
            steps[variable] = 0
            broken = np.flatnonzero(slack < 0)
            if not len(broken):
                break
            # The row with the fewest variables leaves the fewest wrong choices.
            variables, rates = _entries(self._rows, broken[np.argmax(self._row_weights[broken])])
            helpful = variables[rates * steps[variables] < 0]
        return np.array(block)


def move_block(model: BlockModel, x: Floats, block: Indices, rng: np.random.Generator) -> None:
    """Redraw the block in each chain, shape (chains, n), in place, given its other variables."""
    first, last, stride = _cells(model, x[:, block], block, rng)
    rates, slack = _binding_rows(model, x, block, first, last)
    chain, is_own, energy = np.arange(len(x)), np.ones(len(x), bool), np.zeros(len(x))
    history = []
    for place, variable in enumerate(block):
        rows = np.flatnonzero(rates[place])
        low, high, rate = first[chain, place, None], last[chain, place, None], rates[place, rows]
        values = low + stride[place] * np.arange(int((high - low).max() / stride[place]) + 1)
        uses = rate * (values[..., None] - np.where(rate > 0, low, high)[:, None])
        stays_own = is_own[:, None] & (values == x[chain, variable, None])
        fits = (uses <= slack[:, None, rows]).all(axis=2) & (values <= high)
        children = np.nonzero(fits | stays_own)
        kept = _thinned(chain[children[0]], stays_own[children], rng)
        parent, choice = children[0][kept], children[1][kept]
        chain, is_own, slack = chain[parent], stays_own[parent, choice], slack[parent]
        slack[:, rows] -= uses[parent, choice]
        energy = energy[parent] + model.energy[variable] * (values - low)[parent, choice]
        history.append((parent, values[parent, choice]))
    order = np.lexsort((energy - rng.gumbel(size=len(chain)), chain))
    drawn = order[np.searchsorted(chain[order], np.arange(len(x)))]
    for variable, (parent, values) in zip(block[::-1], history[::-1], strict=True):
        x[:, variable], drawn = values[drawn], parent[drawn]


def _cells(
    model: BlockModel, values: Floats, block: Indices, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """The first and last value that each chain's variables may take, and the steps between."""
    lower, upper = model.lower[block], model.upper[block]
    longest = np.nan_to_num((upper - lower) // _CELL, posinf=_LONGEST_STRIDE).clip(1)
    # Variables share a stride where they can, so that they can make up for each other.
    stride = np.minimum(np.floor(longest.max() ** max(rng.uniform(-1, 1), 0)), longest)
    place = (values // stride + rng.integers(_CELL, size=len(block))) % _CELL
    is_narrow = upper - lower < _CELL
    below, above = np.where(is_narrow, _CELL, place), np.where(is_narrow, _CELL, _CELL - 1 - place)
    below = np.minimum(below, np.floor((values - lower) / stride))
    above = np.minimum(above, np.floor((upper - values) / stride))
    return values - stride * below, values + stride * above, stride


def _binding_rows(
    model: BlockModel, x: Floats, block: Indices, first: Floats, last: Floats
) -> tuple[Floats, Floats]:
    """The block's terms in the rows that it could break, and their slack with each at its least."""
    columns = model.columns[block]
    rows = np.unique(columns.indices)
    rates, own = columns[:, rows].toarray(), x[:, block]
    slack = model.limits[rows] - x @ model.columns[:, rows]
    slack += (own - first) @ rates.clip(0) + (own - last) @ rates.clip(None, 0)
    can_break = ((last - first) @ np.abs(rates) > slack).any(axis=0)
    return rates[:, can_break], np.ascontiguousarray(slack[:, can_break])


def _thinned(chain: Indices, is_own: np.ndarray, rng: np.random.Generator) -> Indices | slice:
    """Which partial solutions to keep. They are sorted by chain, and stay so."""
    if np.bincount(chain).max() <= _MOST_PARTIAL:
        return slice(None)
    order = np.argsort(chain + np.where(is_own, 0, rng.uniform(0.25, 0.75, len(chain))))
    return order[np.arange(len(chain)) - np.searchsorted(chain, chain) < _MOST_PARTIAL]


def _entries(matrix: sparse.csr_array, row: int) -> tuple[Indices, Floats]:
    span = slice(matrix.indptr[row], matrix.indptr[row + 1])
    return matrix.indices[span], matrix.data[span]
