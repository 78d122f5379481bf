"""The benchmark problems: readers for the public sets, and seeded generators."""

import csv
from pathlib import Path

import numpy as np
from scipy import sparse

import mc2jax
from mc2jax import Problem


def listed(data: Path, *folders: str) -> dict[str, str]:
    """The reference value of each model in those folders of `index.csv`, by its path."""
    with (data / "index.csv").open() as file:
        rows = list(csv.DictReader(file))
    return {row["path"]: row["reference"] for row in rows if row["path"].split("/")[0] in folders}


def load(name: str, data: Path) -> Problem:
    """A path under `data`, with `#k` for the kth knapsack of a file, or `generator:size`."""
    if ":" in name:
        generator, size = name.split(":")
        return GENERATORS[generator](int(size), np.random.default_rng(0))
    if name.startswith("mknap/"):
        path, number = name.split("#")
        return knapsack(data / path, int(number))
    return binary_quadratic(data / name) if name.startswith("qubo/") else mc2jax.read(data / name)


def binary(cost: np.ndarray, *rows: object, **options: object) -> Problem:
    return Problem(cost, *rows, upper=1, integrality=1, **options)


def knapsack(path: Path, number: int) -> Problem:
    values = np.array(path.read_text().split(), float)[1:]
    for _ in range(number):
        n, m = values[:2].astype(int)
        profits, weights, limits, values = np.split(values[3:], np.cumsum([n, n * m, m]))
    return binary(profits, weights.reshape(m, n), row_upper=limits, sense="max")


def binary_quadratic(path: Path) -> Problem:
    """Beasley's x'Qx, or a Gset cut."""
    size = int(path.read_text().split()[0])
    i, j, weight = np.loadtxt(path, skiprows=1).T
    upper = sparse.csr_array(
        (weight * (i != j), (i.astype(int) - 1, j.astype(int) - 1)), (size, size)
    )
    pairs = upper + upper.T
    if path.name.startswith("G"):
        return binary(pairs.sum(axis=1), hessian=-2 * pairs, sense="max")
    return binary(np.bincount(i.astype(int) - 1, weight * (i == j), size), hessian=2 * pairs)


def incidence(columns: np.ndarray, size: int) -> sparse.csr_array:
    """A 0-1 matrix with ones in the given columns of each row."""
    rows = np.repeat(np.arange(len(columns)), columns.shape[1])
    return 1.0 * (
        sparse.csr_array((np.ones(len(rows)), (rows, columns.ravel())), (len(columns), size)) > 0
    )


def independent_set(size: int, rng: np.random.Generator) -> Problem:
    edges = rng.integers(size, size=(5 * size, 2))
    return binary(
        np.ones(size), incidence(edges[edges[:, 0] != edges[:, 1]], size), row_upper=1, sense="max"
    )


def cover(size: int, rng: np.random.Generator) -> Problem:
    """Unit costs, half as many rows as columns, and 20 nonzeros a row."""
    return binary(
        np.ones(size), incidence(rng.integers(size, size=(size // 2, 20)), size), row_lower=1
    )


def queens(size: int, _: object = None) -> Problem:
    row, column = np.divmod(np.arange(size * size), size)
    lines = [
        (index == np.unique(index)[:, None]) * 1.0
        for index in (row, column, row + column, row - column)
    ]
    lower = np.append(np.ones(2 * size), np.full(4 * size - 2, -np.inf))
    return binary(np.zeros(size * size), np.vstack(lines), lower, 1)


def birkhoff(size: int, _: object) -> Problem:
    lines = np.vstack([np.kron(np.eye(size), np.ones(size)), np.kron(np.ones(size), np.eye(size))])
    return Problem(np.zeros(size * size), lines, 1, 1)


def packing(size: int, rng: np.random.Generator) -> Problem:
    """The unit cube, cut by 0.6 rows per variable with a twentieth of their entries set."""
    shape = 3 * size // 5, size
    rows = (rng.random(shape) < 0.05) * rng.uniform(0.5, 1.5, shape)
    return Problem(np.zeros(size), rows, row_upper=1, upper=1)


def dense(size: int, rng: np.random.Generator) -> Problem:
    """Five Gaussian rows per variable."""
    return Problem(np.zeros(size), rng.normal(size=(5 * size, size)), row_upper=1, lower=-np.inf)


def normal_in_box(size: int, rng: np.random.Generator) -> Problem:
    """A centred normal with a Wishart covariance of mean I, on [-0.5, 2] in each variable."""
    factors = rng.normal(size=(size, 2 * size))
    precision = np.linalg.inv(factors @ factors.T / (2 * size))
    return Problem(np.zeros(size), lower=-0.5, upper=2, hessian=(precision + precision.T) / 2)


def normal_in_rows(size: int, rng: np.random.Generator) -> Problem:
    """That normal, cut by 1.5 Gaussian rows per variable, each about a deviation from the mean."""
    precision = normal_in_box(size, rng).hessian
    rows = rng.normal(size=(3 * size // 2, size)) / size**0.5
    return Problem(np.zeros(size), rows, row_upper=1, lower=-np.inf, hessian=precision)


GENERATORS = {
    "packing": packing,
    "dense": dense,
    "normal-box": normal_in_box,
    "normal-rows": normal_in_rows,
    "independent-set": independent_set,
    "cover": cover,
    "queens": queens,
    "simplex": lambda size, _: Problem(np.zeros(size), np.ones((1, size)), row_upper=1),
    "birkhoff": birkhoff,
}
