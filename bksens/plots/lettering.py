"""Text that is drawn as itself, in fonts that have its characters, and wrapped by its width."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import matplotlib as mpl
from matplotlib import font_manager
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import Formatter

from bksens.report.document import printable, wrap

_LINE_SPACING = 1.2
# Letters are fitted to whole pixels, which at 72 or 80 dpi makes small text up to 12% wider.
_SLACK = 1.13


def families_for(text: str) -> list[str]:
    """The user's font families, then installed ones that have the characters still missing."""
    return [*mpl.rcParams["font.family"], *_search(text)[0]]


def spelled_out(text: str) -> str:
    """A character that no font has becomes its code point, since empty boxes all look alike."""
    missing = _search(text)[1]
    return "".join(f"[U+{ord(char):04X}]" if char in missing else char for char in text)


def _search(text: str) -> tuple[tuple[str, ...], frozenset[str]]:
    if text.isascii():
        return (), frozenset()
    own = (font_manager.FontProperties(family=[name]) for name in mpl.rcParams["font.family"])
    files = tuple(font_manager.findfont(font) for font in own)
    return _fallbacks(files, frozenset(char for char in text if not char.isascii()))


@lru_cache(maxsize=256)
def _fallbacks(
    files: tuple[str, ...], wanted: frozenset[str]
) -> tuple[tuple[str, ...], frozenset[str]]:
    """The further families to use, and the characters that are missing even then."""
    missing, families = wanted.difference(*(_held(file, wanted) for file in files)), []
    plain = [f for f in font_manager.fontManager.ttflist if (f.style, f.weight) == ("normal", 400)]
    for font in sorted(plain, key=lambda font: ("Sans" not in font.name, font.name)):
        if not missing:
            break
        # This font has a placeholder for every character.
        if not font.name.startswith("Last Resort") and (held := _held(font.fname, missing)):
            missing -= held
            families.append(font.name)
    return tuple(families), missing


def _held(file: str, wanted: frozenset[str]) -> frozenset[str]:
    try:
        font = font_manager.get_font(file)
    except (OSError, RuntimeError):  # matplotlib's list of fonts outlives their files.
        return frozenset()
    return frozenset(char for char in wanted if font.get_char_index(ord(char)))


def tick(value: float, _position: int | None = None) -> str:
    """A tick's whole value, since an offset in the corner is easily missed."""
    return Formatter.fix_minus(f"{value + 0.0:.10g}")


@dataclass(frozen=True)
class Font:
    """Text of one size. Every length is in points."""

    size: float

    def properties(self, text: str) -> dict[str, Any]:
        """What keeps a name such as ``$x$`` from being typeset, whatever the user's settings."""
        return {
            "fontsize": self.size,
            "fontfamily": families_for(text),
            "usetex": False,
            "parse_math": False,
            "linespacing": _LINE_SPACING,
        }

    def width(self, text: str) -> float:
        families = tuple(families_for(text))
        widths = (sum(_advance(char, families) for char in line) for line in text.split("\n"))
        return max(widths) * self.size * _SLACK

    def height(self, text: str) -> float:
        return len(text.splitlines()) * self.size * _LINE_SPACING * 1.05

    def wrap(self, text: str, room: float) -> str:
        """Lines no wider than ``room``. matplotlib's own wrapping fills the figure, not a panel."""
        return "\n".join(wrap(spelled_out(printable(text)), room, self.width))


@lru_cache(maxsize=4096)
def _advance(char: str, families: tuple[str, ...]) -> float:
    """The room that a character takes, in font sizes. Alone, it would measure only its ink."""
    font = FontProperties(family=list(families), size=1)
    between, without = (
        text_to_path.get_text_width_height_descent(text, font, ismath=False)[0]
        for text in (f"|{char}|", "||")
    )
    return between - without
