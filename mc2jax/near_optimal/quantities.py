"""Turns the names, patterns and combinations of an `over` argument into rows of weights."""

import difflib
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mc2jax.errors import InputError
from mc2jax.io.builder import Coefficients
from mc2jax.model.problem import INTEGER, Problem
from mc2jax.model.validation import as_vector

Combination: TypeAlias = str | Iterable[str] | Mapping[str, float] | ArrayLike
Over: TypeAlias = str | Mapping[str, Combination] | Iterable[str | Mapping[str, Combination]]


class Quantities(NamedTuple):
    """k named linear combinations of the variables. `weights` has shape (k, n)."""

    names: tuple[str, ...]
    weights: sparse.csr_array


def asks_for_integers(problem: Problem, over: Over | None) -> bool:
    """Whether `over` is the word "integers" alone, and no variable has that name."""
    items = over if isinstance(over, list | tuple) else [over]
    is_word = len(items) == 1 and isinstance(items[0], str) and items[0] == "integers"
    return is_word and "integers" not in problem.names


def quantities_of(problem: Problem, over: Over | None) -> Quantities:
    """The quantities in the order asked for, each once. None asks for every variable."""
    if over is None:
        return Quantities(problem.names, sparse.eye_array(problem.num_variables, format="csr"))
    if asks_for_integers(problem, over):
        integers = np.flatnonzero(problem.integrality & INTEGER)
        if not len(integers):
            raise InputError('over="integers" needs a model with integers')
        names = tuple(problem.names[j] for j in integers)
        return Quantities(names, sparse.eye_array(problem.num_variables, format="csr")[integers])
    columns = {name: j for j, name in enumerate(problem.names)}
    chosen: dict[str, dict[int, float]] = {}
    is_single = isinstance(over, str | Mapping) or not isinstance(over, Iterable)
    for item in [over] if is_single else over:
        if isinstance(item, str):
            named = {problem.names[j]: {j: 1.0} for j in _matches(item, columns)}
        elif isinstance(item, Mapping):
            named = {str(name): _weights(str(name), terms, columns) for name, terms in item.items()}
        else:
            raise InputError(f"over takes names, patterns and dictionaries, not {item!r}")
        for name, weights in named.items():
            if chosen.setdefault(name, weights) != weights:
                raise InputError(f"over gives the name {name!r} to two different quantities")
    if not chosen:
        raise InputError("over is empty; leave it out for every variable")
    matrix = Coefficients()
    for row, weights in enumerate(chosen.values()):
        matrix.extend([row] * len(weights), list(weights), list(weights.values()))
    return Quantities(tuple(chosen), matrix.to_sparse((len(chosen), len(columns))))


def _weights(name: str, terms: Combination, columns: dict[str, int]) -> dict[int, float]:
    """One combination's weights by column."""
    label = f"over[{name!r}]"
    if hasattr(terms, "items"):  # a dictionary, or a pandas Series
        pairs = list(terms.items())
        values = as_vector(label, [value for _, value in pairs], len(pairs), finite=True)
        weights: dict[int, float] = {}
        for (pattern, _), value in zip(pairs, values, strict=True):
            for column in _matches(str(pattern), columns):
                weights[column] = weights.get(column, 0.0) + value
    else:
        items = [terms] if isinstance(terms, str) or not isinstance(terms, Iterable) else [*terms]
        patterns = [item for item in items if isinstance(item, str)]
        if len(patterns) == len(items):
            weights = {j: 1.0 for pattern in patterns for j in _matches(pattern, columns)}
        else:
            vector = as_vector(label, items, len(columns), finite=True)
            weights = {int(j): vector[j] for j in np.flatnonzero(vector)}
    if not any(weights.values()):
        raise InputError(f"{label} has no variable with a weight")
    return weights


def _matches(pattern: str, columns: dict[str, int]) -> list[int]:
    """The variable of that name, or else all that fit it. Brackets are common in names, so only
    `*` and `?` are special."""
    if pattern in columns:
        return [columns[pattern]]
    first, *rest = (re.escape(part).replace(r"\?", ".") for part in pattern.split("*"))
    # Taking each middle part at its first place keeps many stars from costing exponential time.
    middle = "".join(f"(?>.*?{part})" for part in rest[:-1])
    fits = re.compile(first + middle + (f".*{rest[-1]}" if rest else ""), re.DOTALL).fullmatch
    found = [column for name, column in columns.items() if fits(name)]
    if not found:
        near = difflib.get_close_matches(pattern, list(columns)[:100_000], n=3)
        advice = f"; did you mean {' or '.join(map(repr, near))}?" if near else ""
        raise InputError(f"no variable has the name or fits the pattern {pattern!r}{advice}")
    return found
