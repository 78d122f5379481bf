"""The words of the LP format, and how to tell a keyword from a variable of the same name."""

import re
from collections.abc import Container

from mc2jax.io.text import LineError

LISTS = ("general", "binary", "semi")
_KEYWORDS = {
    "min": r"minimi[sz]e|minimum|min",
    "max": r"maximi[sz]e|maximum|max",
    "rows": r"subject\s+to(?:\s*:)?|such\s+that|s\.t\.|st\.?|lazy\s+constraints",
    "cuts": r"user\s+cuts",
    "refused": r"sos[12]?|general\s+constraints|gencons|pwlobj",
    "bounds": r"bounds?",
    "general": r"generals?|gen|integers?|int",
    "binary": r"binary|binaries|bin",
    "semi": r"semi-continuous|semi[ ]continuous|semis?",
    "end": r"end",
}
_ANY_KEYWORD = "|".join(f"(?P<{kind}>{words})" for kind, words in _KEYWORDS.items())
# Only the start of a line can hold a keyword. The look-ahead rejects most names at once.
KEYWORD = re.compile(
    rf"(?:[^\S\n]*+\n)++(?P<indent>[^\S\n]*+)(?=[mslugpbie][a-z.])(?:{_ANY_KEYWORD})(?!\S)", re.I
)

UNSIGNED = r"(?>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)"
RELATION = r"(?><=|=<|>=|=>|==|[<>=])"
LIMIT = rf"(?:[+-]\s*+)*+(?:{UNSIGNED}|(?i:infinity|inf|nan)(?!\w))"
_LETTER = r"[^\s+\-<>=:\[\]*^−≤≥]"
_SPACED_LETTER = r"[^\s+\-<>=:\[\]]"
_INDICES = rf"(?:\[[^\s\[\]]*+\]{_LETTER}*+)*+"

_PULP_TITLE = re.compile(r"\\\* \S* \*\\\n(?:Minimize|Maximize)\n")
_AS_SUBJECT = re.compile(r"[^\S\n]*+[:<>=]")
_FREE = re.compile(r"[^\S\n]++free(?!\S)", re.I)
_SIGN_ON_LINE = re.compile(r"[^\S\n]*+[+-]")
_SIGN = re.compile(r"\s*+[+-]")
_LEADING_LIMIT = re.compile(rf"\s*+{LIMIT}\s*+{RELATION}")
_STATEMENT = re.compile(r"\s*+[^\n:<>=]*+[:<>=]")
_NOTHING = re.compile(r"\s*+\Z")
_NEXT_INDENT = re.compile(r"[^\n]*+(?:[^\S\n]*+\n)++([^\S\n]*+)")
_ROWS_HEADER = re.compile(rf"\n[^\S\n]*+(?:{_KEYWORDS['rows']})[^\S\n]*+\n", re.I)


class Dialect:
    """The patterns that hold a name.

    PuLP and HiGHS write a name as it is, but always with spaces around it, so in their files `2x`
    is one name. A file's first line tells who wrote it.
    """

    def __init__(self, opening: str = "") -> None:
        self.is_highs = opening.startswith("\\ File written by HiGHS")
        self.is_spaced = self.is_highs or bool(_PULP_TITLE.match(opening))
        name, number = rf"(?![\d.,/]){_LETTER}++{_INDICES}", UNSIGNED
        if self.is_spaced:
            number = rf"{UNSIGNED}(?!{_SPACED_LETTER})"
            name = rf"(?!{number}){_SPACED_LETTER}++{_INDICES}"
        self.name = re.compile(rf"\s*+({name})")
        self.term = re.compile(
            rf"\s*+([+-](?:\s*+[+-])*+|)\s*+(?:({number})(?:\s*+\*(?=\s|{name}))?+)?+"
            rf"(?:\s*+({name}))?"
        )
        # The common case: one sign, and a name on the same line as its coefficient.
        self.plain_term = re.compile(rf"\s*+([+-]) ?+({number}|) ?+(?!\*)({name})")
        self.bound = re.compile(
            rf"\s*+(?:({LIMIT})\s*+({RELATION})\s*+)?({name})"
            rf"(?:\s*+({RELATION})\s*+({LIMIT})(?!\S)|(?(1)|\s++((?i:free))(?!\S)))"
        )


def kind_of(keyword: re.Match[str]) -> str:
    return str(keyword.lastgroup)


def word_of(keyword: re.Match[str]) -> str:
    return keyword[kind_of(keyword)]


def is_name_in_objective(keyword: re.Match[str]) -> bool:
    """Whether the keyword is a variable, where the objective could also have ended."""
    text, end = keyword.string, keyword.end()
    if len(word_of(keyword).split()) > 1:
        return False
    if kind_of(keyword) == "rows":
        return bool(_SIGN_ON_LINE.match(text, end) and _ROWS_HEADER.search(text, end))
    if kind_of(keyword) in ("min", "max"):
        return True
    if following := KEYWORD.match(text, end):
        return kind_of(following) == "rows"
    return bool(_SIGN.match(text, end) and not _LEADING_LIMIT.match(text, end))


def is_name_in_statement(keyword: re.Match[str], section: str, columns: Container[str]) -> bool:
    """Whether the keyword starts a row or a bound, and not a section."""
    text, end, word = keyword.string, keyword.end(), word_of(keyword)
    if len(word.split()) > 1:
        return False
    if kind_of(keyword) in ("min", "max") or _AS_SUBJECT.match(text, end):
        return True
    if section == "bounds":
        return bool(_FREE.match(text, end)) and (word in columns or "free" not in columns)
    is_bound = kind_of(keyword) == "bounds" and _LEADING_LIMIT.match(text, end)
    return bool(_SIGN_ON_LINE.match(text, end)) and not is_bound


def is_name_in_list(
    keyword: re.Match[str], header: re.Match[str], columns: Container[str]
) -> bool | None:
    """Whether the keyword is one of the variables listed under `header`.

    None means that it probably is: the list is laid out as PuLP's are, with no indentation.
    """
    text, end, kind, word = keyword.string, keyword.end(), kind_of(keyword), word_of(keyword)
    if kind in ("min", "max"):
        return True
    if word not in columns:
        return False
    if kind == "end":
        return not _NOTHING.match(text, end)
    if kind not in LISTS:
        return not _STATEMENT.match(text, end)
    indent = len(keyword["indent"])
    if indent > len(header["indent"]):
        return True
    above = text[text.rfind("\n", 0, keyword.start()) + 1 : keyword.start()]
    below = _NEXT_INDENT.match(text, end)
    if len(above) - len(above.lstrip()) > indent or (below and len(below[1]) > indent):
        return False
    if kind == kind_of(header):
        return True
    if word_of(header) in ("Generals", "Binaries") and word != "Binaries":
        return None
    raise LineError(
        f"{word!r} could be the variable or start a section. Indent the lists of variables"
    )
