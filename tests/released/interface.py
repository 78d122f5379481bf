"""Describes the public interface of the mc2jax that is imported, as plain data."""

import dataclasses
import importlib
import inspect

import click

MODULES = (
    *("", ".random", ".kernels", ".drivers", ".drivers.schedules", ".geometry"),
    *(".diagnostics", ".plots", ".examples", ".examples.farmer"),
)


def parameters(function):
    """Name, kind and default of each parameter."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def python_names():
    """Every public name and member, with its parameters if it is called."""
    found = {}
    for suffix in MODULES:
        module = importlib.import_module(f"mc2jax{suffix}")
        for name in module.__all__:
            value, path = getattr(module, name), f"mc2jax{suffix}.{name}"
            if inspect.isclass(value):
                found |= _members(path, value)
            else:
                found[path] = parameters(value) if callable(value) else None
    return found


def _members(path, kind):
    is_built_by_users = not issubclass(kind, Exception | str)
    found = {path: parameters(kind) if is_built_by_users else None}
    if dataclasses.is_dataclass(kind):
        found |= {f"{path}.{field.name}": None for field in dataclasses.fields(kind)}
    for name in vars(kind):
        if not name.startswith("_"):
            member = getattr(kind, name)
            found[f"{path}.{name}"] = parameters(member) if callable(member) else None
    return found


def command_options():
    """Each command's options, with their choices if they have any."""
    from mc2jax.cli import commands

    return {
        name: {
            flag: list(option.type.choices) if isinstance(option.type, click.Choice) else []
            for option in command.params
            for flag in option.opts
        }
        for name, command in commands.commands.items()
    }
