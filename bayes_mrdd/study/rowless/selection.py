"""From sums to a study's checked cells, with the notes and errors that its rows would give."""

from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayes_mrdd.data import sites as site_labels
from bayes_mrdd.data.cells import Cells
from bayes_mrdd.data.columns import note_incomplete
from bayes_mrdd.data.files.read import is_partitioned, kind_of
from bayes_mrdd.data.files.source import as_file
from bayes_mrdd.data.kept import Kept
from bayes_mrdd.data.moderators import Moderator, site_columns
from bayes_mrdd.data.predictors import Predictor, constant_column, note_baseline, varying_moderator
from bayes_mrdd.data.rows import study_terms
from bayes_mrdd.data.site_cells import SUMMED, SiteCells
from bayes_mrdd.data.sites import Sites, in_both_arms, note_lost_sites, require_two_sites
from bayes_mrdd.data.trend import NO_TREND, Trend
from bayes_mrdd.data.window import Scores
from bayes_mrdd.study.arguments import Arguments
from bayes_mrdd.study.cutoff import note_unchecked
from bayes_mrdd.study.moderation import of_sites
from bayes_mrdd.study.rd_design import RDDesign, note_donut, note_outside
from bayes_mrdd.study.rowless.summaries import Summaries, tally_of
from bayes_mrdd.study.rowless.tally import Design, Tally
from bayes_mrdd.study.trial_design import SIZE
from bayes_mrdd.support.errors import DataError, Notes, is_number


def is_rowless(data: Any) -> bool:
    if isinstance(data, Summaries) or is_partitioned(data):
        return True
    file = as_file(data)
    return file is not None and kind_of(file) == "netcdf"


def select_cells(data: Any, study: str, design: Design, arguments: Arguments, notes: Notes) -> Kept:
    total = tally_of(data, study, design, arguments, notes)
    counts = Counter(total.counts)
    site_labels.warn_of_odd_labels(total.seen.labels, notes, "sites")
    note_incomplete(total.gaps, counts["incomplete"], counts["rows"], notes)
    if isinstance(design, RDDesign):
        cells = _in_window(total, design, notes)
        blocks, trend = cells.sites, Trend(design.degree, bool(design.separate_slopes), total.reach)
    else:
        assert total.cells is not None
        cells, trend = total.cells, NO_TREND
        note_lost_sites(total.seen, cells.sites, "with no complete row", notes)
        labelled = None if design.block is None else cells.blocks
        n = cells.products.n
        kept, blocks = design.with_both_arms(cells.sites, labelled, cells.treated, notes, n)
        cells = cells.take(kept)
    return Kept(_arrange(cells, blocks, trend, design, total, notes))


def _in_window(total: Tally, design: RDDesign, notes: Notes) -> Cells:
    counts, cells = Counter(total.counts), total.cells
    if counts["assigned"] in (0, counts["rows"] - counts["incomplete"]) and total.extents:
        extent = total.extents[design.running]
        raise design.rule.one_sided(counts["assigned"] > 0, extent.low, extent.high)
    if cells is None or cells.treated.all() or not cells.treated.any():
        donut = "shrink the donut, " if design.donut else ""
        raise DataError(
            f"The window has no rows on one side of the rule {design.rule}: both sides need rows. "
            f"Check the cutoff, {donut}or widen the bandwidth."
        )
    if design.donut:
        note_donut(counts["donut"], design.donut, notes)
    note_outside(counts["outside"], notes)
    note_lost_sites(total.seen, cells.sites, "with no usable row in the window", notes)
    require_two_sites(cells.sites, could_pool=False)
    if design.takeup:
        cells = cells.take(in_both_arms(cells.sites, cells.treated, notes, n=cells.products.n))
    design.rule.note_ties(counts["ties"], notes)
    control, treated = (Scores(x, np.zeros_like(x)) for x in total.scores)
    design.check_scores(treated, control, notes)
    note_unchecked(str(design.treatment), counts["unchecked"], notes)
    return cells


