"""Options that every analysis has, declared once."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from functools import partial, wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from bayes_mrdd.cli import options as o
from bayes_mrdd.data.files.source import DataFile
from bayes_mrdd.support.errors import DataError, check_count, check_level
from bayes_mrdd.support.files import writable


def _reading(text: str, metavar: str) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="Reading the file")


def _writing(text: str) -> Any:
    return typer.Option(help=text, metavar="FILE", rich_help_panel="Output")


def _setting(flag: str, example: str, setting: str) -> tuple[str, str]:
    column, equals, value = setting.partition("=")
    if not equals:
        raise DataError(f"--{flag} is written like {example}, not {setting!r}.")
    return column, value


@dataclass(frozen=True)
class Input:
    file: Annotated[
        Path,
        typer.Argument(help="Text, Excel, Stata, SPSS, SAS, R, or a Parquet file or folder."),
    ]
    missing: Annotated[list[str] | None, _reading("A missing value, such as -99.", "CODE")] = None
    missing_in: Annotated[
        list[str] | None, _reading("The same for one column, even the site.", "COLUMN=CODE")
    ] = None
    encoding: Annotated[str | None, _reading("Such as cp1250.", "NAME")] = None
    separator: Annotated[str | None, _reading("Between cells, such as ';'.", "CHARACTER")] = None
    decimal: Annotated[str | None, _reading("The decimal mark.", ".|,")] = None
    sheet: Annotated[str | None, _reading("A workbook's sheet.", "NAME")] = None
    header_row: Annotated[int | None, _reading("The row of column names, from 1.", "N")] = None
    label: Annotated[
        list[str] | None, _reading("Words for a column, in tables and figures.", "COLUMN=WORDS")
    ] = None

    @property
    def labels(self) -> dict[str, str] | None:
        pairs = (_setting("label", "read=Reading", setting) for setting in self.label or ())
        return dict(pairs) or None

    @property
    def codes(self) -> Any:
        if not self.missing_in:
            return self.missing
        by_column: dict[str | None, list[str]] = {None: self.missing or []}
        for setting in self.missing_in:
            column, code = _setting("missing-in", "age=-99", setting)
            by_column.setdefault(column, list(by_column[None])).append(code)
        return by_column

    @property
    def data(self) -> DataFile:
        return DataFile(
            self.file,
            encoding=self.encoding,
            separator=self.separator and self.separator.replace("\\t", "\t"),
            decimal=self.decimal,
            sheet=self.sheet,
            header_row=self.header_row,
        )

    def study(self, kind: type, **design: Any) -> "partial[Any]":
        """Not yet made, since it may be wanted for each subgroup, or for each of the `outcomes`."""
        if len(outcomes := design.pop("outcomes", [])) == 1:
            design["outcome"] = outcomes[0]
        elif outcomes:
            design["outcomes"] = outcomes
        return partial(kind, self.data, missing=self.codes, labels=self.labels, **design)


@dataclass(frozen=True)
class Roles:
    outcome: o.Outcomes
    site: o.OptionalSite = None
    cluster: o.Cluster = None
    covariate: o.Covariates = None
    missing_covariates: o.MissingCovariates = "drop"
    moderator: o.Moderators = None
    weights: Annotated[str | None, o.design("Sampling or nonresponse weights.")] = None

    def study(self, kind: type, source: Input, **design: Any) -> "partial[Any]":
        design |= {"covariates": self.covariate, "moderators": self.moderator}
        design |= {"missing_covariates": self.missing_covariates, "weights": self.weights}
        return source.study(
            kind, outcomes=self.outcome, site=self.site, cluster=self.cluster, **design
        )


@dataclass(frozen=True)
class Rule:
    running: Annotated[str, o.design("The score that decides assignment.")]
    cutoff: o.Cutoff
    treated: o.Treated
    bandwidth: Annotated[
        str | None,
        o.design("For local linear regression: a number, BELOW:ABOVE, inf, cv or mse.", "WIDTH"),
    ] = None
    treatment: o.Treatment = None
    order: Annotated[
        str | None,
        o.design("By default smooth, or with a bandwidth 1 (local linear).", "smooth|1|2"),
    ] = None
    separate_slopes: Annotated[bool, o.design("Let slopes differ by side.", None)] = True
    donut: Annotated[float, o.design("Drop rows closer than this to the cutoff.", "WIDTH")] = 0

    @property
    def arguments(self) -> dict[str, Any]:
        return vars(self) | {
            "cutoff": o.number_or_name(self.cutoff),
            "bandwidth": None if self.bandwidth is None else o.bandwidth(self.bandwidth),
            "order": int(self.order) if self.order and self.order.isdecimal() else self.order,
        }


@dataclass(frozen=True)
class Sampling:
    by: Annotated[
        list[str] | None,
        o.design("Analyse its subgroups apart; repeat for more. Models may then be a list: a,b."),
    ] = None
    adjust: Annotated[
        str | None, o.estimator("For several outcomes' p-values: bh (default), holm or none.")
    ] = None
    seed: o.Seed = None
    draws: Annotated[int | None, o.estimator("Draws to keep in each chain.", "N")] = None
    tune: Annotated[int | None, o.estimator("Warm-up steps in each chain.", "N")] = None


@dataclass(frozen=True)
class Output:
    """Checked before any long work starts."""

    form: o.Format = "table"
    level: o.Level = 0.95
    by_site: Annotated[bool, o.output("Print each site's effect, not the summary.", "--sites")] = (
        False
    )
    ranks: Annotated[bool, o.output("Print each site's rank and q-value.", "--ranks")] = False
    predict: Annotated[Path | None, o.output("Print the effect in each site of this file.")] = None
    site_correlation: Annotated[
        bool,
        o.output("Print how the outcomes' effects correlate across sites.", "--site-correlation"),
    ] = False
    standardised: Annotated[bool, o.output("Give effects in SDs.", "--standardised")] = False
    effects: Annotated[
        str | None, o.output("Print the effect at each level of this moderator.")
    ] = None
    details: Annotated[bool, o.output("Print the full result in a terminal too.", "--details")] = (
        False
    )
    digits: Annotated[int | None, o.output("Decimals, in --export, markdown and latex.")] = None
    export: Annotated[
        Path | None, _writing("Also write the table: .docx, .xlsx, .tex, .md, .csv.")
    ] = None
    report: Annotated[Path | None, _writing("Also write a self-contained HTML page.")] = None
    save: Annotated[Path | None, _writing("Also save the result, without rows, as netCDF.")] = None

    def __post_init__(self) -> None:
        check_level(self.level)
        if len(self.tables) > 1:
            raise DataError(f"{self.tables[0]} cannot be used with {self.tables[1]}.")
        to_file = self.export and self.export.suffix.lower() != ".csv"
        if self.digits is not None:
            check_count("--digits", self.digits, 0)
            if not (to_file if self.export else self.form in ("markdown", "latex")):
                raise DataError("--digits is for --export to any file but CSV, markdown and latex.")
        if self.details and (self.form != "table" or self.tables):
            raise DataError(
                "--details is for the printed result, and not for another table or format."
            )
        if self.export:
            from bayes_mrdd.results.export import form_of

            form_of(self.export)

    @property
    def tables(self) -> list[str]:
        """The flags in use that print another table than the summary."""
        flags = {
            "--effects": self.effects,
            "--standardised": self.standardised,
            "--sites": self.by_site,
            "--ranks": self.ranks,
            "--predict": self.predict,
            "--site-correlation": self.site_correlation,
        }
        return [flag for flag, used in flags.items() if used]

    @property
    def of_one_result(self) -> bool:
        return bool(self.tables) and not self.site_correlation

    def check_paths(self, source: Path) -> None:
        targets = [writable(path) for path in (self.export, self.report, self.save) if path]
        if len({*targets, source.resolve()}) <= len(targets):
            raise DataError("The data, --export, --report and --save must be different files.")


def expanded(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of each dataclass among a command's parameters."""
    parameters: list[inspect.Parameter] = []
    groups = {}
    for name, parameter in inspect.signature(command).parameters.items():
        if isinstance(kind := parameter.annotation, type) and is_dataclass(kind):
            groups[name] = kind, inspect.signature(kind).parameters
        parameters += groups[name][1].values() if name in groups else [parameter]

    @wraps(command)
    def run(**given: Any) -> None:
        for name, (kind, fields) in groups.items():
            given[name] = kind(**{field: given.pop(field) for field in fields})
        if "source" in groups:
            given["output"].check_paths(given["source"].file)
            _check_for_sites(given)
            if len(getattr(given.get("columns"), "outcome", given.get("outcome", ()))) > 1:
                _check_for_impacts(given)
            elif given["sampling"].adjust or given["output"].site_correlation:
                flag = "--adjust" if given["sampling"].adjust else "--site-correlation"
                raise DataError(f"{flag} needs more than one --outcome.")
            moderators = getattr(given.get("columns"), "moderator", None) or []
            if given["output"].effects not in (None, *([] if given["sampling"].by else moderators)):
                raise DataError(
                    "--effects must name a --moderator of a study with rows, without --by."
                )
        command(**given)

    run.__signature__ = inspect.Signature([x.replace(kind=x.KEYWORD_ONLY) for x in parameters])  # type: ignore[attr-defined]
    run.__annotations__ = {x.name: x.annotation for x in parameters}
    return run


def _check_for_sites(given: dict[str, Any]) -> None:
    output, site = given["output"], getattr(given.get("columns"), "site", given.get("site"))
    for flag in {*output.tables} - {"--effects", "--standardised"}:
        if not site:
            raise DataError(f"{flag} needs --site.")
        if given["sampling"].by and not output.site_correlation:
            raise DataError(f"{flag} cannot be used with --by.")
        if given.get("reference") and (output.ranks or output.predict):
            raise DataError(f"{flag} needs a Bayesian fit, so leave out --reference.")
    if output.predict and not output.predict.is_file():
        raise DataError(f"--predict must name a file of sites, and there is no '{output.predict}'.")


def _check_for_impacts(given: dict[str, Any]) -> None:
    others = given.get("contrast"), given.get("curve"), given.get("reference") == "all"
    if given["output"].of_one_result or any(others):
        raise DataError(
            "--sites, --ranks, --predict, --standardised, --effects, --contrast, --curve and "
            "--reference all are for one --outcome."
        )
