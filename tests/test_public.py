"""Programs written against a release keep working.

`python -m tests.test_public` records the interface. Its lines may be added to, and never cut.
"""

import inspect
from pathlib import Path

import typer

import bayes_mrdd as mrdd
from bayes_mrdd.cli import app

RECORD = Path(__file__).with_name("public.txt")


def calls(owner, prefix):
    """The arguments of each public function, class and method."""
    names = getattr(owner, "__all__", None) or [x for x in dir(owner) if not x.startswith("_")]
    for name in names:
        value = getattr(owner, name)
        if inspect.isclass(value) and issubclass(value, Exception):
            yield prefix + name, []
        elif inspect.ismodule(value):
            yield from calls(value, f"{prefix}{name}.")
        elif callable(value):
            # Results are returned and never constructed.
            returned = inspect.isclass(value) and hasattr(value, "save") | (value is mrdd.Checks)
            arguments = [] if returned else inspect.signature(value).parameters
            yield prefix + name, [x for x in arguments if x != "self"]
            if inspect.isclass(value):
                yield from calls(value, f"{prefix}{name}.")


def interface():
    found = dict(calls(mrdd, ""))
    for name, command in typer.main.get_command(app).commands.items():
        found[f"bayes-mrdd {name}"] = [flag for x in command.params for flag in x.opts]
    return found


def test_no_name_argument_or_flag_is_lost_and_none_is_added_unawares():
    lines = (line.partition(":") for line in RECORD.read_text().splitlines())
    assert interface() == {name: arguments.split() for name, _, arguments in lines}


if __name__ == "__main__":
    RECORD.write_text("".join(" ".join([f"{k}:", *v]) + "\n" for k, v in interface().items()))
