"""What the samplers return."""

import dataclasses
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mc2jax.diagnostics import FEWEST_DRAWS, LEAST_ESS, RHAT_LIMIT, Diagnostics, diagnose
from mc2jax.model.problem import Floats
from mc2jax.results.tables import Block, IndexedByName, Tabulated, as_text, import_pandas

if TYPE_CHECKING:
    from arviz import InferenceData
    from pandas import DataFrame

_SOURCES = {
    "list": "a complete list",
    "blocks": "block Gibbs, from plans that HiGHS helped to find",
}
# Past this R-hat, chains on an integer have hardly left their starts.
_STUCK_RHAT = 2.0
_NOT_RANGES = (
    "Quantiles say what is typical, and a variable can often go far beyond them. `ranges` gives "
    "how far, and `alternatives` gives whole plans that go there."
)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Samples(Tabulated, IndexedByName):
    """Draws in the user's variables, with their diagnostics.

    Attributes:
        draws: Shape (chain, draw, variable).
        names: The variables' names.
        kappa: The κ of the law; 0 is uniform.
        level: The objective value that no draw is worse than, if there is one.
        thinning: Sweeps, or billiard trajectories, between two of these draws.
        max_violation: The worst breach of the model's limits by any draw.
        seconds: Time spent on `prepare`, `compile`, `warmup` and `sampling`.
        notes: What else the sampler has to say, such as why it stopped early.
        law: The law in words, where κ and the level do not say it.
        source: What the draws come from: "chains", or for a model with integers a complete "list"
            of its solutions, the "weighted leaves" of a tree, or chains that move by "blocks".
        ess_limit: The most that any number of draws from that source would be worth, if there is
            such a limit. The diagnostics allow for it.
        capped: With `cap`, the variables whose draws depend on its value: those that it boxes, and
            those that move with them.
        superchains: If the chains were forked from a few starts, how many. Each start's chains are
            consecutive, and R-hat is then the nested one.
        level_source: With `within` or `margin`, who found the optimum and who proved it, or what is
            known of it if it is not proved.

    Example:
        >>> draws = np.random.default_rng(0).uniform(size=(4, 500, 2)) * [1, 0]
        >>> samples = Samples(draws, ("wheat", "barley"))
        >>> samples["wheat"].shape, samples.mean.round(1), samples.constants
        ((4, 500), array([0.5, 0. ]), {'barley': 0.0})
        >>> samples.ess_min > 400, samples.ess_tail_min > 400, samples.rhat_max < 1.01
        (True, True, True)
        >>> samples.mixed, samples.advice, samples.diagnostics.rhat.round(1)
        (True, '', array([ 1., nan]))
    """

    draws: Floats
    names: tuple[str, ...]
    kappa: float = 0.0
    level: float | None = None
    thinning: int = 1
    max_violation: float | None = None
    seconds: dict[str, float] = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()
    law: str = ""
    source: str = "chains"
    ess_limit: float | None = None
    capped: tuple[str, ...] = ()
    superchains: int | None = None
    level_source: str = ""

    _NOTEBOOK_ROWS = 40

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """Bulk and tail ESS, R-hat and the standard error of each variable."""
        found = diagnose(self.draws, superchains=self.superchains)
        if self.ess_limit is None:
            return found
        # The source's own error adds to that of resampling it.
        bulk, tail = (1 / (1 / ess + 1 / self.ess_limit) for ess in found[:2])
        spread = self.draws.std(axis=(0, 1)) / self.ess_limit**0.5
        return Diagnostics(bulk, tail, found.rhat, np.hypot(found.standard_error, spread))

    @property
    def mean(self) -> Floats:
        """Each variable's mean over all chains, shape (n,)."""
        return self.draws.mean(axis=(0, 1))

    def quantile(self, probability: ArrayLike) -> Floats:
        """Compute each variable's quantiles over all chains.

        Args:
            probability: A number in [0, 1], or k of them.

        Returns:
            Shape (n,) for one probability, and (k, n) for several.

        Example:
            >>> Samples(np.arange(101.0).reshape(1, 101, 1), ("x",)).quantile([0.05, 0.5]).tolist()
            [[5.0], [50.0]]
        """
        return np.quantile(self.draws, np.asarray(probability, dtype=float), axis=(0, 1))

    @property
    def constants(self) -> dict[str, float]:
        """The value of each variable that is the same in all draws, by name."""
        same = np.flatnonzero(np.ptp(self.draws, axis=(0, 1)) == 0)
        return {self.names[j]: float(self.draws[0, 0, j]) for j in same}

    @property
    def ess_min(self) -> float:
        """The least bulk effective sample size of any variable. NaN if none changes."""
        return float(np.fmin.reduce(self.diagnostics.ess_bulk))

    @property
    def ess_tail_min(self) -> float:
        """The least effective sample size of any 5% or 95% quantile. NaN if no variable changes."""
        return float(np.fmin.reduce(self.diagnostics.ess_tail))

    @property
    def rhat_max(self) -> float:
        """The largest R-hat of any variable, near 1 when the chains agree. NaN if none changes."""
        return float(np.fmax.reduce(self.diagnostics.rhat))

    @property
    def rhat_kind(self) -> str:
        """Which R-hat judges these draws: "split", as in ArviZ, or "nested" with superchains."""
        return "split" if self.superchains is None else "nested"

    @property
    def mixed(self) -> bool:
        """Whether R-hat is at most 1.01 and both kinds of ESS are at least 400, everywhere."""
        is_long_enough = self.draws.shape[1] >= FEWEST_DRAWS
        if self.source not in ("chains", "blocks") and is_long_enough and np.isnan(self.ess_min):
            # No chain is stuck: the law itself is all but a single point.
            return (self.ess_limit or np.inf) >= LEAST_ESS
        return self.rhat_max <= RHAT_LIMIT and min(self.ess_min, self.ess_tail_min) >= LEAST_ESS

    @property
    def advice(self) -> str:
        """Why the draws should not be trusted, and what to do. Empty if they have mixed."""
        if self.mixed:
            return ""
        if self.ess_limit is not None and self.ess_limit < LEAST_ESS:
            narrower = "" if self.level is None else "a narrower margin, or "
            return (
                f"The draws repeat what is worth only about {self.ess_limit:.0f} independent ones, "
                f"so more draws will not help. Try {narrower}more time."
            )
        # A run that did not get the draws it asked for gains nothing by asking for more.
        was_cut = any(note.startswith(("Stopped at", "Interrupted")) for note in self.notes)
        longer = "Let it run for longer." if was_cut else ""
        if self.draws.shape[1] < FEWEST_DRAWS:
            too_few = "There are too few draws to tell whether the chains have mixed."
            return f"{too_few} {longer or 'Ask for more.'}"
        if np.isnan(self.ess_min):
            return "All draws are the same point: it is the only one, or the chains cannot move."
        if self.rhat_max <= RHAT_LIMIT:
            few = f"Only {min(self.ess_min, self.ess_tail_min):.0f} draws are effective."
            return f"{few} {longer or 'Ask for more draws or a target ESS.'}"
        worst = self.names[int(np.nanargmax(self.diagnostics.rhat))]
        remedy = longer or f"Ask for more draws, or thinning above {self.thinning}."
        if self.rhat_max > _STUCK_RHAT and np.array_equal(self[worst], self[worst].round()):
            remedy = (
                "Their means reflect where they began, and are no frequencies. That may take far "
                'longer to change; `alternatives` with over="integers" gives plans that differ.'
            )
        return (
            f"The chains have not mixed: {rhat_name(self)} is {self.rhat_max:.3f} for {worst!r} "
            f"and the least ESS is {self.ess_min:.0f}. {remedy}"
        )

    def __getitem__(self, name: str) -> Floats:
        """One variable's draws, shape (chain, draw)."""
        if name not in self.names:
            raise KeyError(name)
        return self.draws[:, :, self.names.index(name)]

    def to_arviz(self) -> "InferenceData":
        """Convert the draws for ArviZ's plots and statistics.

        Returns:
            ArviZ data whose posterior holds `x`, with the dimensions chain, draw and name.

        Raises:
            ImportError: ArviZ, from the `arviz` extra, is not installed.

        Example:
            >>> Samples(np.zeros((2, 10, 1)), ("wheat",)).to_arviz().posterior["x"].dims
            ('chain', 'draw', 'name')
        """
        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz needs ArviZ: install the `arviz` extra") from None
        posterior = {"x": self.draws}
        data = posterior if arviz.__version__.startswith("0.") else {"posterior": posterior}
        return arviz.from_dict(data, coords={"name": list(self.names)}, dims={"x": ["name"]})

    def to_pandas(self) -> "DataFrame":
        """Convert the draws to a table.

        Returns:
            A column for each variable, and a row for each draw, indexed by `chain` and `draw`.

        Raises:
            ImportError: pandas is not installed.

        Example:
            >>> table = Samples(np.zeros((2, 10, 1)), ("wheat",)).to_pandas()
            >>> table["wheat"].shape, list(table.index.names)
            ((20,), ['chain', 'draw'])
        """
        pandas, (chains, length, size) = import_pandas(), self.draws.shape
        numbers = [range(chains), range(length)]
        index = pandas.MultiIndex.from_product(numbers, names=["chain", "draw"])
        return pandas.DataFrame(self.draws.reshape(-1, size), index, self.names, copy=True)

    def summary(self, limit: int = 40) -> str:
        """Describe the law, the diagnostics, and each variable's mean and quantiles.

        A `?` follows a value that the diagnostics do not support.

        Args:
            limit: The most variables to list.

        Returns:
            Plain text in aligned columns.

        Example:
            >>> samples = Samples(np.random.default_rng(0).uniform(size=(4, 500, 1)), ("x",))
            >>> samples.summary().splitlines()[:2]
            ['law          uniform', 'draws        4 chains of 500, thinning 1']
        """
        return as_text(self._blocks(limit))

    def _blocks(self, limit: int) -> list[Block]:
        chains, length, _ = self.draws.shape
        law = self.law or (f"exp(-κ f), κ = {self.kappa:g}" if self.kappa else "uniform")
        law += "" if self.level is None else f", objective no worse than {self.level:.10g}"
        figures = [
            ("law", law),
            ("draws", f"{chains} chains of {length}, thinning {self.thinning}"),
        ]
        if self.level_source:
            figures += [("optimum", self.level_source)]
        if self.source != "chains":
            worth = f", worth about {self.ess_limit:.3g} draws" if self.ess_limit else ""
            figures += [("source", _SOURCES.get(self.source, self.source) + worth)]
        if not np.isnan(self.ess_min):
            figures += [("least ESS", f"{self.ess_min:.0f} bulk, {self.ess_tail_min:.0f} tail")]
            nesting = f", nested in {self.superchains} superchains" if self.superchains else ""
            figures += [("worst R-hat", f"{self.rhat_max:.4f}{nesting}")]
        constants = self.constants
        varying = [j for j, name in enumerate(self.names) if name not in constants]
        table: list[tuple[str, ...]]
        table = [("variable", "mean", "error", "5%", "50%", "95%", "ESS", rhat_name(self))]
        for j in varying[:limit]:
            ess, _, rhat, error = (column[j] for column in self.diagnostics)
            quantiles = (f"{q:.5g}" for q in np.quantile(self.draws[:, :, j], (0.05, 0.5, 0.95)))
            is_supported = rhat <= RHAT_LIMIT and ess >= LEAST_ESS
            mean = f"{self.draws[:, :, j].mean():.5g}" + ("" if is_supported else " ?")
            mixing = f"{ess:.0f}", f"{rhat:.3f}"
            table.append((self.names[j], mean, f"{error:.2g}", *quantiles, *mixing))
        doubt = "" if self.mixed else " ?"
        same = [(name, f"{value + 0.0:.8g}{doubt}") for name, value in constants.items()]
        return [
            figures,
            *self.notes,
            self.advice,
            table if varying else "",
            f"({len(varying) - limit} more)" if len(varying) > limit else "",
            _NOT_RANGES if varying else "",
            [("same in all draws", "value"), *same[:limit]] if same else "",
            f"({len(same) - limit} more)" if len(same) > limit else "",
        ]


def rhat_name(samples: Samples) -> str:
    """What messages call the R-hat of these draws."""
    return "R-hat" if samples.superchains is None else "nested R-hat"
