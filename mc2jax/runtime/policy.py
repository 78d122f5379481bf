"""The device policy: every constant that chooses an algorithm or a size, for each kind of device.

*Work* is counted, never timed, so that a seed fixes every choice. Its one unit is a nanosecond of
one core of the x86 server on which the CPU's constants were measured. Sizes are plain counts.
"""

import dataclasses
import math
from typing import NamedTuple

from mc2jax.runtime.routines import Options, routine_options

SECOND = 1e9


@dataclasses.dataclass(frozen=True)
class SweepCosts:
    """The work in one sweep of one chain."""

    # Drawing one coordinate, by its conditional law.
    uniform_draw: float = 10.0
    linear_draw: float = 25.0
    quadratic_draw: float = 50.0
    # Updating an element of a tableau, and doing so in a sweep, which also divides by it.
    element: float = 0.25
    swept_element: float = 0.625
    # One leg of a billiard trajectory, for each wall and axis.
    straight_leg: float = 2.5
    harmonic_leg: float = 4.5
    # An entry of a mixed-integer move, and a call of a user's function for each coordinate.
    integer_entry: float = 2.5
    traced_function: float = 50.0
    untraced_function: float = 25_000.0


@dataclasses.dataclass(frozen=True)
class SparseSweepCosts:
    """The work of the sparse sweep for each chain, and the widths of its blocks of chains."""

    flat_direction: float = 2.25
    sloped_direction: float = 7.5
    # A nonzero that is read, and one that is also written.
    read: float = 0.1
    write: float = 0.1375
    # A kept draw: for each variable or row, and for each value that is diagnosed.
    checked_entry: float = 1.75
    diagnosed_value: float = 62.5
    # With fewer lanes the loops' own work shows, and more outgrow the cache.
    lane_counts: tuple[int, ...] = (8, 16, 32)
    # The share of a full block's time that is the loops' own, and that a narrower one pays too.
    overhead: float = 0.45

    def lanes_for(self, chains: int, cores: int) -> int:
        """The narrowest block that leaves no core more than one, or else the widest."""
        counts = self.lane_counts
        return next((lanes for lanes in counts if lanes * cores >= chains), counts[-1])

    def sweep_work(self, directions: int, reads: int, writes: int, *, is_sloped: bool) -> float:
        """One sweep in a full block."""
        direction = self.sloped_direction if is_sloped else self.flat_direction
        return direction * directions + self.read * reads + self.write * writes

    def draw_work(self, variables: int, rows: int, nonzeros: int) -> float:
        """Restoring and checking one draw in a full block."""
        return self.checked_entry * (variables + rows) + self.read * nonzeros

    def waste(self, chains: int) -> float:
        """The factor for narrow blocks and spare lanes, on two cores whatever the machine has."""
        lanes = self.lanes_for(chains, cores=2)
        block = self.overhead * self.lane_counts[-1] + (1 - self.overhead) * lanes
        return block * math.ceil(chains / lanes) / chains


