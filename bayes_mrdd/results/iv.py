"""What Bayesian and frequentist IV results have in common."""

import math
from dataclasses import dataclass

import pandas as pd

from bayes_mrdd.data.disclosure import WHY, revealing
from bayes_mrdd.data.instruments import SiteInstruments
from bayes_mrdd.errors import DataError, check_choice, check_level, warn
from bayes_mrdd.reference.iv.anderson_rubin import AndersonRubin, Intervals
from bayes_mrdd.reference.iv.within_sites import OwnFits
from bayes_mrdd.results import display
from bayes_mrdd.results.archive import Archive
from bayes_mrdd.results.base import COLUMNS, Result
from bayes_mrdd.storage.registry import stored
from bayes_mrdd.text import blocks, bullets, listing, number


@stored("iv_context")
@dataclass(frozen=True)
class IVContext:
    """What an IV result needs of its study. `anderson_rubin` is None with several mediators."""

    data: SiteInstruments
    own: OwnFits
    first_stage: pd.DataFrame
    assumptions: tuple[str, ...]
    anderson_rubin: AndersonRubin | None


class IVResult(Result):
    """What the fits and estimates of `FuzzyRD` and `TrialIV` add to a result.

    With several kinds of take-up, the summary's rows carry their names, as in ``effect[hours]``.
    """

    _context: IVContext

    @property
    def takeup(self) -> tuple[str, ...]:
        """The names of the take-up columns."""
        return self._context.data.takeup

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What this estimate rests on, in sentences."""
        return self._context.assumptions

    @property
    def first_stage(self) -> pd.DataFrame:
        """The instrument's strength, as in the study's `first_stage`."""
        return self._context.first_stage.copy()

    def anderson_rubin(self, level: float = 0.95) -> Intervals:
        """The mean effects that a test cannot reject, however weak the instrument.

        The test is that of option B's mixed model, or for "b_fixed" its own.

        Parameters
        ----------
        level
            The confidence level.

        Returns
        -------
        list of (lower, upper)
            One interval; or, if mean compliance is not clearly different from zero, the whole
            line or two intervals that run to infinity.
        """
        check_level(level)
        if self._context.anderson_rubin is None:
            raise DataError("The Anderson-Rubin interval is for one kind of take-up, not several.")
        return self._context.anderson_rubin.intervals(level)

    def sites(self, level: float = 0.95, takeup: str | None = None) -> pd.DataFrame:
        """Each site's effect of take-up, indexed by the site's label.

        Parameters
        ----------
        level
            The intervals' probability.
        takeup
            Which kind of take-up, if there are several. By default they are stacked, and the
            index is (takeup, site).

        Returns
        -------
        pandas.DataFrame
            The site's `n`; from its own rows alone, `raw_itt`, `raw_compliance` and their ratio
            `raw`, each with an SE; and the model's shrunken `estimate`, `se`, `lower`, `upper`.
        """
        check_level(level)
        if takeup is None and len(self.takeup) > 1:
            return pd.concat(
                {name: self.sites(level, name) for name in self.takeup}, names=["takeup"]
            )
        k, own, sites = self._which(takeup), self._context.own, self._sample.sites
        rows = self._context.data.sites.get_indexer(sites.index)
        shrunken = self._takeup_site_effects(k, level)
        return sites.assign(
            raw_itt=own.jumps[rows, -1],
            raw_itt_se=own.se[rows, -1],
            raw_compliance=own.jumps[rows, k],
            raw_compliance_se=own.se[rows, k],
            **{name: shrunken[name].to_numpy() for name in COLUMNS},
        )

    def describe(self, level: float = 0.95) -> str:
        """The estimator, the sample, the summary, what it means and what it assumes, as text."""
        return blocks(super().describe(level), bullets("This assumes that", self.assumptions))

    def _archive(self, rows: bool) -> Archive:
        data = self._context.data
        if not rows and len(sites := data.sites[revealing(data.products)]):
            warn(
                f"The file holds each site's sums, and those of {listing(sites)} can reveal "
                f"individuals: they have {WHY}. Guard it as you would the rows."
            )
        return super()._archive(rows)

    def _lists(self) -> dict[str, tuple[str, ...]]:
        return {"This assumes that": self.assumptions} | super()._lists()

    def _which(self, takeup: str | None) -> int:
        if takeup is None and len(self.takeup) > 1:
            raise DataError(
                f"Say which kind of take-up with takeup=: {listing(self.takeup, None)}."
            )
        name = self.takeup[0] if takeup is None else takeup
        check_choice("takeup", name, self.takeup)
        return self.takeup.index(name)

    def _row_name(self, quantity: str, k: int) -> str:
        return f"{quantity}[{self.takeup[k]}]" if len(self.takeup) > 1 else quantity

    def _takeup_site_effects(self, k: int, level: float) -> pd.DataFrame:
        return self._site_effects(level)

    def _meaning(self, summary: pd.DataFrame, level: float) -> list[str]:
        sentences, moderated = [], bool(self._sample.moderators)
        for k, name in enumerate(self.takeup):
            quantities = ("effect", "effect_sd", "new_site_effect", "compliance")
            names = {quantity: self._row_name(quantity, k) for quantity in quantities}
            rows = {q: summary.loc[row] for q, row in names.items() if row in summary.index}
            effect = display.with_interval(rows["effect"], level)
            on_outcome = f"of one unit of {name!r} on {self._sample.outcome!r}"
            sentences.append(f"The mean effect {on_outcome} is {effect}.")
            sentences += display.variation(rows, level, moderated)
            if "compliance" in rows:
                compliance = display.with_interval(rows["compliance"], level)
                sentences.append(f"On average, assignment moves {name!r} by {compliance}.")
        return sentences + display.q_sentences(self.heterogeneity, moderated)


def describe_set(intervals: Intervals) -> str:
    (lower, upper), (start, _) = intervals[0], intervals[-1]
    if len(intervals) == 2:
        return f"every value but those from {number(upper)} to {number(start)}"
    return "the whole line" if math.isinf(upper) else f"{number(lower)} to {number(upper)}"
