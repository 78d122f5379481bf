"""Every public name has a Google-style docstring that stands alone."""

import dataclasses
import doctest
import enum
import functools
import importlib
import importlib.util
import inspect
import re

import pytest

from tests.released.interface import MODULES

PROPERTIES = (property, functools.cached_property)


def public_names():
    """Each public function, class, method and property, with the class that it belongs to."""
    modules = {f"mc2jax{suffix}" for suffix in (*MODULES, ".scipy")}
    found = {}
    for module in map(importlib.import_module, sorted(filter(importlib.util.find_spec, modules))):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if callable(value) and getattr(value, "__module__", "").startswith("mc2jax"):
                found.setdefault(value, pytest.param(value, None, id=path))
            if inspect.isclass(value):
                for label, member in members(value):
                    found.setdefault(member, pytest.param(member, value, id=f"{path}.{label}"))
    return list(found.values())


def members(kind):
    for name, raw in vars(kind).items():
        is_method = inspect.isfunction(raw) or isinstance(raw, classmethod | staticmethod)
        if not name.startswith("_") and (is_method or isinstance(raw, PROPERTIES)):
            yield name, getattr(kind, name)


def section(text, title):
    """The indented lines under a heading."""
    found = re.search(rf"^{title}:\n((?: +.*\n|\n)*)", text + "\n", re.MULTILINE)
    return found[1] if found else ""


def described(text):
    """The names that have an entry under Args or Attributes. One entry may serve several."""
    entries = section(text, "Args") + section(text, "Attributes")
    heads = re.findall(r"^ {4}([\w*][\w*, ]*):\s+\S", entries, re.MULTILINE)
    return {name.strip("* ") for head in heads for name in head.split(",")}


def inputs(value):
    """A function's parameters, or a class's fields."""
    if isinstance(value, PROPERTIES):
        return []
    if isinstance(value, enum.EnumType):
        return list(value.__members__)
    if inspect.isclass(value) and issubclass(value, Exception):
        return []
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
    else:
        names = inspect.signature(value).parameters
    return [name for name in names if name != "self" and not name.startswith("_")]


def returns_something(value):
    if inspect.isclass(value) or isinstance(value, PROPERTIES):
        return False
    return inspect.signature(value).return_annotation not in (None, "None")


def has_example(text):
    examples = doctest.DocTestParser().get_examples(section(text, "Examples?"))
    return any(not example.options.get(doctest.SKIP) for example in examples)


def faults(value, owner=None):
    """What a docstring lacks. The example of a class also serves for its members."""
    text = inspect.getdoc(value) or ""
    found = [f"an entry for {name}" for name in inputs(value) if name not in described(text)]
    if not text.split("\n\n")[0].endswith("."):
        found.append("a summary")
    if re.search(r"\b[Aa]s\s+for\s+`|^(See|The same)\b", text):
        found.append("words of its own in place of a reference")
    if returns_something(value) and not section(text, "(?:Returns|Yields)").strip():
        found.append("Returns")
    if not has_example(text) and not (owner and has_example(inspect.getdoc(owner) or "")):
        found.append("an example")
    return found


@pytest.mark.parametrize(("value", "owner"), public_names())
def test_the_docstring_stands_alone(value, owner):
    assert not faults(value, owner)


def test_each_fault_is_found():
    def careless(size: int, seed: int, *rest: int) -> int:
        """No full stop

        Args:
            size, *rest: As for `solve`, with a
                seed: that is no entry.

        Example:
            >>> careless(1, 2)  # doctest: +SKIP
        """

    assert faults(careless) == [
        "an entry for seed",
        "a summary",
        "words of its own in place of a reference",
        "Returns",
        "an example",
    ]
