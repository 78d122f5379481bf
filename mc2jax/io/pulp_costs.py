"""Tells whether PuLP negated the costs of an MPS file that it marked `*SENSE:Maximize`.

PuLP 4 does, and PuLP 3 does not. Their files differ only in the exponents: PuLP 3 writes
a sign and two digits, and PuLP 4 no plus sign and no leading zero. Both write `e-10` alike.
"""

import collections
import re
from pathlib import Path

from mc2jax.io.text import TextFile, warn_at
from mc2jax.model.problem import Floats

_NUMBER = re.compile(
    r"\s-?\d\.\d{12}[eE](?:(?P<three>\+\d+|-0\d+)|(?P<four>\d+|-\d)|(?P<either>-\d+))(?!\S)"
)
_ADVICE = "To leave no doubt, write an LP file, or pass with_objsense=True to writeMPS."


def intended_costs(path: Path, file: TextFile, line: int, cost: Floats) -> Floats:
    """The costs to maximise, where `line` holds the comment."""
    if not cost.any():
        return cost
    spelt = collections.Counter(
        number.lastgroup for block in file.blocks() for number in _NUMBER.finditer(block)
    )
    if spelt["four"] > spelt["three"]:
        reason = "the exponents are those of PuLP 4, which negates the costs of a maximum"
        warn_at(path, line, f"{reason}. Their signs are turned back. {_ADVICE}")
        return 0 - cost
    # Where another program spelt the numbers, only a negative cost hints at PuLP 4.
    if spelt["four"] or (not spelt["three"] and (spelt["either"] or cost.min() < 0)):
        doubt = "the file does not show whether PuLP 4 wrote it, and so negated the costs"
        warn_at(path, line, f"{doubt}. They are maximised as they stand. {_ADVICE}")
    return cost
