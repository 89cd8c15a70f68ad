"""What Bayesian and frequentist results have in common."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import pandas as pd

from bayes_mrdd import html
from bayes_mrdd.checks.table import Check
from bayes_mrdd.data.rd_rows import RDLabels
from bayes_mrdd.errors import NeedsRows, check_flag, check_level, warn
from bayes_mrdd.files import PathLike, replacing
from bayes_mrdd.reference.meta import Heterogeneity
from bayes_mrdd.results import display
from bayes_mrdd.results.archive import Archive, installed_versions
from bayes_mrdd.storage import container
from bayes_mrdd.storage.registry import stored
from bayes_mrdd.text import blocks, bullets, paragraph

COLUMNS = ["estimate", "se", "lower", "upper"]


@stored("sample")
@dataclass(frozen=True)
class Sample:
    """What a result knows of its study.

    Attributes
    ----------
    sites
        The sites that the model uses, with `n` and their own `raw` estimate and `raw_se`.
    notable_sd
        A cross-site SD that is large enough to matter, and what it is in words.
    axes
        Where there is a window round a cutoff.
    doubts
        Those of the `notes` that were also warnings.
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


class Result(ABC):
    """A fitted model.

    Attributes
    ----------
    name : str
        The model's name, such as ``"firc2"``.
    estimator : str
        The model and the method, in words.
    n, n_sites : int
        The rows and sites that the model used.
    notes : tuple of str
        What was dropped or looks odd.
    heterogeneity : Heterogeneity or None
        The Q test of no cross-site variation: `q`, `df` and `p`.
    settings : dict
        The `study`'s class, its `arguments`, and the `options` of `fit` or `reference`.
    versions : dict
        Those of Python and of the packages that made the result.
    """

    _STATE: ClassVar[tuple[str, ...]] = ("notes", "settings", "versions", "_digest", "_pictures")
    plot: Any
    settings: dict[str, Any]
    versions: dict[str, str]
    # The study, which a loaded result lacks, and what stands in for its rows in a file.
    _attached: Any = None
    _digest: str | None = None
    _pictures: Mapping[int, Any] = {}

    def __init__(self, name: str, estimator: str, sample: Sample) -> None:
        self.name = name
        self.estimator = estimator
        self.n = sample.n
        self.n_sites = len(sample.sites)
        self.notes = sample.notes
        self.heterogeneity = sample.heterogeneity
        self._sample = sample

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The main quantities, in the outcome's units.

        Parameters
        ----------
        level
            The intervals' probability.

        Returns
        -------
        pandas.DataFrame
            Columns `estimate`, `se`, `lower` and `upper`. For a `Fit` these are the posterior
            mean, SD and equal-tailed limits, followed by `r_hat`, `ess_bulk` and `ess_tail`.
        """
        check_level(level)
        return self._summary(level).rename_axis("quantity")

    def sites(self, level: float = 0.95) -> pd.DataFrame:
        """Each site's effect, indexed by the site's label.

        Parameters
        ----------
        level
            The intervals' probability.

        Returns
        -------
        pandas.DataFrame
            The site's `n`; its own `raw` estimate and `raw_se`, missing where its rows cannot
            give one; and the model's shrunken `estimate`, `se`, `lower` and `upper`.
        """
        check_level(level)
        shrunken = self._site_effects(level)
        return self._sample.sites.assign(**{name: shrunken[name].to_numpy() for name in COLUMNS})

    def describe(self, level: float = 0.95) -> str:
        """The estimator, the sample, the summary and what it means, as text."""
        summary = self.summary(level)
        return blocks(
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
        from bayes_mrdd.results.report import render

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
            self._digest = self._attached._digest()
            self._pictures = self.plot._pictures_to_keep()
        return Archive(self, self._study._taken_frame() if rows else None)

    def _attach(self, study: Any, options: Mapping[str, Any], doubts: Sequence[str]) -> None:
        """Record the study that has just made this result and its warnings, and run the checks."""
        self._sample = replace(self._sample, doubts=tuple(dict.fromkeys(doubts)))
        self.notes += tuple(x for x in self._sample.doubts if x not in self.notes)
        self._attached, self.versions = study, dict(installed_versions())
        self.settings = {
            "study": type(study).__name__,
            "arguments": dict(study._arguments),
            "options": dict(options),
        }
        self._announce()

    @property
    def _study(self) -> Any:
        if self._attached is None:
            raise NeedsRows(
                "This needs the data, and the result was saved without them. "
                "Load it with mrdd.load(path, data=...)."
            )
        return self._attached

    def __repr__(self) -> str:
        return blocks(self.describe(), bullets("Notes", self.notes))

    def _repr_html_(self) -> str:
        summary = self.summary()
        return html.block(
            f"<p>{html.element('b', self.estimator)}<br>{html.text(self._sample.description)}</p>",
            html.table(display.cells(summary)),
            html.paragraph(" ".join(self._meaning(summary, 0.95))),
            *(html.bullets(heading, items) for heading, items in self._lists().items()),
        )

    def _lists(self) -> dict[str, tuple[str, ...]]:
        return {"Notes": self.notes}

    def _announce(self) -> None:
        """Run the checks that come with every result, and make notes and warnings of failures."""
        for check in self._first_checks():
            if check.verdict == "warn":
                self.notes += (check.message,)
                warn(check.message)

    def _first_checks(self) -> list[Check]:
        return self._computation_checks()

    def _computation_checks(self) -> list[Check]:
        return []

    def _meaning(self, summary: pd.DataFrame, level: float) -> list[str]:
        return display.meaning(summary, level, self._sample.outcome, self.heterogeneity)

    @abstractmethod
    def _summary(self, level: float) -> pd.DataFrame: ...

    @abstractmethod
    def _site_effects(self, level: float) -> pd.DataFrame: ...
