"""Streams an SBML file through expat, and keeps only the elements that make the model."""

import dataclasses
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from xml.parsers import expat

from mc2jax.errors import InputError
from mc2jax.io.networks import require_room
from mc2jax.io.text import LineError, TextFile, located, parse_number, warn_at

MAX_DEPTH = 1000

_FBC = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/fbc/version(\d+)")


class Element(NamedTuple):
    """An element's file and line, and its attributes without their namespaces."""

    path: Path
    line: int
    tag: str
    attributes: dict[str, str]

    def fault(self, message: str) -> InputError:
        return located(self.path, self.line, message)

    def warn(self, message: str) -> None:
        warn_at(self.path, self.line, message)

    def text(self, name: str) -> str:
        value = self.attributes.get(name, "").strip()
        if not value:
            raise self.fault(f"<{self.tag}> has no {name}")
        return value

    def number(self, name: str, *, finite: bool = True) -> float:
        try:
            return parse_number(self.text(name), finite=finite)
        except LineError as error:
            raise self.fault(f"in the {name} of <{self.tag}>, {error}") from None

    def plain_id(self, name: str, prefix: str) -> str:
        """An id without its prefix, and with escapes such as `__45__` turned into characters."""

        def character(escape: re.Match[str]) -> str:
            if len(escape[1]) > 7 or int(escape[1]) > sys.maxunicode:
                raise self.fault(f"{escape[0][:40]} in an id stands for no character")
            return chr(int(escape[1]))

        return re.sub(r"__(\d+)__", character, self.text(name)).removeprefix(prefix)

    def is_set(self, name: str, *, default: bool = False) -> bool:
        value = self.attributes.get(name, "").strip().lower()
        return value in ("true", "1") if value else default


@dataclasses.dataclass
class Group:
    """A reaction, an objective or a constraint, with the terms inside it.

    Attributes:
        kinetic_law: A reaction's own parameters by id, where older COBRA files keep its bounds
            and its objective coefficient.
    """

    head: Element
    terms: list[Element] = dataclasses.field(default_factory=list)
    kinetic_law: dict[str, Element] = dataclasses.field(default_factory=dict)


