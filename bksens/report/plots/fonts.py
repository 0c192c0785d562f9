"""Fonts for the characters in a name that the user's own font lacks, such as Chinese ones."""

from __future__ import annotations

from functools import lru_cache

import matplotlib as mpl
from matplotlib import font_manager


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
    missing, found = wanted.difference(*(_held(file, wanted) for file in files)), []
    plain = [f for f in font_manager.fontManager.ttflist if (f.style, f.weight) == ("normal", 400)]
    for font in sorted(plain, key=lambda font: ("Sans" not in font.name, font.name)):
        if not missing:
            break
        # This font has a placeholder for every character.
        if not font.name.startswith("Last Resort") and (held := _held(font.fname, missing)):
            missing -= held
            found.append(font.name)
    return tuple(found), missing


def _held(file: str, wanted: frozenset[str]) -> frozenset[str]:
    try:
        font = font_manager.get_font(file)
    except (OSError, RuntimeError):  # matplotlib's list of fonts outlives their files.
        return frozenset()
    return frozenset(char for char in wanted if font.get_char_index(ord(char)))
