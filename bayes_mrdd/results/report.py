"""One self-contained page: what a client reads, and then a technical appendix."""

import base64
import io
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from html import escape
from itertools import combinations, product
from typing import Any

import pandas as pd

from bayes_mrdd.results import brief, display
from bayes_mrdd.results.checks import Checks, skipped
from bayes_mrdd.results.layout import lay_out
from bayes_mrdd.results.plain_words import for_clients
from bayes_mrdd.results.style import Figure
from bayes_mrdd.results.text_tables import as_html
from bayes_mrdd.support import html
from bayes_mrdd.support.errors import DataError, NeedsRows, listening
from bayes_mrdd.support.lazy import plt
from bayes_mrdd.support.progress import Progress
from bayes_mrdd.support.text import count

_FOR_CLIENTS = {
    "rd": "The outcome by score, with the fitted jump",
    "first_stage": "Take-up by assignment",
    "ate": "The effect by score",
    "forest": "Each site's effect",
}
_TECHNICAL = {
    "itt": "Each site's ITT effect against its compliance",
    "extrapolation": "What the effect by score rests on",
    "effect_sd": "The posterior and the prior of the cross-site SD",
    "distribution": "The distribution of the sites' effects",
}
_BY_ARM = ("effect_sd", "forest", "distribution")
_APPENDIX = "Technical appendix"

# pyplot's interactive mode is one flag for all threads.
_ONE_FIGURE = threading.RLock()
_FOR_EVALUATORS = {"attrition": "Attrition", "balance": "Balance, as standardised differences"}
_BOUNDARIES = (
    "The boundaries are those of the What Works Clearinghouse Standards Handbook 4.1. This is not "
    "a Clearinghouse rating, and people who have no row in the data are not counted."
)
_PAGE = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; \
style-src 'unsafe-inline'">
<title>{title}</title><style>
body {{ font: 16px/1.5 system-ui, sans-serif; color: #222; background: white;
  max-width: 58rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }}
