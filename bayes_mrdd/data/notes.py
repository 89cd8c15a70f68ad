"""A record of what was dropped or looks odd."""

from bayes_mrdd.errors import warn


class Notes(list[str]):
    """Sentences for the user, in the order in which they arose."""

    def warn(self, message: str) -> None:
        """Record a doubt and raise it as a warning too."""
        self.append(message)
        warn(message)
