"""A frozen sampler as JSON and named arrays, which is how a checkpoint holds it."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from scipy import sparse

from mc2jax.geometry.lift import Lift
from mc2jax.geometry.polytope import Basis, Polytope
from mc2jax.geometry.terms import Terms
from mc2jax.integer.sampling.block_gibbs import BlockModel
from mc2jax.integer.sampling.blocks import BlockSampler
from mc2jax.integer.sampling.completions import CompletionChains
from mc2jax.integer.sampling.patterns import PatternSampler
from mc2jax.kernels.billiard import Billiard
from mc2jax.kernels.gaussian import GaussianGibbs
from mc2jax.kernels.levels import LevelSet
from mc2jax.kernels.linear import LinearGibbs
from mc2jax.kernels.mixed import MixedGibbs, Triples
from mc2jax.kernels.moves import Blocks
from mc2jax.kernels.softening import SofteningLadder
from mc2jax.kernels.sparse_sweep import Energy, SparseSweep
from mc2jax.sampling.collecting import Sampler
from mc2jax.sampling.frozen import FrozenSampler, Remarks

# All that a checkpoint may build, under the names that it stores. Those names and the classes'
# fields are part of the format; the classes' own names are not.
_TYPES: dict[str, Any] = {
    "Plan": FrozenSampler,
    "PatternSampler": PatternSampler,
    "BlockSampler": BlockSampler,
    "BlockModel": BlockModel,
    "CompletionChains": CompletionChains,
    "Remarks": Remarks,
    "Lift": Lift,
    "Polytope": Polytope,
    "Basis": Basis,
    "LinearGibbs": LinearGibbs,
    "GaussianGibbs": GaussianGibbs,
    "LevelSet": LevelSet,
    "Billiard": Billiard,
    "SofteningLadder": SofteningLadder,
    "MixedGibbs": MixedGibbs,
    "Triples": Triples,
    "Blocks": Blocks,
    "LaneSweep": SparseSweep,
    "Energy": Energy,
    "Terms": Terms,
}
_STORED_NAMES = {kind: name for name, kind in _TYPES.items()}
# The format counts work in updates of a tableau's element, each of this many nanoseconds.
_STORED_WORK = 0.25


def encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """A JSON description of a sampler, whose arrays go into `arrays`."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) is tuple:
        return [encode(part, arrays) for part in value]
    if sparse.issparse(value):
        parts = [encode(part, arrays) for part in (value.data, value.indices, value.indptr)]
        return {"sparse": parts, "shape": [int(size) for size in value.shape]}
    if type(value) in _STORED_NAMES:
        fields = vars(value) if dataclasses.is_dataclass(value) else value._asdict()
        if "sweep_work" in fields:
            fields = fields | {"sweep_work": fields["sweep_work"] / _STORED_WORK}
        return {
            "type": _STORED_NAMES[type(value)],
            "fields": {k: encode(v, arrays) for k, v in fields.items()},
        }
    name = f"array{len(arrays)}"
    arrays[name] = np.asarray(value)
    return {"array": name}


def decode(node: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """The inverse of `encode`."""
    if isinstance(node, list):
        return tuple(decode(part, arrays) for part in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]]
    if "sparse" in node:
        return sparse.csr_array(
            tuple(decode(part, arrays) for part in node["sparse"]), tuple(node["shape"])
        )
    fields = {name: decode(part, arrays) for name, part in node["fields"].items()}
    if "sweep_work" in fields:
        fields["sweep_work"] = fields["sweep_work"] * _STORED_WORK
    # Version 1 kept the lift in two fields.
    if _TYPES[node["type"]] is FrozenSampler and "origin" in fields:
        fields["lift"] = Lift(fields.pop("origin"), fields["lift"])
    return _TYPES[node["type"]](**fields)


def require_sound(sampler: Sampler) -> None:
    """Raise `ValueError` for an index or a shape that would make the sampler read nonsense."""
    if isinstance(sampler, BlockSampler):
        sampler.require_sound()
        return
    if isinstance(sampler, PatternSampler):
        _require_sound_patterns(sampler)
        return
    sampler.lift.matrix.check_format(full_check=True)
    if sampler.lift.matrix.shape != (len(sampler.lift.origin), sampler.positions.shape[1]):
        raise ValueError("the positions do not fit the lift")
    if any(np.isnan(leaf).any() for leaf in jax.tree.leaves((sampler.kernel, sampler.positions))):
        raise ValueError("a number is NaN")
    kernel = (
        sampler.kernel.inner
        if isinstance(sampler.kernel, LevelSet | SofteningLadder)
        else sampler.kernel
    )
    if isinstance(kernel, SparseSweep):
        kernel.require_sound(sampler.positions.shape[1])
    if isinstance(kernel, LinearGibbs | GaussianGibbs):
        order = np.concatenate([part for part in kernel.basis[:2] if part is not None])
        if not np.array_equal(np.sort(order), np.arange(len(kernel.polytope.lower))):
            raise ValueError("the basis does not hold each entry once")
    if isinstance(kernel, MixedGibbs):
        size, entries = len(kernel.cost), len(kernel.lower)
        ranges = [(group.entries, entries) for group in kernel.groups]
        ranges += [(kernel.matrix.rows, entries - size), (kernel.matrix.columns, size)]
        ranges += [(kernel.hessian.rows, size), (kernel.hessian.columns, size)]
        if any(((indices < 0) | (indices >= end)).any() for indices, end in ranges):
            raise ValueError("an index is out of range")


def _require_sound_patterns(sampler: PatternSampler) -> None:
    shares, moving, set_of = sampler.shares, sampler.completions, sampler.set_of
    if len(shares) != len(sampler.points) or not np.isclose(np.abs(shares).sum(), 1):
        raise ValueError("the probabilities do not fit the patterns")
    if moving is None or set_of is None:
        return
    moving.lifts.check_format(full_check=True)
    _, sets, size = moving.positions.shape
    if moving.lifts.shape != (sets * size, sampler.points.shape[1]):
        raise ValueError("the positions do not fit the lifts")
    if len(set_of) != len(shares) or ((set_of < 0) | (set_of >= sets)).any():
        raise ValueError("an index is out of range")
