"""A Sphinx extension that writes a page for each public module, from `__all__` and docstrings."""

import importlib
import inspect
import pkgutil
import re
from collections.abc import Iterator
from types import ModuleType

from manual_pages import write_page
from sphinx.application import Sphinx

import mc2jax


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _write_reference)
    app.connect("autodoc-skip-member", _is_bare_field)
    # It must come before napoleon, which adds markup of its own.
    app.connect("autodoc-process-docstring", _escape_formulas, priority=100)


def _public_modules(module: ModuleType) -> Iterator[ModuleType]:
    """The module, those that it exports, and the examples that export names of their own."""
    yield module
    inner = [getattr(module, name) for name in module.__all__]
    if module is mc2jax.examples:
        found = pkgutil.iter_modules(module.__path__, f"{module.__name__}.")
        inner += [importlib.import_module(example.name) for example in found]
    for value in inner:
        if inspect.ismodule(value) and hasattr(value, "__all__"):
            yield from _public_modules(value)


def _write_reference(app: Sphinx) -> None:
    for module in _public_modules(mc2jax):
        title = module.__name__
        values = {name: getattr(module, name) for name in sorted(module.__all__)}
        classes = [name for name, value in values.items() if inspect.isclass(value)]
        functions = [name for name in values if callable(values[name]) and name not in classes]
        if not functions and not classes:
            continue
        lines = [title, "=" * len(title), "", f".. automodule:: {title}", ""]
        lines += [".. autosummary::", "   :signatures: none", ""]
        lines += [f"   {name}" for name in functions + classes]
        lines += [f"\n.. autofunction:: {name}" for name in functions]
        lines += [f"\n.. autoclass:: {name}\n   :members:" for name in classes]
        write_page(app, f"{title}.rst", lines)


def _is_bare_field(app: Sphinx, what: str, name: str, value: object, *rest: object) -> bool | None:
    """A named tuple's fields are described under its Attributes."""
    return (inspect.getdoc(value) or "").startswith("Alias for field number") or None


def _escape_formulas(
    app: Sphinx, what: str, name: str, value: object, options: object, lines: list[str]
) -> None:
    """Keep the bars and stars of formulas from being read as markup, outside code and examples."""
    in_example = False
    for number, line in enumerate(lines):
        in_example = line.lstrip().startswith(">>>") or (in_example and bool(line.strip()))
        if not in_example:
            lines[number] = re.sub(r"`[^`]*`|^\s*\*+\w+(?=[:,])|[|*]", _escaped, line)


def _escaped(found: re.Match[str]) -> str:
    return "\\" + found[0] if len(found[0]) == 1 else found[0]