@dataclasses.dataclass(frozen=True)
class SamplingPolicy:
    """How many chains sample, and for how long."""

    chains: int = 64
    # For a small target ESS on a large model. On two cores these end 1.8 times sooner.
    few_chains: int = 16
    least_variables_for_few_chains: float = 500
    # Whether a ladder's rungs go under one `vmap`, or take turns.
    vectorises_rungs: bool = False
    # Chunks of about this much work keep the clock and checkpoints responsive.
    chunk: float = SECOND
    # A pilot run is too long to repeat, and stops growing, at this much work.
    long_pilot: float = SECOND / 4
    most_pilot: float = 15 * SECOND
    # Automatic thinning stops at this much work in all.
    most_work: float = 250 * SECOND

    def draws_per_call(self, values_per_draw: int) -> int:
        """The most draws that an accelerator holds at once: up to 1,024, within 256 MiB."""
        return min(max(2**25 // values_per_draw, 1), 1024)

    def chains_for(self, values_per_chain: int) -> int:
        """The default chains: 64, or as many more as keep their draws within 1 GiB."""
        affordable = 2 ** int(math.log2(max(2**27 // values_per_chain, 1)))
        return max(64, min(self.chains, affordable))

    def chains_for_target(self, variables: int, target_ess: float) -> int | None:
        """Fewer chains than usual, if they would meet the target sooner.

        They warm up sooner, and split R-hat needs about 150 effective draws in each chain.
        """
        is_slow = variables >= self.least_variables_for_few_chains
        return self.few_chains if is_slow and target_ess <= 150 * self.few_chains else None


@dataclasses.dataclass(frozen=True)
class AnnealingPolicy:
    """How many chains anneal, and the work between two looks at them."""

    chains: int = 16
    chunk: float = 7.5e7
    # An accelerator's dense chunk has up to this many rounds, and lets κ grow at most this much.
    most_rounds: int = 1
    most_growth: float = math.inf
    integer_chunk: float = 7.5e7
    # The integer sweeps' particles that take the time of one.
    particles_at_once: int = 1
    # Compiling the annealer, and taking a model to its certificate for each tableau element.
    compilation: float = 3 * SECOND
    solved_element: float = 12_000.0


@dataclasses.dataclass(frozen=True)
class TreePolicy:
    """The work and the sizes of the branching tree."""

    # One call of a compiled program from the host, and compiling the tree for a new shape.
    call: float = 6e5
    compilation: float = 2.5 * SECOND
    # The most work for one call, for one child's pivots, and for one search's turn in `solve`.
    chunk: float = 5e7
    child: float = 2e8
    turn: float = 2.5e8
    # Tableaus that a device works on side by side, and the memory for them and for a frontier.
    lanes_per_device: int = 1
    # The most parents that one lane takes in one call.
    parents_per_lane: int = 256
    lane_bytes: float = 1e9
    frontier_bytes: float = 4e8


class BatchLayout(NamedTuple):
    """The items that a device has room for in one call, and how many of them share a `vmap`.

    With no `block` the device takes them in turn, in one routine.
    """

    slots: int
    block: int | None


@dataclasses.dataclass(frozen=True)
class BatchPolicy:
    """The most tableau elements, and the most programs, in one block and in one routine."""

    # A CPU's block stays in its cache.
    block_elements: int = 2**15
    block_items: int = 64
    blocks_per_call: int = 8
    routine_elements: int = 2**20
    routine_items: int = 512


@dataclasses.dataclass(frozen=True)
class ScenarioPolicy:
    """The sizes of a stochastic program's parts."""

    # The most tableau elements, and the most scenarios, in one call. A CPU takes them in turn.
    call_elements: int = 2**24
    call_scenarios: int = 256
    # The tableau elements up to which the tree suits a deterministic equivalent, and is quick.
    most_for_tree: int = 2_000_000
    quick_for_tree: int = 250_000


@dataclasses.dataclass(frozen=True)
class ProbabilityPolicy:
    """The work of `normal_probability`'s draws, the size of a batch of them, and when to stop."""

    # One truncated coordinate, and one element of a row in a matrix product.
    coordinate: float = 80.0
    product: float = 0.08
    # Rows times draws in one of NumPy's batches, and in a compiled one.
    batch_elements: int = 2**18
    compiled_elements: int = 2**18
    # How many times faster than NumPy a compiled batch is taken to be.
    speedup: float = 1.0
    # NumPy draws the first batches, so that a short job does not wait for compilation.
    work_before_compiling: float = 2 * SECOND
    # Work that nobody notices, and the most that a call without a time limit does.
    cheap_work: float = 4e7
    most_work: float = 120 * SECOND

    def draw_work(self, dimension: int, rows: int) -> float:
        return dimension * (self.coordinate + rows * self.product)

    def points_per_batch(self, rows: int, copies: int, *, is_compiled: bool = False) -> int:
        """Points of each copy of the sequence. A batch has from 16 to 1,024 of them on a CPU."""
        elements = self.compiled_elements if is_compiled else self.batch_elements
        return min(max(elements // (rows * copies), 16), elements // 256)


@dataclasses.dataclass(frozen=True)
class DevicePolicy:
    """All the constants of one kind of device. The defaults are a CPU's."""

    platform: str = "cpu"
    # Below this work between exchanges, splitting chains over devices costs more than it saves.
    least_sharded: float = 1.25e5
    # An accelerator is taken to update this many tableau elements as quickly as one.
    free_elements: int = 2**16
    sweep: SweepCosts = SweepCosts()
    sparse_sweep: SparseSweepCosts = SparseSweepCosts()
    sampling: SamplingPolicy = SamplingPolicy()
    annealing: AnnealingPolicy = AnnealingPolicy()
    tree: TreePolicy = TreePolicy()
    batch: BatchPolicy = BatchPolicy()
    scenarios: ScenarioPolicy = ScenarioPolicy()
    probability: ProbabilityPolicy = ProbabilityPolicy()

    @property
    def routine_options(self) -> Options | None:
        """The compiler's options for `as_one_routine`, or None if the device has no routines."""
        return routine_options(self.platform)

    @property
    def is_host(self) -> bool:
        """Whether the device's arrays are in the host's own memory, and so are free to read."""
        return self.platform == "cpu"

    def slots_for(self, items: int, elements: int, most: int) -> int:
        """The slots, up to `most`, that a device gets for items with tableaus of that size.

        A CPU skips empty slots, so one size serves it. An accelerator works on them all, and is
        sent them all. Its sizes are powers of 8, from as many as are free, up to 64.
        """
        if self.is_host:
            return most
        slots = 1
        while slots < items or 8 * slots <= min(self.free_elements // elements, 64):
            slots *= 8
        return min(slots, most)

    def batch_layout(
        self, rows: int, variables: int, is_quadratic: bool, items: int
    ) -> BatchLayout:
        """For that many programs of one shape on each device."""
        sizes, elements = self.batch, variables * (max(rows, 1) + variables * is_quadratic)
        # A routine cannot hold a Hessian's factorisations. XLA aborts on one with an empty array,
        # and a single row or column is quick anyway.
        if not is_quadratic and min(rows, variables) > 1 and self.routine_options:
            slots = min(max(sizes.routine_elements // elements, 2), sizes.routine_items)
            return BatchLayout(slots, None)
        most = min(max(sizes.block_elements // elements, 1), sizes.block_items)
        block = self.slots_for(items, elements, most)
        return BatchLayout(sizes.blocks_per_call * block, block)


def policy_for(platform: str) -> DevicePolicy:
    """No accelerator has been measured. It is taken to need thousands of chains and long chunks."""
    if platform == "cpu":
        return DevicePolicy()
    return DevicePolicy(
        platform,
        sampling=SamplingPolicy(
            chains=2048,
            least_variables_for_few_chains=math.inf,
            vectorises_rungs=True,
            chunk=100 * SECOND,
            long_pilot=25 * SECOND,
            most_pilot=1500 * SECOND,
            most_work=25_000 * SECOND,
        ),
        annealing=AnnealingPolicy(
            chains=1024, chunk=7.5 * SECOND, most_rounds=16, most_growth=256.0, particles_at_once=32
        ),
        tree=TreePolicy(lanes_per_device=256, parents_per_lane=4),
        batch=BatchPolicy(block_elements=2**24, block_items=2**13, blocks_per_call=1),
        scenarios=ScenarioPolicy(call_elements=2**25, call_scenarios=4096),
        probability=ProbabilityPolicy(compiled_elements=2**24, speedup=30.0),
    )
