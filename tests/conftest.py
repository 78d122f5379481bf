import dataclasses

import jax
import pytest


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def strict():
    """Silent rank or dtype promotion is an error."""
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.fixture(params=["float32", "float64"])
def dtype(request, x64):
    """Both precisions. With x64 on, a stray float64 constant shows in a float32 result."""
    return request.param


@pytest.fixture
def cli(capsys):
    """Run the command in this process; returns the exit code, standard output and error."""
    from mc2jax.cli import main

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def use_policy(monkeypatch):
    """Give every later call that platform's policy, with some of its parts replaced."""
    from mc2jax.runtime import context, policy

    def use(platform="cpu", **parts):
        chosen = dataclasses.replace(policy.policy_for(platform), **parts)
        monkeypatch.setattr(context, "policy_for", lambda _: chosen)

    return use
