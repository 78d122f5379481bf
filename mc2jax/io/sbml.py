"""Reads SBML with the flux balance constraints package (fbc), or in COBRA's older form."""

import math
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy import sparse

from mc2jax.errors import InputError
from mc2jax.io.builder import Coefficients
from mc2jax.io.networks import DEFAULT_FLUX_LIMIT, Limits, Network, warn_of_parts_beyond_cobrapy
from mc2jax.io.sbml_document import Document, Element, Group
from mc2jax.io.text import is_number
from mc2jax.model.problem import Floats, Problem, Sense
from mc2jax.results.tables import some_of

_SENSES: dict[str, Sense] = {"maximize": "max", "minimize": "min"}
# The bounds that each operation of version 1 sets.
_BOUND_SIDES = {
    **dict.fromkeys(("greaterEqual", "greater"), ("lower",)),
    **dict.fromkeys(("lessEqual", "less"), ("upper",)),
    "equal": ("lower", "upper"),
}
_REPEATED = "a flux has several bounds on one side. All hold, though COBRApy keeps only one"
_IN_LAW = "a bound is read from the kinetic law, which COBRApy passes over in a file with fbc"
_OVERRULED = "a bound in the kinetic law differs from fbc's, and is left out"
_MISSING = (
    "a missing flux bound is no limit, except 0 below an irreversible reaction. COBRApy takes "
    f"±{DEFAULT_FLUX_LIMIT:g}"
)


def read_sbml(path: Path) -> Problem:
    """The flux balance model in an SBML file, with COBRApy's names and order."""
    return _Translation(Document(path)).problem()


