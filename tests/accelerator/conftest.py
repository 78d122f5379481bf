import pytest

from benchmarks.accelerator import pretending


@pytest.fixture
def accelerator():
    """Every call takes an accelerator's sizes and branches, though it runs on the CPU."""
    with pretending("gpu"):
        yield
