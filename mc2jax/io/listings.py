"""Lists of solutions, and of alternative plans, in `.npz` and `.csv` files."""

from pathlib import Path
from typing import Any

import numpy as np

from mc2jax.io.files import replacing, unused_name, warn_of_kept, write_csv
from mc2jax.results.alternatives import Alternatives, distances_of, has_changed
from mc2jax.results.solutions import Solutions

LISTING_SUFFIXES = (".npz", ".csv")
_VERSION = 1


def write_listing(found: Solutions, path: Path) -> None:
    """Write an `.npz` of the fields, or a `.csv` with the objective and a column per variable."""
    _write(found, path, found.level, x=found.x, complete=found.complete)


def write_alternatives(found: Alternatives, path: Path) -> None:
    """The same for plans. An `.npz` calls them `draws`, and has the quantities and their ranges."""
    _write(
        found,
        path,
        found.ranges.level,
        draws=found.x,
        quantities=found.quantities,
        quantity_names=found.ranges.names,
        lower=found.ranges.lower,
        upper=found.ranges.upper,
        lower_proved=found.ranges.lower_proved,
        upper_proved=found.ranges.upper_proved,
        coverage=found.coverage,
        distances=distances_of(found),
        unchanged=~has_changed(found),
        complete=found.complete,
    )


def _write(found: Solutions | Alternatives, path: Path, level: float | None, **arrays: Any) -> None:
    if not len(found) and path.exists():
        warn_of_kept(path)
        return
    if path.suffix.lower() == ".csv":
        pairs = zip(found.objective.tolist(), found.x, strict=True)
        header = unused_name("objective", found.names), *found.names
        write_csv(path, header, ([objective, *x.tolist()] for objective, x in pairs))
        return
    with replacing(path) as file:
        np.savez(
            file,
            format_version=_VERSION,
            objective=found.objective,
            names=found.names,
            level=np.nan if level is None else level,
            message=found.message,
            **arrays,
        )