class _Translation:
    """From a document's elements to a model.

    The variables are the exchanges that are added for boundary species, the reactions, and the
    parameters that user-defined constraints vary. The rows are the species and those constraints.
    """

    def __init__(self, document: Document) -> None:
        self._document = document
        self._metabolites = [each.plain_id("id", "M_") for each in document.species]
        self._rows = {name: i for i, name in enumerate(self._metabolites)}
        own = [each.head.plain_id("id", "R_") for each in document.reactions]
        self._open, taken = self._open_species(), set(own)
        # An unlimited exchange undoes a balance, and gives the variables that COBRApy has.
        self._exchanged = [name for name in self._open if f"EX_{name}" not in taken]
        self._fluxes = [f"EX_{name}" for name in self._exchanged] + own
        self._columns = {name: j for j, name in enumerate(self._fluxes)}
        self._varied = {name: j for j, name in enumerate(_varied(document), len(self._fluxes))}
        self._size = len(self._fluxes) + len(self._varied)

    def problem(self) -> Problem:
        document = self._document
        matrix = self._stoichiometry()
        row_limits = self._add_constraints(matrix)
        sense, cost, hessian = self._objective()
        lower, upper = np.full(self._size, -np.inf), np.full(self._size, np.inf)
        own = slice(len(self._exchanged), len(self._fluxes))
        lower[own], upper[own] = _flux_bounds(document)
        problem = Network(
            document.name,
            self._fluxes,
            self._metabolites,
            matrix.to_sparse((len(row_limits[0]), self._size)),
            (lower, upper),
            row_limits,
            cost,
            sense,
            hessian,
            extra_variables=list(self._varied),
            extra_rows=[each.head.attributes.get("id", "") for each in document.constraints],
        ).as_problem(document.path)
        is_stated = {
            "the user-defined constraints": bool(document.constraints),
            "the squares and products in the objective": problem.hessian is not None,
        }
        warn_of_parts_beyond_cobrapy(document.path, is_stated)
        if document.dynamics:
            tags = ", ".join(sorted({f"<{each.tag}>" for each in document.dynamics}))
            message = f"these elements are for simulation in time, and are left out: {tags}."
            document.dynamics[0].warn(message)
        return problem

    def _open_species(self) -> list[str]:
        """The boundary species that need not balance.

        One with an exchange of its own does balance, as that reaction's bounds would otherwise
        limit nothing.
        """
        document = self._document
        boundary = {
            name: species
            for name, species in zip(self._metabolites, document.species, strict=True)
            if species.is_set("boundaryCondition")
        }
        limited = {each.terms[0].plain_id("species", "M_") for each in _exchanges(document)}
        if balanced := [name for name in boundary if name in limited]:
            boundary[balanced[0]].warn(
                "a boundary species that has its own exchange reaction is balanced, so that the "
                "exchange's bounds hold. They do not in COBRApy, or by the letter of SBML: "
                f"{some_of(balanced)}."
            )
        if unlimited := [name for name in boundary if name not in limited]:
            boundary[unlimited[0]].warn(
                "a boundary species limits nothing here, while COBRApy holds its exchange within "
                f"±{DEFAULT_FLUX_LIMIT:g}: {some_of(unlimited)}."
            )
        return unlimited

    def _stoichiometry(self) -> Coefficients:
        matrix = Coefficients()
        for column, species in enumerate(self._exchanged):
            matrix.add(self._rows[species], column, -1.0)
        for column, reaction in enumerate(self._document.reactions, len(self._exchanged)):
            for term in reaction.terms:
                species = term.plain_id("species", "M_")
                if species not in self._rows:
                    raise term.fault(f"the species {species!r} is not in the list of species")
                self._document.require_stated(term)
                side = -1.0 if term.tag == "listOfReactants" else 1.0
                matrix.add(self._rows[species], column, side * term.number("stoichiometry"))
        return matrix

    def _add_constraints(self, matrix: Coefficients) -> Limits:
        """Put the user-defined constraints below the balances, and return the limits of all."""
        document = self._document
        lower, upper = np.zeros((2, len(self._metabolites) + len(document.constraints)))
        # Where a reaction has taken the name of a species' exchange, the row itself is open.
        free = [self._rows[name] for name in set(self._open) - set(self._exchanged)]
        lower[free], upper[free] = -np.inf, np.inf
        for row, constraint in enumerate(document.constraints, len(self._metabolites)):
            offset = 0.0
            for term in constraint.terms:
                if _is_quadratic(term, "variable2"):
                    raise term.fault("a quadratic user-defined constraint is not supported")
                coefficient, name = self._value(term, "coefficient"), term.text("variable")
                if name in self._varied:
                    matrix.add(row, self._varied[name], coefficient)
                elif name in document.parameters:
                    offset += coefficient * document.constant(term, "variable", finite=True)
                else:
                    matrix.add(row, self._column(term, "variable"), coefficient)
            lower[row] = self._value(constraint.head, "lowerBound") - offset
            upper[row] = self._value(constraint.head, "upperBound") - offset
        return lower, upper

    def _value(self, element: Element, attribute: str) -> float:
        """A parameter's value, or a number in place of its id, as drafts of version 3 had."""
        text, finite = element.text(attribute), attribute == "coefficient"
        if text not in self._document.parameters and is_number(text):
            return element.number(attribute, finite=finite)
        return self._document.constant(element, attribute, finite=finite)

    def _objective(self) -> tuple[Sense, Floats, sparse.csr_array | None]:
        if not self._document.objectives:
            return "max", self._cost_in_kinetic_laws(), None
        cost, hessian = np.zeros(self._size), Coefficients()
        objective = self._active_objective()
        if objective is None:
            return "max", cost, None
        for term in objective.terms:
            column, coefficient = self._column(term, "reaction"), term.number("coefficient")
            self._document.require_stated(term)
            if _is_quadratic(term, "reaction2"):
                second_factor = "reaction2" if "reaction2" in term.attributes else "reaction"
                hessian.add(column, self._column(term, second_factor), 2 * coefficient)
                continue
            if cost[column]:
                twice = f"{self._fluxes[column]!r} is in the objective twice"
                term.warn(f"{twice}. The terms add up; COBRApy keeps the last.")
            cost[column] += coefficient
        return _sense(objective.head), cost, hessian.to_sparse((self._size, self._size))

    def _cost_in_kinetic_laws(self) -> Floats:
        document, cost = self._document, np.zeros(self._size)
        for column, reaction in enumerate(document.reactions, len(self._exchanged)):
            if parameter := reaction.kinetic_law.get("OBJECTIVE_COEFFICIENT"):
                cost[column] = parameter.number("value")
        is_beyond = document.fbc_version is not None and bool(cost.any())
        warn_of_parts_beyond_cobrapy(document.path, {"the kinetic laws' objective": is_beyond})
        return cost

    def _active_objective(self) -> Group | None:
        objectives, active = self._document.objectives, self._document.active_objective
        if not active:
            message = "no objective is marked active, so none is used."
            objectives[0].head.warn(message)
            return None
        for objective in objectives:
            if objective.head.text("id") == active:
                return objective
        raise objectives[0].head.fault(f"the active objective, {active!r}, is not in the list")

    def _column(self, element: Element, attribute: str) -> int:
        name = element.plain_id(attribute, "R_")
        if name not in self._columns:
            raise element.fault(f"the reaction {name!r} is not in the list of reactions")
        return self._columns[name]


