"""The `bayes-mrdd` command."""

import sys

import typer

from bayes_mrdd.cli import analyse, demo, latent, power, simulate
from bayes_mrdd.cli.groups import expanded
from bayes_mrdd.cli.output import say, terminal
from bayes_mrdd.support.errors import DataError

app = typer.Typer(
    help="Estimate a programme's mean effect, and how much it varies between sites.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (
    demo.demo,
    analyse.sharp,
    analyse.fuzzy,
    latent.latent,
    analyse.trial,
    analyse.trial_iv,
    analyse.meta,
    power.power,
    simulate.simulate,
):
    app.command()(expanded(command))


def main(arguments: list[str] | None = None) -> None:
    try:
        with terminal():
            app(arguments, prog_name="bayes-mrdd")
    except DataError as error:
        say(f"Error: {error}")
        sys.exit(2)
