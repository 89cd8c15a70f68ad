"""What Bayesian and frequentist results have in common."""

import platform
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from importlib.metadata import version
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from bayes_mrdd.data.kept import Kept
from bayes_mrdd.data.rows import RDLabels
from bayes_mrdd.reference.meta import Heterogeneity
from bayes_mrdd.results import display
from bayes_mrdd.results.checks import Check, Checks, Remedies
from bayes_mrdd.results.display import COLUMNS, DOUBTS
from bayes_mrdd.results.effect_sizes import in_sds
from bayes_mrdd.results.plots import Plots
from bayes_mrdd.results.report import render
from bayes_mrdd.storage import container
from bayes_mrdd.support import html
from bayes_mrdd.support.errors import (
    DataError,
    MrddWarning,
    NeedsRows,
    SamplerWarning,
    check_flag,
    check_level,
    needs_sites,
    warn,
)
from bayes_mrdd.support.files import PathLike, replacing
from bayes_mrdd.support.text import blocks, bullets, paragraph

if TYPE_CHECKING:
    from bayes_mrdd.sampling.model import Model

# What cannot be known where clusters and sites are confounded.
_OF_VARIATION = (
    "effect_var",
    "new_site_effect",
    "share_negative",
    "logit_effect_sd",
    "chance::logit_effect_sd",
    "amount::log_effect_sd",
    "itt_sd",
    "compliance_sd",
)
_OF_SAMPLER = ("r_hat", "ess", "divergences", "convergence")
_PACKAGES = ("bayes-mrdd", "pymc", "nutpie", "arviz", "numpy", "scipy", "pandas")


@dataclass(frozen=True)
class Archive:
    """A result, with the columns that its study used if the user asked to save them."""

    result: Any
    rows: pd.DataFrame | None


@dataclass(frozen=True)
class SubgroupArchive:
    """`archives` are of the chosen results. In `models`, None stands for the chosen one."""

    by: Any
    archives: dict[Any, Archive]
    notes: list[str]
    models: dict[Any, dict[str, Archive | None]] = field(default_factory=dict)


@cache
def installed_versions() -> dict[str, str]:
    return {"Python": platform.python_version()} | {name: version(name) for name in _PACKAGES}


@dataclass(frozen=True)
class Sample:
    """What a result knows of its study.

    Attributes
    ----------
    sites
        The sites that the model uses, with `n` and their own `raw` estimate and `raw_se`; then any
        robust columns.
    notable_sd
        A cross-site SD that is large enough to matter, and what it is in words.
    axes
        Where there is a window round a cutoff.
    doubts
        Those of the `notes` that were also warnings.
    clusters, confounded
        Their number, and whether their shocks cannot be told from the sites' effects.
    no_robust_test
        Why there is none, if there is none.
    """

    description: str
    n: int
    sites: pd.DataFrame
    moderators: tuple[str, ...]
    notes: tuple[str, ...]
    heterogeneity: Heterogeneity | None
    notable_sd: tuple[float, str]
    outcome: str | None = None
    axes: RDLabels | None = None
    doubts: tuple[str, ...] = ()
    clusters: int = 0
    confounded: bool = False
    no_robust_test: str = ""

    @property
    def has_sites(self) -> bool:
        return len(self.sites) > 1

    def require_sites(self, what: str, instead: str = "") -> None:
        if not self.has_sites:
            raise needs_sites(what, instead)


@dataclass(frozen=True)
class Source:
    """What a study hands its result: the data, the design's checks, a model and its reference.

    `doubts` gives those of the checks' warnings that could change a conclusion.
    """

    kept: Kept
    checks: Callable[[], Checks]
    model: "Model | None"
    reference: Callable[[], "Result"]
    doubts: Callable[[], tuple[str, ...]]
    remedies: Remedies
    outcome_sd: Callable[[], float | None]


