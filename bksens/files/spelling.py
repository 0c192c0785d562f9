"""When two labels count as the same, their order, and which column a typed name means."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from bksens.errors import BksensError, quoted, suggestion
from bksens.files.stacking import is_numbering, warn_of_stacking

_INVISIBLE = dict.fromkeys(map(ord, "\0\x1a\u00ad\u200b\u200e\u200f\u2060\ufeff"))


class UnknownColumnError(BksensError):
    """The file has no column called ``name``."""

    name: str


def tidy(text: str) -> str:
    """Remove the differences that no one can see: stray spaces, and how accents are stored."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def fold(text: str) -> str:
    """Also remove differences of letter case and width."""
    return unicodedata.normalize("NFKC", tidy(text)).casefold()


def in_order(levels: Iterable[Any]) -> list[Any]:
    """Sort the levels of a factor, so that the order of the rows decides nothing."""
    try:
        return sorted(levels)
    except TypeError:
        return sorted(levels, key=lambda level: (type(level).__name__, str(level)))


def count_matches(names: Sequence[str], header: Sequence[object]) -> int:
    """Count the names that a row would supply if it were the header."""
    headings = {fold(str(cell)) for cell in header}
    return sum(fold(name) in headings for name in names)


def locate(names: Sequence[str], header: Sequence[object], hint: str = "") -> dict[str, int]:
    """Give each name's position in the header, or with no names each heading's.

    An exact match beats one in another letter case.
    """
    headings = [tidy(str(cell)) for cell in header]
    owners: dict[int, str] = {}
    for name in names or filter(None, headings):
        position = _position(name, headings, hint)
        if owners.setdefault(position, name) != name:
            raise BksensError(
                f"{owners[position]!r} and {name!r} are the same column of the file. "
                "Spell it one way, and use it once in the model."
            )
    for position, heading in enumerate(headings):
        # No model will see a column that is not read, so this is the only chance to warn of it.
        if position not in owners and is_numbering(heading):
            warn_of_stacking(heading)
    return {name: position for position, name in owners.items()}


def _position(name: str, headings: list[str], hint: str) -> int:
    found = [at for at, heading in enumerate(headings) if heading == tidy(name)]
    found = found or [at for at, heading in enumerate(headings) if fold(heading) == fold(name)]
    if not found:
        advice = suggestion(name, filter(None, headings))
        if "," in name and count_matches(name.split(","), headings):
            advice = "Separate column names with spaces, not commas."
        if ":" in name and count_matches(name.split(":"), headings) == name.count(":") + 1:
            advice = "For the product of those columns, save it as a column of its own."
        error = UnknownColumnError(f"The file has no column {name!r}. {advice}{hint}")
        error.name = name
        raise error
    if len(found) > 1:
        spellings = {headings[at] for at in found}
        remedy = "Type one exactly." if len(spellings) > 1 else "Rename all but one in the file."
        raise BksensError(
            f"The name {name!r} fits columns {quoted(at + 1 for at in found)} "
            f"({quoted(headings[at] for at in found)}). {remedy}"
        )
    return found[0]