def _arrange(
    cells: Cells,
    blocks: Sites,
    trend: Trend,
    design: Design,
    total: Tally,
    notes: Notes,
) -> SiteCells:
    covariates = _covariates(cells, design.covariates, notes)
    described, takeup = _moderators(cells, design, notes), tuple(map(str, design.takeup))
    moderators = site_columns(described, len(cells.sites.labels))
    terms, place = study_terms(trend, tuple(covariates), moderators, takeup), cells.columns.index
    stored = {
        "slope": [place(("slope", name, None)) for name in trend.terms.labels],
        "covariate_slope": list(covariates.values()),
        "takeup": [place(("takeup", name, None)) for name in design.takeup],
        "outcome": [place(("outcome", design.outcome, None))],
    }
    summed = terms.only(*SUMMED)
    at = [k for name in summed.names for k in stored[name]]
    # The slopes were summed in the score's own units.
    scale = np.ones(len(at))
    scale[summed.at("slope")] = trend.slopes(1.0, 1.0)
    shape, cell = (2, len(blocks.labels)), (cells.treated.astype(int), blocks.codes)
    counts, site = np.zeros(shape, dtype=int), np.zeros(shape[1], dtype=int)
    means, gram = np.zeros((*shape, len(at))), np.zeros((*shape, len(at), len(at)))
    counts[cell], site[blocks.codes] = cells.products.n, cells.sites.codes
    means[cell] = cells.products.mean[:, at] * scale
    gram[cell] = cells.products.gram[:, at][:, :, at] * np.outer(scale, scale)
    units = Sites(site, cells.sites.labels), Sites(np.arange(shape[1]), blocks.labels)
    gaps = np.array([np.nan if x is None else np.ptp(x) for x in total.doses])
    return SiteCells(counts, means, gram, *units, trend, terms, moderators, gaps, described)


def _covariates(cells: Cells, names: Iterable[Hashable], notes: Notes) -> dict[str, int]:
    """Each column's place, with a dummy for each category in use but the first."""
    mean, gram, places = cells.products.mean, cells.products.gram, {}
    for name in names:
        levels = _levels(cells, "covariate", name)
        if None in levels:
            at = places[str(name)] = levels[None]
            if np.ptp(mean[:, at]) == 0 and not gram[:, at, at].any():
                raise constant_column(name, mean[0, at])
            continue
        baseline, *others = levels
        if not others:
            raise constant_column(name, baseline)
        note_baseline(name, baseline, notes)
        places |= {f"{name}={level}": levels[level] for level in others}
    return places


def _moderators(cells: Cells, design: Design, notes: Notes) -> tuple[Moderator, ...]:
    site, products = cells.sites.codes, cells.products
    by_site = np.zeros((len(cells.sites.labels), len(cells.columns)))
    by_site[site] = products.mean
    varies = (products.mean != by_site[site]) | (np.einsum("jaa->ja", products.gram) > 0)
    for at, (role, name, _) in enumerate(cells.columns):
        if role == "moderator" and varies[:, at].any():
            raise varying_moderator(name, cells.sites.take(varies[:, at]).labels)
    columns: dict[Hashable, Predictor] = {}
    for name in design.moderators:
        levels = _levels(cells, "moderator", name)
        values = by_site[:, list(levels.values())]
        numeric = None in levels
        columns[name] = (
            values[:, 0]
            if numeric
            else pd.Categorical.from_codes(values.argmax(axis=1), pd.Index(list(levels)))
        )
    if getattr(design, "size_moderator", False):
        columns[SIZE] = np.bincount(site, products.n)
    return tuple(of_sites(name, column, notes) for name, column in columns.items())


def _levels(cells: Cells, role: str, name: Hashable) -> dict[Any, int]:
    """The place of each category in use, in order. A number has the one level None."""
    levels = {key[2]: i for i, key in enumerate(cells.columns) if key[:2] == (role, name)}
    used = [x for x, at in levels.items() if x is None or cells.products.mean[:, at].any()]
    return {
        x: levels[x] for x in sorted(used, key=lambda x: (0, x) if is_number(x) else (1, str(x)))
    }