class Result(ABC):
    """A fitted model.

    Attributes
    ----------
    name : str
        The model's name, such as ``"firc2"``.
    estimator : str
        The model and the method, in words.
    n, n_sites : int
        The rows and sites that the model used. A study without sites counts as one.
    notes : tuple of str
        What was dropped or looks odd.
    heterogeneity : Heterogeneity or None
        Two tests of no cross-site variation: `robust_p`, which printed results use, and the Q
        test's `q`, `df` and `p`. They need `site=`.
    settings : dict
        The `study`'s class, its `arguments`, and the `options` of `fit` or `reference`.
    versions : dict
        Those of Python and of the packages that made the result.
    """

    _PLOTS: ClassVar[type[Plots]] = Plots
    settings: dict[str, Any]
    versions: dict[str, str]
    # A loaded result lacks its source. The others stand in for its rows in a file.
    _attached: Source | None = None
    _digest: str | None = None
    _design_doubts: tuple[str, ...] = ()
    _pictures: Mapping[int, Any] = {}
    _outcome_sd: float | None = None

    def __init__(self, name: str, estimator: str, sample: Sample) -> None:
        self.name = name
        self.estimator = estimator
        self.n = sample.n
        self.n_sites = len(sample.sites)
        self.notes = sample.notes
        self.heterogeneity = sample.heterogeneity
        self._sample = sample

    @property
    def plot(self) -> Any:
        """Figures of this result."""
        return self._PLOTS(self)

    def summary(self, level: float = 0.95, *, standardised: bool | float = False) -> pd.DataFrame:
        """The main quantities, in the outcome's units.

        Parameters
        ----------
        level
            The intervals' probability.
        standardised
            True gives effect sizes: the rows that are in the outcome's units, divided by its SD
            within arms among all complete rows, whatever their scores. Or give an SD of your own,
            such as a test's national one. The table's heading names it, and ``attrs["sd"]`` has it.

        Returns
        -------
        pandas.DataFrame
            Columns `estimate`, `se`, `lower` and `upper`. For a `Fit` these are the posterior
            mean, SD and equal-tailed limits, followed by `r_hat`, `ess_bulk` and `ess_tail`.
        """
        check_level(level)
        table = self._summary(level).rename_axis("quantity")
        if self._sample.confounded:
            kept = ~table.index.str.partition("[").get_level_values(0).isin(_OF_VARIATION)
            table = table[kept].rename(lambda name: re.sub("^effect_sd", "combined_sd", name))
        if standardised is False or standardised is np.False_:
            return table
        sd = self._attached.outcome_sd() if self._attached else self._outcome_sd
        return in_sds(table, standardised, sd, self._sample.outcome)

    def sites(self, level: float = 0.95, *, robust: bool = False) -> pd.DataFrame:
        """Each site's effect, indexed by the site's label.

        Parameters
        ----------
        level
            The intervals' probability.
        robust
            Whether to add the parts of ``reference("moments")``: `robust_raw`, the site's estimate
            there; `robust_se`, from its own residuals; and its `weight` in that mean.

        Returns
        -------
        pandas.DataFrame
            The site's `n`; its own `raw` estimate and `raw_se`, missing where its rows cannot
            give one; and the model's shrunken `estimate`, `se`, `lower` and `upper`.
        """
        check_level(level)
        self._sample.require_sites("A table or figure of sites")
        return self._with_estimates(self._site_effects(level), robust)

    def describe(self, level: float = 0.95) -> str:
        """Any reasons for doubt, the estimator, the sample, the summary and its meaning."""
        summary = self.summary(level)
        return blocks(
            bullets(DOUBTS, self._doubts()),
            f"{paragraph(self.estimator)}\n{paragraph(self._sample.description)}",
            display.table(summary),
            paragraph(" ".join(self._meaning(summary, level))),
        )

    def report(self, path: PathLike, level: float = 0.95) -> None:
        """Write one self-contained HTML page, to hand to a colleague.

        It has the design, the sample, the estimates (a `Fit`'s beside the frequentist reference),
        the figures, the checks, the priors, the versions and the seed. It holds no rows, but its
        table and figures of sites do describe small sites.

        Parameters
        ----------
        path
            The file to write. An old one is replaced only once the page is complete.
        level
            The intervals' probability.
        """
        with replacing(path) as temporary:
            temporary.write_text(render(self, level), encoding="utf-8")

    def save(self, path: PathLike, *, rows: bool = False) -> None:
        """Write a netCDF file that `load` reads, and that ArviZ opens too.

        Parameters
        ----------
        path
            The file to write. An old one is replaced only once the new one is whole.
        rows
            Whether to include individuals' rows, in the columns that the study used. Without
            them a loaded result summarises and plots, but needs the data for new checks.
        """
        facts = {"result": self.name, "settings": self.settings, "versions": self.versions}
        seed = {"seed": self.seed} if hasattr(self, "seed") else {}
        container.write(path, self._archive(rows), facts | seed)

    def _archive(self, rows: bool) -> Archive:
        check_flag("rows", rows)
        if self._attached is not None:
            self._digest, self._design_doubts = self._attached.kept.digest, self._source.doubts()
            self._pictures, self._outcome_sd = (
                self.plot._pictures_to_keep(),
                self._source.outcome_sd(),
            )
        return Archive(self, self._source.kept.frame() if rows else None)

    def _attach(self, source: Source, settings: dict[str, Any], doubts: Iterable[str]) -> None:
        """Record how this result was just made, and with what warnings, and run the checks."""
        self._sample = replace(self._sample, doubts=tuple(dict.fromkeys(doubts)))
        self.notes += tuple(x for x in self._sample.doubts if x not in self.notes)
        self._attached, self.settings, self.versions = source, settings, dict(installed_versions())
        self._warn_of(self._first_checks())

    @property
    def _source(self) -> Source:
        if self._attached is None:
            raise NeedsRows(
                "This needs the data, and the result was saved without them. "
                "Load it with mrdd.load(path, data=...)."
            )
        return self._attached

    def __repr__(self) -> str:
        return blocks(self.describe(), bullets("Notes", self._other_notes()))

    def _repr_html_(self) -> str:
        summary = self.summary()
        return html.block(
            html.bullets(DOUBTS, self._doubts()),
            f"<p>{html.element('b', self.estimator)}<br>{html.text(self._sample.description)}</p>",
            html.table(display.cells(summary)),
            html.paragraph(" ".join(self._meaning(summary, 0.95))),
            *(html.bullets(heading, items) for heading, items in self._lists().items()),
        )

    @property
    def _tested_where(self) -> str:
        """Where the tests of variation apply, if that is not where `effect_sd` does."""
        return ""

    def _lists(self) -> dict[str, tuple[str, ...]]:
        return {"Notes": self._other_notes()}

    def _doubts(self) -> tuple[str, ...]:
        """What could change the conclusion. The design is checked when this is first asked."""
        failed = [check.message for check in self._first_checks() if check.verdict == "warn"]
        design = self._attached.doubts() if self._attached else self._design_doubts
        return tuple(dict.fromkeys([*failed, *self._sample.doubts, *design]))

    def _other_notes(self) -> tuple[str, ...]:
        doubts = self._doubts()
        return tuple(note for note in self.notes if note not in doubts)

    def _with_estimates(self, shrunken: pd.DataFrame, robust: bool, **raw: Any) -> pd.DataFrame:
        check_flag("robust", robust)
        sites = self._sample.sites
        if robust and "weight" not in sites:
            why = self._sample.no_robust_test or "They need one of the four designs with rows."
            raise DataError(f"This result has no robust estimates for its sites. {why}")
        estimates = {name: shrunken[name].to_numpy() for name in COLUMNS}
        return sites.iloc[:, :3].assign(
            **raw, **estimates, **sites.iloc[:, 3 : None if robust else 3]
        )

    def _warn_of(self, checks: Iterable[Check]) -> None:
        """Make notes and warnings of the failures."""
        for check in checks:
            if check.verdict == "warn":
                self.notes += (check.message,)
                warn(check.message, SamplerWarning if check.name in _OF_SAMPLER else MrddWarning)

    def _first_checks(self) -> list[Check]:
        return self._computation_checks()

    def _computation_checks(self) -> list[Check]:
        return []

    def _meaning(self, summary: pd.DataFrame, level: float) -> list[str]:
        return display.meaning(summary, level, self._sample, self._tested_where)

    @abstractmethod
    def _summary(self, level: float) -> pd.DataFrame: ...

    @abstractmethod
    def _site_effects(self, level: float) -> pd.DataFrame: ...
