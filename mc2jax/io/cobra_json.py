"""Reads the JSON that COBRApy, Escher and the BiGG database write for a metabolic model."""

import json
import math
from pathlib import Path

import numpy as np

from mc2jax.errors import InputError
from mc2jax.io.builder import Coefficients
from mc2jax.io.networks import (
    DEFAULT_FLUX_LIMIT,
    Limits,
    Network,
    limits_by_sense,
    warn_about,
    warn_of_parts_beyond_cobrapy,
)
from mc2jax.io.text import TextFile, located
from mc2jax.model.problem import Floats, Problem
from mc2jax.results.tables import some_names, some_of

_Record = dict[str, object]
_DEFAULTS = {"lower_bound": 0.0, "upper_bound": DEFAULT_FLUX_LIMIT, "objective_coefficient": 0.0}
# Keys outside the format, in which programs such as pyTFA keep more of their models.
_FOREIGN_KEYS = (
    *("constraints", "user_defined_constraints", "variables"),
    *("objective", "objective_direction", "objective_sense"),
)


def read_cobra_json(path: Path) -> Problem:
    """The model in a COBRA JSON file. The format knows only maximising."""
    model = _load(path)
    if not isinstance(model, dict) or not {"reactions", "metabolites"} <= model.keys():
        is_solution = isinstance(model, dict) and {"status", "objective"} <= model.keys()
        advice = ". It looks like a solution, which --start and read_solution take" * is_solution
        raise InputError(
            f"{path} is not a COBRA model: it has no lists of reactions and metabolites{advice}"
        )
    metabolite_ids, metabolites = _records(path, model, "metabolites")
    ids, reactions = _records(path, model, "reactions")
    lower, upper, cost = (
        _numbers(path, field, ids, [each.get(field, default) for each in reactions])
        for field, default in _DEFAULTS.items()
    )
    kinds = [_choice(path, each, "variable_kind", ("continuous", "integer")) for each in reactions]
    matrix = _stoichiometry(path, ids, reactions, metabolite_ids)
    name = model.get("id")
    problem = Network(
        name if isinstance(name, str) else "",
        ids,
        metabolite_ids,
        matrix.to_sparse((len(metabolite_ids), len(ids))),
        (lower, upper),
        _balance_limits(path, metabolite_ids, metabolites),
        cost,
        integrality=[kind == "integer" for kind in kinds],
    ).as_problem(path)
    for field in ("lower_bound", "upper_bound"):
        if lacking := [str(each["id"]) for each in reactions if field not in each]:
            taken = f"a missing {field} is taken as {_DEFAULTS[field]:g}, as in COBRApy"
            warn_about(path, f"{taken}: {some_of(lacking)}.")
    is_unbalanced = (problem.row_lower != 0) | (problem.row_upper != 0)
    unbalanced = some_names(metabolite_ids, is_unbalanced)
    integers = some_names(ids, problem.integrality)
    is_stated = {
        f"the _bound or _constraint_sense of {unbalanced}": bool(unbalanced),
        f"the variable_kind of {integers}": bool(integers),
    }
    warn_of_parts_beyond_cobrapy(path, is_stated)
    if foreign := [key for key in _FOREIGN_KEYS if model.get(key)]:
        warn_about(
            path,
            f"these keys are no part of COBRA JSON, and are left out: {', '.join(foreign)}. To "
            "keep them, load the file with the program that wrote it and use mc2jax.from_cobra.",
        )
    return problem


def _load(path: Path) -> object:
    def without_repeats(pairs: list[tuple[str, object]]) -> _Record:
        record: _Record = {}
        for key, value in pairs:
            if key in record and record[key] != value and isinstance(value, int | float):
                warn_about(path, f"{key[:40]!r} is stated twice. The later value is used.")
            record[key] = value
        return record

    text = "".join(TextFile(path).blocks())
    try:
        return json.loads(text, object_pairs_hook=without_repeats, parse_int=float)
    except json.JSONDecodeError as error:
        fault = f"the JSON is cut off or damaged at column {error.colno}: {error.msg}"
        raise located(path, error.lineno, fault) from None
    except RecursionError:
        raise InputError(f"{path} is not a COBRA model: its JSON is nested too deeply") from None


def _records(path: Path, model: _Record, kind: str) -> tuple[list[str], list[_Record]]:
    """The ids of a list's objects, and the objects."""
    records = model[kind]
    if not isinstance(records, list):
        raise InputError(f"{path} is not a COBRA model: its {kind} are not a list")
    for number, record in enumerate(records, 1):
        if not (isinstance(record, dict) and isinstance(record.get("id"), str) and record["id"]):
            raise InputError(f"{path}: item {number} of the {kind} has no text for its id")
    return [record["id"] for record in records], records


def _stoichiometry(
    path: Path, ids: list[str], reactions: list[_Record], metabolite_ids: list[str]
) -> Coefficients:
    rows, matrix = {name: row for row, name in enumerate(metabolite_ids)}, Coefficients()
    for column, (name, reaction) in enumerate(zip(ids, reactions, strict=True)):
        terms = reaction.get("metabolites", {})
        if not isinstance(terms, dict):
            raise InputError(f"{path}: {name!r} has no object of metabolites and coefficients")
        for metabolite, coefficient in terms.items():
            what = f"{metabolite!r} in {name!r}"
            if metabolite not in rows:
                raise InputError(f"{path}: {what} is not in the list of metabolites")
            value = _number(path, coefficient, f"the coefficient of {what}")
            matrix.add(rows[metabolite], column, value)
    return matrix


def _balance_limits(path: Path, ids: list[str], metabolites: list[_Record]) -> Limits:
    sides = _numbers(path, "_bound", ids, [each.get("_bound") or 0.0 for each in metabolites])
    senses = [_choice(path, each, "_constraint_sense", ("E", "L", "G")) for each in metabolites]
    return limits_by_sense(senses, sides, sides)


def _choice(path: Path, record: _Record, field: str, allowed: tuple[str, ...]) -> str:
    """One of the allowed words. The first is the default."""
    word = str(record.get(field) or "").strip() or allowed[0]
    if word not in allowed:
        what = f"the {field} of {record['id']!r}"
        raise InputError(f"{path}: {what} must be one of {', '.join(allowed)}, not {word[:40]!r}")
    return word


def _numbers(path: Path, field: str, ids: list[str], values: list[object]) -> Floats:
    pairs = zip(ids, values, strict=True)
    return np.array([_number(path, value, f"the {field} of {name!r}") for name, value in pairs])


def _number(path: Path, value: object, what: str) -> float:
    """COBRApy writes an infinite bound as the text "inf"."""
    try:
        number = float(value) if isinstance(value, float | str) else math.nan
    except ValueError:
        number = math.nan
    if math.isnan(number):
        raise InputError(f"{path}: {what} must be a number, not {json.dumps(value)[:40]}")
    return number
