"""Reads the struct that the COBRA Toolbox, RAVEN and COBRApy save in a MATLAB file.

The Toolbox optimises `[c; evarc]' x + x' F x / 2`, where x is the fluxes and then any extra
variables. The rows `[S E; C D] x` are compared with `[b; d]` as `[csense; dsense]` says.
"""

import contextlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mc2jax.errors import InputError
from mc2jax.io.builder import size_fault
from mc2jax.io.matlab import load_variables
from mc2jax.io.matlab_structs import Struct
from mc2jax.io.networks import (
    DEFAULT_FLUX_LIMIT,
    Limits,
    Network,
    limits_by_sense,
    warn_about,
    warn_of_parts_beyond_cobrapy,
)
from mc2jax.model.problem import Floats, Problem, Sense

_REQUIRED = ("rxns", "mets", "S", "lb", "ub")
# Fields that may state more of the model. Those of the second line are matTFA's.
_OPTIONAL = (
    *("b", "dxdt", "A", "C", "d", "D", "E", "evarlb", "evarub", "evarc", "F", "vartype"),
    *("rhs", "constraintType", "var_lb", "var_ub", "vartypes"),
)


class _Rows(NamedTuple):
    """The balances and then the coupling constraints, in the fluxes alone."""

    ids: list[str]
    matrix: sparse.csr_array
    limits: Limits


def read_cobra_mat(path: Path) -> Problem:
    """The model in a COBRA `.mat` file, as the COBRA Toolbox or RAVEN would solve it."""
    name, model = _find_model(path)
    try:
        # A sparse matrix can state any number of rows in a few bytes.
        if fault := size_fault(max(max(model.shape(each)) for each in ("S", *_OPTIONAL)), 0):
            raise InputError(fault)
        network = _network(name, model)
        doubts = _doubts(model, network)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    problem = network.as_problem(path)
    balances = np.array(network.row_limits)[:, : len(network.metabolites)]
    is_stated = {
        "the right-hand side in b or dxdt": bool(balances[np.isfinite(balances)].any()),
        "the inequalities in csense or b": (balances[0] < balances[1]).any(),
        "the coupling constraints in C, D or A": bool(network.extra_rows),
        "the extra variables in E or D": bool(network.extra_variables),
        "the quadratic objective in F": problem.hessian is not None,
        "the integers in vartype": bool(problem.integrality.any()),
    }
    warn_of_parts_beyond_cobrapy(path, is_stated)
    for doubt in doubts:
        warn_about(path, doubt)
    return problem


def _find_model(path: Path) -> tuple[str, Struct]:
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
    return name, Struct(structs.flat[0])


def _network(name: str, model: Struct) -> Network:
    reactions, metabolites = _ids(model, "rxns"), _ids(model, "mets")
    if not reactions:
        raise InputError("the model has no reactions")
    num_fluxes = len(reactions)
    if _has_rows_in_a(model, num_fluxes):
        rows = _rows_in_a(model, metabolites, num_fluxes)
        metabolites = rows.ids[: model.shape("S")[0]]
    else:
        rows = _rows(model, metabolites, num_fluxes)
    columns = _extra_columns(model, len(metabolites), len(rows.ids) - len(metabolites))
    num_extra = columns.shape[1]

    def joined(field: str, default: float | None, extra_field: str, extra: float) -> Floats:
        tail = model.vector(extra_field, num_extra, extra) if num_extra else np.empty(0)
        return np.append(model.vector(field, num_fluxes, default), tail)

    lower = joined("lb", None, "evarlb", -DEFAULT_FLUX_LIMIT)
    upper = joined("ub", None, "evarub", DEFAULT_FLUX_LIMIT)
    kinds = np.full(len(lower), "C")
    with contextlib.suppress(InputError):  # It is no standard field, so a misfit is only warned of.
        kinds = model.letters("vartype", len(lower), "CIB")
    is_binary = kinds == "B"
    lower[is_binary], upper[is_binary] = lower[is_binary].clip(min=0), upper[is_binary].clip(max=1)
    return Network(
        name,
        reactions,
        metabolites,
        sparse.hstack([rows.matrix, columns], format="csr"),
        (lower, upper),
        rows.limits,
        joined("c", 0.0, "evarc", 0.0),
        _sense(model),
        hessian=_hessian(model, num_fluxes, len(lower)),
        integrality=kinds != "C",
        extra_variables=_extra_ids(model, "evars", num_extra),
        extra_rows=rows.ids[len(metabolites) :],
    )


def _ids(model: Struct, field: str) -> list[str]:
    ids = model.texts(field)
    if "" in ids:
        raise InputError(f"item {ids.index('') + 1} of {field} is not a piece of text")
    return ids


def _extra_ids(model: Struct, field: str, count: int) -> list[str]:
    """Ids that only label, so that a list of the wrong length is done without."""
    ids = model.texts(field)
    return ids if len(ids) == count else [""] * count


