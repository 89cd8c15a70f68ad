"""One self-contained page on a result."""

import base64
import io
from collections.abc import Callable, Iterable
from functools import partial
from html import escape
from typing import Any

import pandas as pd

from bayes_mrdd.results import display
from bayes_mrdd.results.checks import Checks, skipped
from bayes_mrdd.results.style import Figure, pyplot
from bayes_mrdd.support import html
from bayes_mrdd.support.errors import DataError, NeedsRows, listening

_FIGURES = {
    "rd": "The outcome by score, with the fitted jump",
    "first_stage": "Take-up by assignment",
    "itt": "Each site's ITT effect against its compliance",
    "ate": "The effect by score",
    "extrapolation": "What the effect by score rests on",
    "effect_sd": "The posterior and the prior of the cross-site SD",
    "forest": "Each site's effect",
}
_PAGE = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; \
style-src 'unsafe-inline'">
<title>{title}</title><style>
body {{ font: 16px/1.5 system-ui, sans-serif; color: #222; background: white;
  max-width: 52rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }}
h2 {{ margin-top: 2.2rem; border-bottom: 1px solid #ccc }}
table {{ border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums;
  display: block; overflow-x: auto; margin: 1rem 0 }}
th, td {{ padding: .2rem .7rem; border-bottom: 1px solid #e5e5e5; vertical-align: top }}
tbody th {{ font-weight: 500 }}
figure {{ margin: 1.5rem 0 }} figcaption {{ font-weight: 600 }}
img {{ max-width: 100%; width: 44rem }} summary {{ cursor: pointer }}
.doubts {{ border-left: 4px solid #D55E00; background: #fdf3ec; padding: .1rem 1rem }}
</style></head><body>
{body}
</body></html>
"""


def render(result: Any, level: float) -> str:
    """`result` is a `Fit` or an `Estimate`. Doubts go on the page, and are not warned of again."""
    with listening(alone=True):
        return _render(result, level)


def _render(result: Any, level: float) -> str:
    bayesian, summary = hasattr(result, "idata"), result.summary(level)
    try:
        checks = {"The design": result._source.checks()}
    except NeedsRows as cause:
        checks = {"The design": Checks([skipped("design", str(cause))])}
    if hasattr(result, "checks"):
        checks["The model and its computation"] = result.checks()
    doubts, warned = result._doubts(), (c for each in checks.values() for c in each.values())
    further = [c.name for c in warned if c.verdict == "warn" and c.message not in doubts]
    title = (
        f"The effect on {result._sample.outcome}" if result._sample.outcome else "The pooled effect"
    )
    parts = [
        html.element("h1", title),
        f'<div class="doubts">{html.bullets(display.DOUBTS, doubts)}</div>' if doubts else "",
        html.paragraph(" ".join(result._meaning(summary, level))),
        html.paragraph(f"These checks below also warn: {', '.join(further)}.") if further else "",
        html.element("h2", "Design and sample"),
        html.paragraph(result._sample.description),
        *(html.bullets(heading, items) for heading, items in result._lists().items()),
        html.element("h2", f"Estimates, with {100 * level:g}% intervals"),
        _estimates(result, level, bayesian),
        html.element("h2", "Figures"),
        *_figures(result, level),
        html.element("h2", "Checks"),
        *(_checks(heading, each) for heading, each in checks.items()),
        html.element("h2", "Sites") + _sites(result, level) if result._sample.has_sites else "",
        html.element("h2", "Priors") + result.priors._repr_html_() if bayesian else "",
        html.element("h2", "To repeat this"),
        _provenance(result, bayesian),
    ]
    return _PAGE.format(title=escape(title), body="\n".join(filter(None, parts)))


def _estimates(result: Any, level: float, bayesian: bool) -> str:
    results, remarks = {result.name: result}, []
    if bayesian:
        results = {"Bayesian": result}
        try:
            results["reference"] = reference = result._source.reference()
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
        table = html.table(
            display.cells(result.sites(level, robust="weight" in result._sample.sites))
        )
    except DataError as error:
        return html.paragraph(str(error))
    return _folded(f"All {result.n_sites:,} sites", table)


def _figures(result: Any, level: float) -> Iterable[str]:
    several = getattr(result, "takeup", ())
    for name, caption in _FIGURES.items():
        choices = [{"takeup": x} for x in several] if len(several) > 1 and name != "rd" else [{}]
        for choice in choices if hasattr(result.plot, name) else []:
            yield _figure(partial(getattr(result.plot, name), level=level, **choice), caption)


def _checks(heading: str, checks: Checks) -> str:
    drawn = {"warn": "", "pass": "", "skipped": ""}
    for check in checks.values():
        if check.label:
            drawn[check.verdict] += _figure(check.plot, check.name)
    passed = _folded("Figures of the checks that passed", drawn["pass"]) if drawn["pass"] else ""
    return html.element("h3", heading) + checks._repr_html_() + drawn["warn"] + passed


def _figure(draw: Callable[[], Figure], caption: str) -> str:
    """As an image, or nothing where the design has no such figure."""
    plt = pyplot()
    try:
        with plt.ioff():
            figure = draw()
    except DataError:
        return ""
    image = io.BytesIO()
    try:
        figure.savefig(image, format="png", dpi=120)
    finally:
        plt.close(figure)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    picture = f'<img alt="{escape(caption)}" src="{source}">'
    return f"<figure>{html.element('figcaption', caption)}{picture}</figure>"


def _folded(heading: str, content: str) -> str:
    return f"<details>{html.element('summary', heading)}{content}</details>"


def _provenance(result: Any, bayesian: bool) -> str:
    facts: dict[str, object] = {"seed": result.seed} if hasattr(result, "seed") else {}
    if bayesian:
        posterior = result.idata["posterior"]
        facts |= {"chains": posterior.sizes["chain"], "draws a chain": posterior.sizes["draw"]}
        facts |= {name: posterior.attrs[name] for name in ("tuning_steps", "target_accept")}
    facts |= result.versions
    return html.table(pd.Series(facts, dtype=object, name="value").to_frame(), "left")
