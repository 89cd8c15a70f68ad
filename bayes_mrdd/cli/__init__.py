"""The `bayes-mrdd` command. Each subcommand imports its own work, so that --help is quick."""

import sys

import typer

from bayes_mrdd.cli import analyse, demo, latent, power, simulate, warm_up
from bayes_mrdd.cli.groups import expanded
from bayes_mrdd.cli.messages import say, terminal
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
    warm_up.warm_up,
):
    app.command()(expanded(command))


def main(arguments: list[str] | None = None) -> None:
    try:
        with terminal():
            app(arguments, prog_name="bayes-mrdd")
    except DataError as error:
        say(f"Error: {error}")
        sys.exit(2)