class Document:
    """The elements of a file that bear on the model."""

    def __init__(self, path: Path) -> None:
        self.path, self.name, self.active_objective = path, "", ""
        self.fbc_version: int | None = None
        self.species: list[Element] = []
        self.parameters: dict[str, Element] = {}
        self.flux_bounds: list[Element] = []
        self.computed: dict[str, Element] = {}
        self.reactions: list[Group] = []
        self.objectives: list[Group] = []
        self.constraints: list[Group] = []
        self.dynamics: list[Element] = []
        self._is_level_2 = False
        self._open: list[str] = []
        self._terms = self._names = 0
        self._keepers = self._keepers_by_place()
        self._parser = expat.ParserCreate(namespace_separator=" ")
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = lambda _: self._open.pop()
        self._parser.StartNamespaceDeclHandler = self._note_namespace
        self._parser.StartDoctypeDeclHandler = self._refuse_doctype
        self._parse()
        self._require_flux_model()

    def constant(self, element: Element, attribute: str, *, finite: bool = False) -> float:
        """The value of the parameter that an attribute names."""
        name = element.text(attribute)
        parameter = self.parameters.get(name)
        if parameter is None or not parameter.is_set("constant", default=True):
            raise element.fault(f"its {attribute}, {name!r}, is not a constant parameter")
        self.require_stated(parameter)
        return parameter.number("value", finite=finite)

    def require_stated(self, element: Element) -> None:
        """Refuse an element whose value a formula overrides."""
        if (name := element.attributes.get("id", "")) in self.computed:
            fault = f"{name!r} is set by a formula, which is not supported. State its value"
            raise self.computed[name].fault(fault)

    def _parse(self) -> None:
        try:
            for block in TextFile(self.path).blocks():
                self._parser.Parse(block, False)
            self._parser.Parse("", True)
        except expat.ExpatError as error:
            fault = f"the XML is cut off or damaged: {expat.ErrorString(error.code)}"
            raise located(self.path, error.lineno, fault) from None

    def _keepers_by_place(self) -> dict[str, Callable[[Element], None]]:
        """What to do with an element, by the tags that lead to it from <model>."""

        def term_of(groups: list[Group]) -> Callable[[Element], None]:
            return lambda element: groups[-1].terms.append(element)

        def new(groups: list[Group]) -> Callable[[Element], None]:
            return lambda element: groups.append(Group(element))

        def by(name: str, elements: dict[str, Element]) -> Callable[[Element], None]:
            return lambda element: elements.update({element.text(name): element})

        reaction, objective = "listOfReactions/reaction", "listOfObjectives/objective"
        constraint = "listOfUserDefinedConstraints/userDefinedConstraint"
        component = "listOfUserDefinedConstraintComponents/userDefinedConstraintComponent"
        law = f"{reaction}/kineticLaw"
        return {
            "": self._note_model,
            "listOfSpecies/species": self.species.append,
            "listOfParameters/parameter": by("id", self.parameters),
            "listOfInitialAssignments/initialAssignment": by("symbol", self.computed),
            "listOfRules/assignmentRule": by("variable", self.computed),
            "listOfRules/rateRule": self.dynamics.append,
            "listOfRules/algebraicRule": self.dynamics.append,
            "listOfConstraints/constraint": self.dynamics.append,
            "listOfEvents/event": self.dynamics.append,
            "listOfFluxBounds/fluxBound": self.flux_bounds.append,
            reaction: new(self.reactions),
            f"{reaction}/listOfReactants/speciesReference": self._add_species_reference,
            f"{reaction}/listOfProducts/speciesReference": self._add_species_reference,
            f"{reaction}/listOfReactants/speciesReference/stoichiometryMath": self._refuse_formula,
            f"{reaction}/listOfProducts/speciesReference/stoichiometryMath": self._refuse_formula,
            f"{law}/listOfLocalParameters/localParameter": self._add_law_parameter,
            f"{law}/listOfParameters/parameter": self._add_law_parameter,
            "listOfObjectives": self._note_objectives,
            objective: new(self.objectives),
            f"{objective}/listOfFluxObjectives/fluxObjective": term_of(self.objectives),
            f"{objective}/listOfFluxes/fluxObjective": term_of(self.objectives),
            constraint: new(self.constraints),
            f"{constraint}/{component}": term_of(self.constraints),
            "listOfSubmodels/submodel": self._refuse_submodel,
        }

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        tag, line = name.rpartition(" ")[2], self._parser.CurrentLineNumber
        self._open.append(tag)
        depth = len(self._open)
        if depth == 1:
            self._note_root(tag, attributes)
        elif depth > MAX_DEPTH:
            raise located(self.path, line, f"elements are nested more than {MAX_DEPTH:,} deep")
        elif depth <= 7 and self._open[1] == "model":
            keep = self._keepers.get("/".join(self._open[2:]))
            if keep is not None:
                plain = {key.rpartition(" ")[2]: value for key, value in attributes.items()}
                keep(Element(self.path, line, tag, plain))
                self._terms += depth == 6
                self._names += tag in ("species", "reaction", "userDefinedConstraint")
                require_room(self.path, max(self._names, len(self.parameters)), self._terms)

    def _note_namespace(self, _prefix: str | None, uri: str | None) -> None:
        if found := _FBC.fullmatch(uri or ""):
            self.fbc_version = self.fbc_version or int(found[1])

    def _note_root(self, tag: str, attributes: dict[str, str]) -> None:
        if tag != "sbml":
            raise InputError(f"{self.path} is not SBML: its XML starts with <{tag[:40]}>")
        if attributes.get("level") == "1":
            raise InputError(f"{self.path} is SBML level 1; mc2jax reads levels 2 and 3")
        self._is_level_2 = attributes.get("level") == "2"

    def _require_flux_model(self) -> None:
        if self.fbc_version is None and not any(each.kinetic_law for each in self.reactions):
            raise InputError(
                f"{self.path} is not a flux balance model: it is SBML without the fbc package, and "
                "no kinetic law states a LOWER_BOUND or an UPPER_BOUND"
            )
        if self.fbc_version not in (None, 1, 2, 3):
            raise InputError(f"{self.path} has fbc version {self.fbc_version}; mc2jax reads 1 to 3")

    def _refuse_doctype(
        self, _name: str, system: str | None, _public: str | None, has_rules: int
    ) -> None:
        """Entities can be declared only there. They could fill the memory, or name other files."""
        if has_rules or system:
            fault = "a DOCTYPE that may declare XML entities is refused. SBML needs none"
            raise located(self.path, self._parser.CurrentLineNumber, fault)

    def _refuse_submodel(self, element: Element) -> None:
        raise element.fault("submodels (the comp package) are not supported. Flatten the model")

    def _refuse_formula(self, element: Element) -> None:
        raise element.fault("a stoichiometry set by a formula is not supported. State its value")

    def _note_model(self, element: Element) -> None:
        self.name = element.attributes.get("id", "")

    def _note_objectives(self, element: Element) -> None:
        self.active_objective = element.attributes.get("activeObjective", "").strip()

    def _add_species_reference(self, element: Element) -> None:
        if self._is_level_2:
            element.attributes.setdefault("stoichiometry", "1")
        self.reactions[-1].terms.append(element._replace(tag=self._open[-2]))

    def _add_law_parameter(self, element: Element) -> None:
        name = element.attributes.get("id", "")
        is_kept = name in ("LOWER_BOUND", "UPPER_BOUND", "OBJECTIVE_COEFFICIENT")
        if is_kept and "value" in element.attributes:
            self.reactions[-1].kinetic_law[name] = element