def _exchanges(document: Document) -> list[Group]:
    """The reactions of one species that are marked as exchanges, by their id or their SBO term."""
    return [
        each
        for each in document.reactions
        if len(each.terms) == 1
        if each.head.plain_id("id", "R_").startswith("EX_")
        or each.head.attributes.get("sboTerm") == "SBO:0000627"
    ]


def _varied(document: Document) -> list[str]:
    """The ids of the parameters that are variables of user-defined constraints."""
    used = {term.text("variable") for each in document.constraints for term in each.terms}
    varied = [
        name
        for name, parameter in document.parameters.items()
        if name in used and not parameter.is_set("constant", default=True)
    ]
    for name in varied:
        document.require_stated(document.parameters[name])
    return varied


def _is_quadratic(term: Element, second_factor: str) -> bool:
    kind = term.attributes.get("variableType", "linear")
    if kind not in ("linear", "quadratic"):
        raise term.fault(f"a variableType is linear or quadratic, not {kind[:40]!r}")
    return kind == "quadratic" or second_factor in term.attributes


def _sense(objective: Element) -> Sense:
    kind = objective.text("type")
    if kind not in _SENSES:
        raise objective.fault(f"an objective's type is maximize or minimize, not {kind[:40]!r}")
    return _SENSES[kind]


def _flux_bounds(document: Document) -> Limits:
    """The lower and upper bounds of the document's reactions."""
    listed = _listed_bounds(document)
    doubts: dict[str, dict[str, Element]] = defaultdict(dict)

    def stated_bound(reaction: Group, side: str) -> float | None:
        head, name = reaction.head, reaction.head.plain_id("id", "R_")
        values = set(listed.get((name, side), ()))
        if head.attributes.get(f"{side}FluxBound"):
            values.add(document.constant(head, f"{side}FluxBound"))
        law = reaction.kinetic_law.get(f"{side.upper()}_BOUND")
        if values:
            bound = max(values) if side == "lower" else min(values)
            if len(values) > 1:
                doubts[_REPEATED][name] = head
            if law is not None and _differs(law, bound):
                doubts[_OVERRULED][name] = head
            return bound
        if law is not None:
            if document.fbc_version is not None:
                doubts[_IN_LAW][name] = head
            return law.number("value", finite=False)
        if document.fbc_version != 1 or not listed:  # Otherwise COBRApy agrees.
            doubts[_MISSING][name] = head
        return None

    lower, upper = np.empty((2, len(document.reactions)))
    for j, reaction in enumerate(document.reactions):
        low, high = stated_bound(reaction, "lower"), stated_bound(reaction, "upper")
        upper[j] = math.inf if high is None else high
        is_reversible = reaction.head.is_set("reversible", default=True)
        lower[j] = (-math.inf if is_reversible else 0.0) if low is None else low
    for message, heads in doubts.items():
        next(iter(heads.values())).warn(f"{message}: {some_of(list(heads))}.")
    return lower, upper


def _differs(law: Element, bound: float) -> bool:
    """A value that is not used need not be a number."""
    try:
        return law.number("value", finite=False) != bound
    except InputError:
        return True


def _listed_bounds(document: Document) -> dict[tuple[str, str], list[float]]:
    """Version 1 lists its bounds apart from the reactions. These are by reaction and side."""
    names = {each.head.plain_id("id", "R_") for each in document.reactions}
    listed = defaultdict(list)
    for bound in document.flux_bounds:
        name, operation = bound.plain_id("reaction", "R_"), bound.text("operation")
        if name not in names:
            raise bound.fault(f"the reaction {name!r} is not in the list of reactions")
        if operation not in _BOUND_SIDES:
            raise bound.fault(f"{operation[:40]!r} is not an operation of a flux bound")
        document.require_stated(bound)
        for side in _BOUND_SIDES[operation]:
            listed[name, side].append(bound.number("value", finite=False))
    return listed
