"""Shows results and directions as text or as HTML. Names from users are always escaped."""

import html
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TypeVar

import numpy as np

T = TypeVar("T")

# A paragraph, or a table as rows of cells. Empty blocks are left out.
Block = str | Sequence[Sequence[str]]


class Tabulated:
    """A result that shows its `_blocks` at a prompt and in a notebook."""

    _PROMPT_ROWS, _NOTEBOOK_ROWS = 10, 20

    def _blocks(self, limit: int) -> list[Block]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self._blocks(self._PROMPT_ROWS))

    def _repr_html_(self) -> str:
        return as_html(self._blocks(self._NOTEBOOK_ROWS))


class IndexedByName:
    """A result whose `[]` takes a name, so Python must not take it for a sequence."""

    __iter__ = None

    def __getitem__(self, name: str) -> object:
        raise NotImplementedError

    def __contains__(self, name: str) -> bool:
        try:
            self[name]
        except KeyError:
            return False
        return True


def printable(text: str) -> str:
    """The text with its control characters spelled out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def as_text(blocks: Sequence[Block]) -> str:
    def render(block: Block) -> str:
        if isinstance(block, str):
            return printable(block)
        cells = [[printable(cell) for cell in row] for row in block]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)

    return "\n\n".join(render(block) for block in blocks if block)


def as_html(blocks: Sequence[Block]) -> str:
    def render(block: Block) -> str:
        if isinstance(block, str):
            return f"<p>{html.escape(block)}</p>"
        cell = '<td style="text-align: left">{}</td>'
        rows = ("".join(cell.format(html.escape(text)) for text in row) for row in block)
        return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"

    # The classes stop Jupyter from reading a $ in a name as mathematics.
    body = "".join(render(block) for block in blocks if block)
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def some_of(items: Sequence[T], describe: Callable[[T], str] = str) -> str:
    """The first five, and how many more there are."""
    listed = ", ".join(map(describe, items[:5]))
    return listed + f" and {len(items) - 5:,} more" * (len(items) > 5)


def some_names(names: Sequence[str], is_meant: np.ndarray) -> str:
    return some_of(np.flatnonzero(is_meant).tolist(), lambda i: names[i])


def leading_terms(names: tuple[str, ...], vector: np.ndarray) -> str:
    """The largest elements of a direction by name, such as `x +1, y -0.5`."""
    scaled = vector / np.abs(vector).max()
    order = [i for i in np.argsort(-np.abs(scaled), kind="stable") if abs(scaled[i]) > 1e-9]
    return some_of(order, lambda i: f"{names[i]} {scaled[i]:+.3g}")


def import_pandas() -> ModuleType:
    """pandas is optional, and slow to load."""
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas: install the `pandas` extra") from None
    return pandas
