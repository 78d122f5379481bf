"""The answers of a batch so far, which its caller can take at any moment."""

import dataclasses
import threading

import numpy as np

from mc2jax.model.problem import Floats, Indices
from mc2jax.results.batch import Batch, BatchResult
from mc2jax.results.result import Result, Status
from mc2jax.simplex import statuses as codes
from mc2jax.simplex.search import Answer


class BatchAnswers:
    """The solver's thread records whole items. Nothing changes once the caller has closed it."""

    def __init__(self, batch: Batch) -> None:
        count, base = batch.size, batch.base
        self.codes = np.full(count, codes.NO_SOLUTION)
        self._has_integers, self._was_sampled = base.integrality.any(), np.zeros(count, bool)
        self._sign, self._lock, self._is_closed = base.sign, threading.Lock(), False
        self._answers = BatchResult(
            status=np.empty(0, object),
            objective=np.full(count, np.nan),
            bound=np.full(count, np.nan),
            x=np.full((count, base.num_variables), np.nan),
            duals=np.full((count, base.num_rows), np.nan),
            reduced_costs=np.full((count, base.num_variables), np.nan),
            rays={},
            refused={},
            names=base.names,
            row_names=base.row_names,
        )

    def open_items(self) -> Indices:
        """Those with neither a proof nor a refusal."""
        is_open = (self.codes == codes.FEASIBLE) | (self.codes == codes.NO_SOLUTION)
        is_open[list(self._answers.refused)] = False
        return np.flatnonzero(is_open)

    def refuse(self, item: int, reason: str) -> None:
        with self._lock:
            if not self._is_closed:
                self._answers.refused[int(item)] = reason

    def record(self, items: Indices, found: Answer) -> None:
        """Keep each proof, and each unproved point that beats its item's last one."""
        code, answers = np.asarray(found.code), self._answers
        is_worse = self._sign * np.asarray(found.objective) >= self._sign * answers.objective[items]
        has_point = (code == codes.OPTIMAL) | ((code == codes.FEASIBLE) & ~is_worse)
        has_ray = (code == codes.INFEASIBLE) | (code == codes.UNBOUNDED)
        with self._lock:
            if self._is_closed:
                return
            self._was_sampled[items] |= np.asarray(found.sweeps) > 0
            self.codes[items[has_point | has_ray]] = code[has_point | has_ray]
            for name in ("objective", "bound", "x", "duals", "reduced_costs"):
                getattr(answers, name)[items[has_point]] = getattr(found, name)[has_point] + 0.0
                getattr(answers, name)[items[has_ray]] = np.nan
            for kind, vectors in ((codes.INFEASIBLE, found.duals), (codes.UNBOUNDED, found.ray)):
                self._keep_rays(items[code == kind], np.asarray(vectors)[code == kind])

    def record_result(self, item: int, result: Result) -> None:
        """Replace one item's answer with one that is no worse, but keep its best bound."""
        with self._lock:
            if self._is_closed:
                return
            self.codes[item] = codes.STATUSES.index(result.status)
            answers, sign = self._answers, self._sign
            answers.objective[item] = np.nan if result.objective is None else result.objective
            answers.x[item] = np.nan if result.x is None else result.x
            if result.status in (Status.INFEASIBLE, Status.UNBOUNDED):
                answers.bound[item] = np.nan
            elif result.bound is not None:
                tighter = np.fmax(sign * answers.bound[item], sign * result.bound)
                answers.bound[item] = sign * tighter
            if result.ray is not None:
                self._keep_rays(np.array([item]), result.ray[None])

    def close(self) -> BatchResult:
        with self._lock:
            self._is_closed = True
        status, sampled = codes.statuses(self.codes), self._was_sampled.sum()
        method = f"pivots, after a chain for {sampled:,} of the items" if sampled else "pivots"
        method = "integer search" if self._has_integers else method
        return dataclasses.replace(self._answers, status=status, method=method)

    def _keep_rays(self, items: Indices, rays: Floats) -> None:
        largest = np.abs(rays).max(axis=1, initial=0)
        exists = largest > 0
        # A power of two changes no digit, so the ray still passes its check.
        scaled = np.ldexp(rays[exists], -np.ceil(np.log2(largest[exists])).astype(int)[:, None])
        self._answers.rays.update(zip(items[exists].tolist(), scaled + 0.0, strict=True))
