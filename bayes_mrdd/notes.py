"""A record of what was dropped or looks odd."""

from bayes_mrdd.errors import warn


class Notes(list[str]):
    """Sentences for the user, in the order in which they arose."""

    def __init__(self, quiet: bool = False) -> None:
        super().__init__()
        self._quiet = quiet
        self.doubts: list[str] = []

    def warn(self, message: str) -> None:
        """Record a doubt and raise it as a warning too."""
        self.append(message)
        self.doubts.append(message)
        if not self._quiet:
            warn(message)
