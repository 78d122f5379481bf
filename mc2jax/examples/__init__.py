"""The paper's examples, and a small model file."""

from pathlib import Path

__all__ = ["REFINERY"]

REFINERY = Path(__file__).with_name("refinery.lp")
