"""Draw users' text in whatever script it is written, where an installed font allows."""

from contextlib import suppress
from functools import cache
from typing import Any

from bayes_mrdd.support.errors import warn
from bayes_mrdd.support.lazy import Deferred, plt

font_manager = Deferred("matplotlib.font_manager:")
_NO_FONT = (
    "No installed font has some characters of these labels, so they are shown as Unicode numbers. "
    "Install one that has them, such as Noto Sans CJK, and delete Matplotlib's font cache."
)


def drawable(text: str) -> str:
    """Characters that no font has become their numbers, which unlike boxes can be told apart."""
    if unknown := [c for c in _lacking(text) if not _fallback(c)]:
        warn(_NO_FONT)
    return text.translate({ord(c): f"[{ord(c):04X}]" for c in unknown})


def _lacking(text: str) -> set[str]:
    if text.isascii():
        return set()
    usual = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    return {c for c in text if not c.isascii() and not usual.get_char_index(ord(c))}


def _fallback(character: str) -> str:
    return next((name for name, codes in _installed().items() if ord(character) in codes), "")


@cache
def _installed() -> dict[str, frozenset[int]]:
    """Each family's characters, the fullest first, so that a label seldom mixes fonts."""
    found: dict[str, frozenset[int]] = {}
    # Labels use a family's regular file, and its bold one may have fewer characters.
    for font in sorted(font_manager.fontManager.ttflist, key=lambda x: (x.weight != 400, x.fname)):
        # Matplotlib's own last resort has a box for every character.
        if font.name not in found and "Last" not in font.name and font.style == "normal":
            with suppress(OSError, RuntimeError):
                found[font.name] = frozenset(font_manager.get_font(font.fname).get_charmap())
    return dict(sorted(found.items(), key=lambda item: -len(item[1])))


def add_fonts(figure: Any) -> None:
    """Give each text of the figure the fonts that it needs."""
    for text in figure.findobj(plt.Text):
        if needed := {_fallback(c) for c in _lacking(text.get_text())} - {""}:
            text.set_fontfamily([*text.get_fontfamily(), *sorted(needed)])
