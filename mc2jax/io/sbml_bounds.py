"""Gathers the bounds of an SBML model's fluxes, from each of the places that may state them."""

import math
from collections import defaultdict

import numpy as np

from mc2jax.io.networks import DEFAULT_FLUX_LIMIT, Limits
from mc2jax.io.sbml_document import Document, Element, Fault, Group
from mc2jax.results.tables import some_of

# The bounds that each operation of version 1 sets.
_SIDES = {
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


def flux_bounds(document: Document) -> Limits:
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
        document.warn(next(iter(heads.values())), f"{message}: {some_of(list(heads))}.")
    return lower, upper


def _differs(law: Element, bound: float) -> bool:
    """A value that is not used need not be a number."""
    try:
        return law.number("value", finite=False) != bound
    except Fault:
        return True


def _listed_bounds(document: Document) -> dict[tuple[str, str], list[float]]:
    """Version 1 lists its bounds apart from the reactions. These are by reaction and side."""
    names = {each.head.plain_id("id", "R_") for each in document.reactions}
    listed = defaultdict(list)
    for bound in document.flux_bounds:
        name, operation = bound.plain_id("reaction", "R_"), bound.text("operation")
        if name not in names:
            raise Fault(bound, f"the reaction {name!r} is not in the list of reactions")
        if operation not in _SIDES:
            raise Fault(bound, f"{operation[:40]!r} is not an operation of a flux bound")
        document.require_stated(bound)
        for side in _SIDES[operation]:
            listed[name, side].append(bound.number("value", finite=False))
    return listed
