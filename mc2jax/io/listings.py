"""Lists of solutions in `.npz` and `.csv` files."""

import csv
from pathlib import Path

import numpy as np

from mc2jax.io.files import csv_text, replacing
from mc2jax.result import Solutions

LISTING_SUFFIXES = (".npz", ".csv")
_VERSION = 1


def write_listing(found: Solutions, path: Path) -> None:
    """Write an `.npz` of the fields, or a `.csv` with the objective and a column per variable."""
    if path.suffix.lower() == ".csv":
        heading = "objective"
        while heading in found.names:
            heading += "_"
        with replacing(path, text=True) as file:
            writer = csv.writer(file)
            writer.writerow([heading, *map(csv_text, found.names)])
            for objective, x in zip(found.objective.tolist(), found.x, strict=True):
                writer.writerow([objective, *x.tolist()])
        return
    with replacing(path) as file:
        np.savez(
            file,
            format_version=_VERSION,
            x=found.x,
            objective=found.objective,
            complete=found.complete,
            names=found.names,
            level=np.nan if found.level is None else found.level,
            message=found.message,
        )