h1 ~ h1 {{ margin-top: 4rem; padding-top: 1rem; border-top: 3px solid #222; break-before: page }}
small {{ color: #555 }}
h2 {{ margin-top: 2.2rem; border-bottom: 1px solid #ccc }}
table {{ border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums;
  display: block; overflow-x: auto; margin: 1rem 0 }}
th, td {{ padding: .2rem .5rem; border-bottom: 1px solid #e5e5e5; vertical-align: top }}
tbody th {{ font-weight: 500 }}
figure {{ margin: 1.5rem 0 }} figcaption {{ font-weight: 600 }}
img {{ max-width: 100%; width: 44rem }} summary {{ cursor: pointer }}
@media (max-width: 500px) {{ table {{ font-size: 12px }} th, td {{ padding: .2rem .3rem }} }}
.doubts {{ border-left: 4px solid #D55E00; background: #fdf3ec; padding: .1rem 1rem }}
</style></head><body>
{body}
</body></html>
"""


def render(result: Any, level: float) -> str:
    """`result` is a `Fit` or an `Estimate`. Doubts go on the page, and are not warned of again."""
    with listening(alone=True):
        return _render(result, level)


def page(heading: str, for_client: Iterable[str], appendix: Iterable[str]) -> str:
    parts = [html.element("h1", heading), *for_client, html.element("h1", _APPENDIX), *appendix]
    return _PAGE.format(title=escape(heading), body="\n".join(filter(None, parts)))


def title(result: Any) -> str:
    outcome = result._facts.outcome_label
    return f"The effect on {outcome}" if outcome else "The pooled effect"


def doubts(reasons: Sequence[str], labels: Mapping[Any, str]) -> str:
    """For the client. The appendix has them in full."""
    listed = html.bullets(display.DOUBTS, (for_clients(x, labels) for x in reasons))
    return f'<div class="doubts">{listed}</div>' if reasons else ""


def of_impacts(table: Any, results: Mapping[str, Any], level: float) -> str:
    """`table` is an `Impacts`, and `results` are all of its results, by where they stand."""
    for_client = [
        doubts(table._doubts(), table._labels),
        _published(lambda: table.summary(level)),
        figure(lambda: table.plot(level=level), "All the effects"),
        _published(table.baseline),
        _published(table.attrition),
    ]
    appendix = [
        html.bullets(display.DOUBTS, table._doubts()),
        html.bullets("Notes", table._own_notes),
        html.paragraph(f"The table's seed is {table.seed}."),
        html.element("h2", "Each result"),
        *each_in_brief({place: (x, {x.name: x}) for place, x in results.items()}, level),
    ]
    return page("Impact report", for_client, appendix)


def each_in_brief(results: Mapping[str, tuple[Any, Mapping[str, Any]]], level: float) -> list[str]:
    """Each has its chosen result, and all its models."""
    parts, say = [], Progress(True, wait=True)
    for heading, (result, models) in results.items():
        say(f"Checking {heading}.")
        parts.append(html.folded(heading, _in_brief(result, models, level)))
    return parts


def _published(table: Callable[[], pd.DataFrame]) -> str:
    """Nothing, if the table cannot be had."""
    try:
        return as_html(lay_out(table()))
    except DataError:
        return ""


def _in_brief(result: Any, models: Mapping[str, Any], level: float) -> str:
    """One of many results, without figures. `result` is the chosen one of the `models`."""
    checks = _all_checks(result)
    parts = [
        _findings(result, level),
        html.paragraph(result._facts.description),
        *(html.bullets(heading, items) for heading, items in result._lists().items()),
        html.bullets("Estimators", [f"{label}: {x.estimator}." for label, x in models.items()]),
        _effect_sizes(result, level),
        *(html.element("h3", name) + each._repr_html_() for name, each in checks.items()),
        *_for_evaluators(checks["The design"], drawn=False),
        html.element("h3", "To repeat this"),
        _provenance(result, hasattr(result, "idata")),
    ]
    return "".join(parts)


def _findings(result: Any, level: float) -> str:
    first, *rest = result._meaning(result.summary(level), level)
    return html.paragraph(first) + (html.paragraph(" ".join(rest)) if rest else "")


def _all_checks(result: Any) -> dict[str, Checks]:
    try:
        checks = {"The design": result._source.study.checks()}
    except NeedsRows as cause:
        checks = {"The design": Checks([skipped("design", str(cause))])}
    if hasattr(result, "checks"):
        checks["The model and its computation"] = result.checks()
    return checks


def _for_client(result: Any, checks: Checks, level: float) -> list[str]:
    labels, summary = result._facts.labels, result.summary(level)
    findings = result._findings(summary, level)
    findings += display.in_a_new_site(dict(summary.iterrows()), result._facts)
    sample = f"{result._facts.description} {brief.dropped(result.notes)}".strip()
    return [
        doubts(result._doubts(), labels),
        html.element("h2", "Findings"),
        html.paragraph(for_clients(" ".join(findings), labels)),
        _published(lambda: result.impact(level)),
        html.element("h2", "The study"),
        html.paragraph(for_clients(sample, labels)),
        *(
            html.paragraph(for_clients(check.message, labels))
            for check in checks.values()
            if check._kind in _FOR_EVALUATORS and check.verdict != "skipped"
        ),
        *_figures(result, _FOR_CLIENTS, level),
    ]


def _render(result: Any, level: float) -> str:
    bayesian, checks, reasons = hasattr(result, "idata"), _all_checks(result), result._doubts()
    warned = (c for each in checks.values() for c in each.values() if c.verdict == "warn")
    further = [c.name for c in warned if c.message not in reasons]
    for_client = _for_client(result, checks["The design"], level)
    if further:
        caution = f"The appendix has {count(len(further), 'further check')} with a warning."
        for_client.insert(1, html.paragraph(caution))
    appendix = [
        html.bullets(display.DOUBTS, reasons),
        _findings(result, level),
        html.paragraph(f"These checks below also warn: {', '.join(further)}.") if further else "",
        html.element("h2", "Design and sample"),
        html.paragraph(result._facts.description),
        *(html.bullets(heading, items) for heading, items in result._lists().items()),
        *_for_evaluators(checks["The design"], drawn=True),
        html.element("h2", f"Estimates, with {100 * level:g}% intervals"),
        _estimates(result, level, bayesian),
        _effect_sizes(result, level),
        *_comparisons(result, level),
        *_figures(result, _TECHNICAL, level),
        html.element("h2", "Checks"),
        *(_checks(heading, each) for heading, each in checks.items()),
        html.element("h2", "Sites") + _sites(result, level) if result._facts.has_sites else "",
        html.element("h2", "Priors") + result.priors._repr_html_() if bayesian else "",
        html.element("h2", "To repeat this"),
        _provenance(result, bayesian),
    ]
    return page(title(result), for_client, appendix)


def _for_evaluators(checks: Checks, drawn: bool) -> Iterable[str]:
    for (kind, heading), check in product(_FOR_EVALUATORS.items(), checks.values()):
        if check._kind != kind or check.verdict == "skipped":
            continue
        yield html.element("h3", heading) + html.paragraph(check.message)
        if kind == "balance":
            yield html.table(display.cells(check.numbers))
        elif check.label:
            yield html.paragraph(_BOUNDARIES)
            yield figure(check.plot, "The loss against the boundaries") if drawn else ""


def _effect_sizes(result: Any, level: float) -> str:
    try:
        sizes = result.summary(level, standardised=True)
    except NeedsRows:
        return ""
    rows = sizes.loc[~sizes.index.str.match("sigma|effect_var"), display.COLUMNS]
    heading = html.element("h3", "Effect sizes") + html.paragraph(f"{sizes.columns.name}.")
    return heading + html.table(display.cells(rows))


def _estimates(result: Any, level: float, bayesian: bool) -> str:
    results, remarks = {result.name: result}, []
    if bayesian:
        results = {"Bayesian": result}
        try:
            reference = result._source.study.reference(**result._source.counterpart)
            results["reference"] = reference
            remarks = [note for note in reference.notes if note not in result.notes]
        except DataError as error:
            remarks = [f"There is no frequentist reference. {error}"]
    table = display.side_by_side(results, level).drop(columns=["n", "n_sites"])
    described = [f"{label}: {each.estimator}." for label, each in results.items()]
    return (
        html.table(display.cells(table))
        + html.bullets("Estimators", described)
        + html.bullets("Notes on the reference", remarks)
    )


def _sites(result: Any, level: float) -> str:
    try:
        robust = "weight" in result._facts.sites
        table = html.table(display.cells(result.sites(level, robust=robust)))
    except DataError as error:
        return html.paragraph(str(error))
    return html.folded(f"All {result.n_sites:,} sites", table)


def _figures(result: Any, captions: Mapping[str, str], level: float) -> Iterable[str]:
    several = getattr(result, "takeup", ())
    for name, caption in captions.items():
        choices = [{"takeup": x} for x in several] if len(several) > 1 and name != "rd" else [{}]
        choices = _arms(result) if name in _BY_ARM and _arms(result)[0] else choices
        for choice in choices if hasattr(result.plot, name) else []:
            draw = partial(getattr(result.plot, name), level=level, **choice)
            yield figure(draw, ": ".join([caption, *map(str, choice.values())]))


def _arms(result: Any) -> list[dict[str, Any]]:
    return [{"arm": x} for x in getattr(result, "arms", ())] or [{}]


def _comparisons(result: Any, level: float) -> Iterable[str]:
    """Of arms with each other, and of each moderator's levels."""
    for first, second in combinations(getattr(result, "arms", ()), 2):
        with suppress(DataError):
            table = html.table(display.cells(result.contrast(first, second, level)))
            yield html.element("h3", f"{first} less {second}") + table
    for moderator, arm in product(result._facts.described, _arms(result)):
        asked = {"by": moderator.name, "level": level, **arm}
        heading = f"Effects by {moderator.name}"
        with suppress(DataError):
            table = html.table(display.cells(result.effects(**asked)))
            yield html.element("h3", ": ".join([heading, *arm.values()])) + table
            yield figure(partial(result.plot.effects, **asked), heading)


def _checks(heading: str, checks: Checks) -> str:
    drawn = {"warn": "", "pass": "", "skipped": ""}
    for check in checks.values():
        if check.label and check._kind != "attrition":
            drawn[check.verdict] += figure(check.plot, check.name)
    passed = (
        html.folded("Figures of the checks that passed", drawn["pass"]) if drawn["pass"] else ""
    )
    return html.element("h3", heading) + checks._repr_html_() + drawn["warn"] + passed


def figure(draw: Callable[[], Figure], caption: str) -> str:
    """As an image, or nothing where the design has no such figure."""
    try:
        with _ONE_FIGURE, plt.ioff():
            drawn = draw()
    except DataError:
        return ""
    image = io.BytesIO()
    try:
        drawn.savefig(image, format="png", dpi=120)
    finally:
        plt.close(drawn)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    picture = f'<img alt="{escape(caption)}" src="{source}">'
    return f"<figure>{html.element('figcaption', caption)}{picture}</figure>"


def _provenance(result: Any, bayesian: bool) -> str:
    facts: dict[str, object] = {"seed": result.seed} if hasattr(result, "seed") else {}
    if bayesian:
        posterior = result.idata["posterior"]
        facts |= {"chains": posterior.sizes["chain"], "draws a chain": posterior.sizes["draw"]}
        facts |= {name: posterior.attrs[name] for name in ("tuning_steps", "target_accept")}
    facts |= result.versions
    return html.table(pd.Series(facts, dtype=object, name="value").to_frame(), "left")
