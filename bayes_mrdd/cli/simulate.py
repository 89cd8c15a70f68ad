"""The command that runs a simulation study."""

import sys
from collections.abc import Callable
from pathlib import Path
from pkgutil import resolve_name
from typing import Annotated, Any

import typer

import bayes_mrdd as mrdd
from bayes_mrdd.cli import options as o
from bayes_mrdd.cli.messages import say
from bayes_mrdd.support.errors import DataError, check_choice
from bayes_mrdd.support.text import bullets, read_value

GENERATORS = "sharp_rd", "noncompliance", "trial", "latent_rd"


def _running(text: str, metavar: str) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="Running")


def simulate(
    generator: Annotated[
        str, typer.Argument(help=f"{', '.join(GENERATORS)}; or your own, as module:function.")
    ],
    scenario: Annotated[
        list[str] | None,
        o.design("An argument of the generator, such as sites=30,150. Repeat it.", "NAME=VALUES"),
    ] = None,
    estimator: Annotated[
        list[str] | None,
        o.estimator("bayes (default), or a reference: 'firc2 method=ml'. Repeat it."),
    ] = None,
    replicates: Annotated[int, _running("Data sets in each scenario.", "N")] = 200,
    seed: Annotated[int, _running("Decides the seed of each data set.", "N")] = 0,
    folder: Annotated[Path | None, _running("Keep replicates here, to resume.", "FOLDER")] = None,
    workers: Annotated[int | None, _running("Local workers; one a processor.", "N")] = None,
    scheduler: Annotated[str | None, _running("A Dask scheduler to use.", "ADDRESS")] = None,
    form: o.Format = "table",
    level: o.Level = 0.95,
    export: Annotated[
        Path | None, o.output("Also write the table: .csv, .xlsx, .md, .tex.")
    ] = None,
) -> None:
    """Measure estimators' bias, RMSE, coverage and interval width on simulated data."""
    from bayes_mrdd.cli.output import show_table
    from bayes_mrdd.results.export import form_of

    if export:
        form_of(export)
    simulation = mrdd.simulate.run(
        _generator(generator),
        mrdd.simulate.grid(**_arguments(scenario or [])),
        estimator or "bayes",
        replicates=replicates,
        seed=seed,
        level=level,
        folder=folder,
        workers=workers,
        scheduler=scheduler,
    )
    table = simulation.summary().reset_index()
    show_table(table, form, simulation.describe())
    say(bullets("\nNotes", simulation.notes))
    if export:
        mrdd.export(table, export)


def _generator(name: str) -> Callable[..., Any]:
    if ":" not in name:
        check_choice("The generator", name, GENERATORS)
        return getattr(mrdd.simulate, name)
    sys.path.append(str(Path.cwd()))
    try:
        return resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise DataError(f"Cannot import the generator {name!r}: {error}.") from None


def _arguments(settings: list[str]) -> dict[str, Any]:
    arguments = {}
    for setting in settings:
        name, _, text = setting.partition("=")
        name = name.strip().replace("-", "_")
        if not text or name in arguments:
            raise DataError(f"Write each argument once, like --scenario sites=30,150: {setting!r}.")
        values = [read_value(word.strip()) for word in text.split(",")]
        arguments[name] = values if len(values) > 1 else values[0]
    return arguments