def _rows(model: Struct, metabolites: list[str], num_fluxes: int) -> _Rows:
    if metabolites and "S" not in model:
        raise InputError("S is empty")
    stoichiometry = model.matrix("S", (len(metabolites), num_fluxes))
    balances = _Rows(metabolites, stoichiometry, _balance_limits(model, len(metabolites)))
    has_limits = "d" in model or "dsense" in model
    count = max(model.shape("C")[0], model.shape("D")[0] * has_limits)
    if not count or not (has_limits or model.shape("C")[1] == num_fluxes):
        return balances
    sides = model.vector("d", count, 0.0)
    lower, upper = limits_by_sense(model.letters("dsense", count, "ELG"), sides, sides)
    return _Rows(
        metabolites + _extra_ids(model, "ctrs", count),
        sparse.vstack([stoichiometry, model.matrix("C", (count, num_fluxes))], format="csr"),
        (np.append(balances.limits[0], lower), np.append(balances.limits[1], upper)),
    )


def _has_rows_in_a(model: Struct, num_fluxes: int) -> bool:
    """Older community and whole-body models stack S and their coupling constraints in A."""
    count, width = model.shape("A")
    is_stacked = width == num_fluxes and count > model.shape("S")[0]
    return is_stacked and count in model.shape("b") and "C" not in model


def _rows_in_a(model: Struct, ids: list[str], num_fluxes: int) -> _Rows:
    count, num_balances = model.shape("A")[0], model.shape("S")[0]
    if not num_balances <= len(ids) <= count:
        raise InputError(f"mets has {len(ids):,} items, which fits neither S nor A")
    stoichiometry = model.matrix("S", (num_balances, num_fluxes))
    coupling = model.matrix("A", (count, num_fluxes))[num_balances:]
    matrix = sparse.vstack([stoichiometry, coupling], format="csr")
    return _Rows(ids + [""] * (count - len(ids)), matrix, _balance_limits(model, count))


def _balance_limits(model: Struct, count: int) -> Limits:
    field = "dxdt" if model.shape("dxdt") != (0, 0) else "b"
    if not model.has_nonzeros(field):  # Scripts that add metabolites often leave its length stale.
        lower = upper = np.zeros(count)
    elif model.shape(field) == (count, 2):  # RAVEN's lower and upper limits
        lower, upper = model.matrix(field, (count, 2)).toarray().T
    else:
        lower = upper = model.vector(field, count)
    return limits_by_sense(model.letters("csense", count, "ELG"), lower, upper)


def _extra_columns(model: Struct, num_balances: int, num_constraints: int) -> sparse.csr_array:
    """E above D. A field of either name that has no part in the model gives no columns."""
    has_bounds = "evarlb" in model or "evarub" in model
    widths = [
        model.shape(field)[1]
        for field, height in (("E", num_balances), ("D", num_constraints))
        if has_bounds or model.shape(field)[0] == height
    ]
    count = max([*widths, *model.shape("evarlb"), *model.shape("evarub")])
    if not count:
        return sparse.csr_array((num_balances + num_constraints, 0))
    above = model.matrix("E", (num_balances, count))
    if not num_constraints:
        return above
    return sparse.vstack([above, model.matrix("D", (num_constraints, count))], format="csr")


def _hessian(model: Struct, num_fluxes: int, size: int) -> sparse.csr_array | None:
    """F may cover the fluxes alone."""
    shape = model.shape("F")
    if shape not in ((num_fluxes, num_fluxes), (size, size)):
        return None
    hessian = model.matrix("F", (shape[0], shape[1]))
    hessian.resize((size, size))
    return hessian


def _sense(model: Struct) -> Sense:
    field = "osenseStr" if "osenseStr" in model else "osense"
    word = " ".join(model.texts(field)).strip().lower()
    if word or field == "osenseStr":
        if not word.startswith(("min", "max")):
            raise InputError(f"{field} must be 'min' or 'max', not {word[:40]!r}")
        return "min" if word.startswith("min") else "max"
    osense = model.vector("osense", 1, -1.0)[0]
    if abs(osense) != 1:
        raise InputError(f"osense must be 1 to minimise or -1 to maximise, not {osense:g}")
    return "min" if osense == 1 else "max"


def _doubts(model: Struct, network: Network) -> list[str]:
    """Warnings of what was left out or supplied. Call this once the model has been read."""
    doubts = []
    unused = [field for field in _OPTIONAL if model.is_passed_over(field)]
    shape = network.matrix.shape
    if "A" in unused and model.shape("A") == shape:
        is_copy = not (model.matrix("A", shape) != network.matrix).nnz
        unused = [field for field in unused if field != "A" or not is_copy]
    if unused:
        doubts.append(
            "these fields are left out, as they do not fit the rest of the model or another "
            f"takes their place: {', '.join(unused)}."
        )
    has_variables = bool(network.extra_variables)
    has_rows = bool(network.extra_rows) and not _has_rows_in_a(model, len(network.reactions))
    for field, default, is_needed in (
        ("d", 0, has_rows),
        ("dsense", "E", has_rows),
        ("evarlb", -DEFAULT_FLUX_LIMIT, has_variables),
        ("evarub", DEFAULT_FLUX_LIMIT, has_variables),
    ):
        if is_needed and field not in model:
            doubts.append(f"a missing {field} is taken as {default}, as in the COBRA Toolbox.")
    if model.has_nonzeros("unconstrained"):
        doubts.append(
            "the metabolites marked in unconstrained are balanced, as in RAVEN's solveLP, which "
            "closes their exchanges. RAVEN's simplifyModel removes them."
        )
    return doubts
