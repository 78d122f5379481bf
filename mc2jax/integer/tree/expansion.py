"""The host's side of the tree's compiled program: batches of nodes in, their children out."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

from mc2jax.geometry.lift import on_host
from mc2jax.integer.nodes import program
from mc2jax.integer.nodes.branching import PseudoCosts, Split
from mc2jax.integer.nodes.model import Domain
from mc2jax.integer.presolve.tightening import Presolved
from mc2jax.integer.tree.packing import Shape, pack
from mc2jax.model.problem import Floats, Indices, Mask
from mc2jax.runtime.context import RunContext
from mc2jax.stopping import stop_if_asked

# A lane's memory for each element of its tableau, and a node's besides its domain.
_BYTES_PER_ELEMENT, _BYTES_PER_NODE = 32, 48
_BLOCK_VALUES = 2**14


class Frontier(NamedTuple):
    """k nodes in the tree's order, on the host and in the model's own units of energy.

    Attributes:
        lower, upper: Their domains, for the integers only, shape (k, integers).
        variable, at, fraction: The `Split` chosen for each.
        bound: No solution in the node has less energy.
        shortfall, num_fractional: As in `program.Children`.
        log_weight: The logarithm of one over the chance that the node was kept so far.
    """

    lower: Floats
    upper: Floats
    variable: np.ndarray
    at: Floats
    fraction: Floats
    bound: Floats
    shortfall: Floats
    num_fractional: np.ndarray
    log_weight: Floats

    @classmethod
    def joined(cls, parts: Sequence["Frontier"]) -> "Frontier":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def only(self, kept: Mask | Indices | slice) -> "Frontier":
        return Frontier(*(np.asarray(part)[kept] for part in self))


class Expansion(NamedTuple):
    """The children that may hold a solution, and their points in the presolved variables."""

    children: Frontier
    z: Floats
    is_solved: Mask
    is_whole: Mask
    is_leaf: Mask


class Expander:
    """A presolved model on the devices, padded to `shape`, with the lanes that work on it.

    A CPU has a lane for each device. An accelerator has as many as the nodes at hand call for.

    Args:
        record: What `pseudo_costs` gave for another form of the same model.

    Attributes:
        work: What has been spent, as `DevicePolicy` counts work.
    """

    def __init__(
        self, model: Presolved, shape: Shape, run: RunContext, record: Floats | None = None
    ) -> None:
        self.model, self.shape, self._num_integers = model, shape, int(model.whole.sum())
        self._costs, self._program = run.policy.tree, program.compiled_expand(run.policy.platform)
        self._packed = pack(model, shape, run.seed)
        self._arrays = jax.device_put(self._packed.arrays)
        devices = len(run.devices) if jax.process_count() == 1 else jax.device_count()
        fitting = self._costs.lane_bytes / (_BYTES_PER_ELEMENT * shape.rows * shape.variables)
        self._lanes_per_device = int(np.clip(fitting, 1, self._costs.lanes_per_device))
        self._policy, self._num_devices, self._mesh = run.policy, devices, run.mesh_for(devices)
        self._record = np.zeros((3, 2, len(model.origin))) if record is None else record
        known = np.zeros((3, 2, shape.variables))
        known[..., : len(model.kept)] = self._record[..., model.kept]
        known[0] /= self._packed.energy_unit
        self._pooled = PseudoCosts._make(known.reshape(3, -1))
        self.lanes = program.new_lanes(self._arrays, devices, self._mesh, self._pooled)
        # The parents that one lane takes in one call.
        self._block = int(
            np.clip(_BLOCK_VALUES // shape.variables, 4, self._costs.parents_per_lane)
        )
        self._parent_work, self._busy_lanes = self._costs.chunk, devices
        self.work = 8 * self._costs.call + 4.0 * shape.rows * shape.variables
        extent = np.abs(np.append(model.least[model.whole], model.most[model.whole])).max(initial=0)
        self._storage = np.dtype(np.int8 if extent < 127 else float)

    @property
    def largest_size(self) -> int:
        """The most nodes whose children fit, twice over, in the memory for a frontier."""
        node_bytes = 2 * self._num_integers * self._storage.itemsize + _BYTES_PER_NODE
        return int(self._costs.frontier_bytes / (4 * node_bytes))

    @property
    def batch_size(self) -> int:
        """How many nodes `expand` should get, so that it soon returns."""
        return self._num_devices * self._lanes_per_device * self._parents_per_lane

    @property
    def _parents_per_lane(self) -> int:
        return int(np.clip(self._costs.chunk / self._parent_work, 1, self._block))

    @property
    def _num_lanes(self) -> int:
        return len(self.lanes.relaxation.paid_at)

    def root(self) -> Frontier:
        """The whole model as one node, whose only child is itself."""
        lower, upper = (
            part[None, : self._num_integers].astype(self._storage)
            for part in (self.model.least, self.model.most)
        )
        padding, zero = np.array([self.shape.variables - 1], np.int32), np.zeros(1)
        return Frontier(lower, upper, padding, zero, zero, zero - np.inf, zero, 0 * padding, zero)

    def relax(self, cutoff: float) -> Expansion:
        """Pivot every lane towards the whole model's relaxation. Call again until it is solved."""
        if self._lanes_per_device == 1:
            return self.expand(Frontier.joined([self.root()] * self._num_lanes), cutoff)
        root = self.expand(self.root(), cutoff)
        self._copy_lanes(np.zeros(self._num_lanes, int))
        return root

    def expand(self, parents: Frontier, cutoff: float) -> Expansion:
        """Split up to `batch_size` nodes, and bound their children."""
        stop_if_asked()
        model, unit, energy_unit = self.model, self._packed.unit, self._packed.energy_unit
        size, count, integers = len(unit), len(parents.bound), self._num_integers
        self._fit_lanes(count)
        counts = (count + np.arange(self._num_lanes, dtype=np.int32)[::-1]) // self._num_lanes
        is_used = np.arange(self._block) < counts[:, None]

        def placed(values: np.ndarray) -> jax.Array:
            slots = np.zeros(is_used.shape, values.dtype)
            slots[is_used] = values
            return on_host(slots)

        def limits(of_integers: Floats, of_all: Floats) -> jax.Array:
            slots = np.zeros((*is_used.shape, self.shape.variables))
            slots[is_used, :integers] = of_integers
            slots[is_used, integers:size] = (of_all / unit)[integers:]
            return on_host(slots)

        nodes = program.Nodes(
            Domain(limits(parents.lower, model.least), limits(parents.upper, model.most)),
            Split(placed(parents.variable), placed(parents.at), placed(parents.fraction)),
            placed((parents.bound - model.constant) / energy_unit),
        )
        cutoff, most_work = np.array([(cutoff - model.constant) / energy_unit, self._costs.child])
        self.lanes, on_device = self._program(
            self._arrays, self.lanes, nodes, counts, cutoff, most_work, self._mesh
        )
        children = jax.tree.map(np.asarray, on_device)
        work = float(children.work.sum())
        self._busy_lanes = max(min(count, self._num_lanes), self._num_devices)
        self.work += work / self._busy_lanes + self._costs.call
        self._parent_work = work / count + 1

        is_child, is_alive = np.repeat(is_used, 2, axis=1), children.nodes.bound < np.inf
        alive = jax.tree.map(lambda part: part[is_alive], children)
        domain, split, bound = alive.nodes
        frontier = Frontier(
            domain.lower[:, :integers].astype(self._storage),
            domain.upper[:, :integers].astype(self._storage),
            split.variable,
            split.at,
            split.fraction,
            bound * energy_unit + model.constant,
            alive.shortfall * energy_unit,
            alive.num_fractional,
            np.repeat(parents.log_weight, 2)[is_alive[is_child]],
        )
        z = alive.x[:, :size] * unit
        return Expansion(frontier, z, alive.is_solved, alive.num_fractional == 0, alive.is_leaf)

    def reduced_costs(self) -> Floats:
        """The variables' reduced costs after `relax`."""
        vertex, unit = self.lanes.relaxation.vertex, self._packed.unit
        by_place = np.append(_of_first_lane(vertex.reduced), np.zeros(self.shape.rows))
        return by_place[_of_first_lane(vertex.place)[: len(unit)]] * self._packed.energy_unit / unit

    def row_mixes(self, variables: Indices) -> sparse.csr_array:
        """After `relax`, the mix of rows that solves for each of these that is basic."""
        vertex, row_unit = self.lanes.relaxation.vertex, self._packed.row_unit
        basic = _of_first_lane(vertex.place)[variables] - self.shape.variables
        rows = _of_first_lane(vertex.nonbasic) - self.shape.variables
        is_row = (rows >= 0) & (rows < len(row_unit))
        rates = _of_first_lane(vertex.tableau)[basic[basic >= 0]][:, is_row]
        mixes = np.zeros((len(rates), len(row_unit)))
        mixes[:, rows[is_row]] = np.where(np.abs(rates) > 1e-11, rates, 0)
        return sparse.csr_array(mixes / row_unit)

    def pseudo_costs(self) -> Floats:
        """The record of splits, down and up, by the original's variables: shape (3, 2, n)."""
        learnt = [_of_first_lane(part) for part in self.lanes.record]
        known = np.reshape(learnt, (3, 2, -1))[..., : len(self.model.kept)]
        record = self._record.copy()
        record[..., self.model.kept] = known
        record[0][..., self.model.kept] *= self._packed.energy_unit
        return record

    def _fit_lanes(self, parents: int) -> None:
        """Have the lanes for that many parents. Each copies one that was near it in the tree."""
        wanted = -(-parents // (self._parents_per_lane * self._num_devices))
        elements = self.shape.rows * self.shape.variables
        count = self._num_devices * self._policy.slots_for(wanted, elements, self._lanes_per_device)
        if count != self._num_lanes:
            self._copy_lanes(np.arange(count) * self._busy_lanes // count)

    def _copy_lanes(self, sources: Indices) -> None:
        self.lanes, self._pooled = program.copied_lanes(
            self.lanes, self._pooled, sources, self._mesh
        )


def _of_first_lane(part: jax.Array) -> np.ndarray:
    """The other lanes stay on the device. A lone one is read as it is, which compiles nothing."""
    own = part.addressable_data(0)
    return np.asarray(own if len(own) == 1 else own[:1])[0]
