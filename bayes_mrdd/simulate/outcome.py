"""What a simulation study and a calibration have in common."""

from abc import ABC, abstractmethod
from typing import Any

import pandas as pd

from bayes_mrdd.results.provenance import installed_versions
from bayes_mrdd.storage import container
from bayes_mrdd.support import html
from bayes_mrdd.support.files import PathLike
from bayes_mrdd.support.text import blocks, bullets, paragraph


class Outcome(ABC):
    """The result of many replicates.

    Attributes
    ----------
    notes : tuple of str
        What failed, and why.
    settings, versions : dict
        What was simulated, with the seed; and the versions of Python and the packages.
    """

    notes: tuple[str, ...]

    def __init__(self, settings: dict[str, Any]) -> None:
        self.settings, self.versions = settings, dict(installed_versions())

    def describe(self) -> str:
        """The summary, rounded, as text."""
        return blocks(paragraph(self._heading()), self._cells().to_string())

    def save(self, path: PathLike) -> None:
        """Write a netCDF file that `load` reads."""
        facts = {"settings": self.settings, "versions": self.versions}
        container.write(path, self, {"result": type(self).__name__.lower(), **facts})

    def __repr__(self) -> str:
        return blocks(self.describe(), bullets("Notes", self.notes))

    def _repr_html_(self) -> str:
        parts = html.table(self._cells()), html.bullets("Notes", self.notes)
        return html.block(html.paragraph(self._heading()), *parts)

    @abstractmethod
    def _heading(self) -> str: ...

    @abstractmethod
    def _cells(self) -> pd.DataFrame: ...
