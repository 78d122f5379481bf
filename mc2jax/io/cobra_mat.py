"""Reads the struct that the COBRA Toolbox, RAVEN and COBRApy save in a MATLAB file."""

from pathlib import Path

import numpy as np
from scipy import sparse

from mc2jax.errors import InputError
from mc2jax.io.matlab import load_variables
from mc2jax.io.networks import Network, warn_about
from mc2jax.problem import Floats, Problem, Sense
from mc2jax.validation import as_vector

_Struct = dict[str, np.ndarray]
_REQUIRED = ("rxns", "mets", "S", "lb", "ub")


def read_cobra_mat(path: Path) -> Problem:
    """The model in a COBRA `.mat` file, as COBRApy reads it."""
    name, model = _find_model(path)
    try:
        reactions, metabolites = _texts(model, "rxns"), _texts(model, "mets")
        size = len(reactions)
        network = Network(
            name,
            reactions,
            metabolites,
            _stoichiometry(model["S"], (len(metabolites), size)),
            _numbers(model, "lb", size),
            _numbers(model, "ub", size),
            _numbers(model, "c", size) if "c" in model else np.zeros(size),
            _sense(model),
        )
        left_out = _left_out(model)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    problem = network.as_problem(path)
    if left_out:
        warn_about(path, f"these parts are left out, as in COBRApy: {'; '.join(left_out)}.")
    return problem


def _find_model(path: Path) -> tuple[str, _Struct]:
    """The first struct, by name, that has a model's fields."""
    variables = load_variables(path)
    models = {
        name: value
        for name, value in sorted(variables.items())
        if isinstance(value, np.ndarray) and value.size
        if set(_REQUIRED) <= set(value.dtype.names or ())
    }
    if not models:
        fields = ", ".join(_REQUIRED)
        raise InputError(f"{path} is not a COBRA model: it has no struct with the fields {fields}")
    name, structs = next(iter(models.items()))
    count = sum(each.size for each in models.values())
    if count > 1:
        warn_about(path, f"it holds {count} models. The first, {name!r}, is read, as in COBRApy.")
    return name, {field: structs.flat[0][field] for field in structs.dtype.names or ()}


def _texts(model: _Struct, field: str) -> list[str]:
    """A cell array of text, or the rows of a character array."""
    cells = [np.ravel(cell) for cell in np.ravel(model[field])]
    for number, cell in enumerate(cells, 1):
        if cell.size != 1 or cell.dtype.kind != "U" or not cell[0].strip():
            raise InputError(f"item {number} of {field} is not a piece of text")
    return [str(cell[0]).strip() for cell in cells]


def _checked(field: str, value: np.ndarray | sparse.csc_array) -> np.ndarray | sparse.csc_array:
    if value is None or value.dtype.kind not in "biuf" or value.ndim != 2:
        raise InputError(f"{field} is not a matrix of real numbers")
    if not isinstance(value, np.ndarray):
        is_outside = (value.indices < 0) | (value.indices >= value.shape[0])
        if is_outside.any() or (np.diff(value.indptr) < 0).any():
            raise InputError(f"{field} is damaged: its indices do not fit its shape")
    return value


def _numbers(model: _Struct, field: str, size: int) -> Floats:
    value = _checked(field, model[field])
    if value.shape not in ((size, 1), (1, size)):
        raise InputError(f"{field} has shape {value.shape}; expected {size} values")
    return as_vector(field, value, size)


def _stoichiometry(value: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    if _checked("S", value).shape != shape:
        raise InputError(f"S has shape {value.shape}, but mets and rxns make it {shape}")
    return sparse.csr_array(value, dtype=float)


def _sense(model: _Struct) -> Sense:
    if "osenseStr" in model:
        word = " ".join(_texts(model, "osenseStr")).lower()
        if not word.startswith(("min", "max")):
            raise InputError(f"osenseStr must be 'min' or 'max', not {word[:40]!r}")
        return "min" if word.startswith("min") else "max"
    osense = _numbers(model, "osense", 1)[0] if "osense" in model else -1
    if abs(osense) != 1:
        raise InputError(f"osense must be 1 to minimise or -1 to maximise, not {osense:g}")
    return "min" if osense == 1 else "max"


def _left_out(model: _Struct) -> list[str]:
    """The parts of a COBRA Toolbox model that would change it, and that COBRApy does not read."""

    def has_nonzeros(field: str) -> bool:
        if field not in model or 0 in np.shape(model[field]):
            return False
        value = _checked(field, model[field])
        return bool(np.any(value.data if sparse.issparse(value) else value))

    senses = "".join(_texts(model, "csense")) if np.size(model.get("csense", [])) else ""
    parts = {
        "the right-hand side b, which is not 0": has_nonzeros("b"),
        "the inequalities in csense": bool(set(senses.upper()) - {"E"}),
        "the coupling constraints in C": has_nonzeros("C"),
        "the extra variables in E and D": has_nonzeros("E") or has_nonzeros("D"),
    }
    return [part for part, is_there in parts.items() if is_there]
