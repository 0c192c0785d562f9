"""The options of `read_table`, checked."""

from __future__ import annotations

import codecs
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Integral
from typing import Any

from bksens.errors import BksensError, option, suggestion

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class RowNumbers:
    """Line or row numbers, held as ranges so that a long one takes no memory."""

    spans: Sequence[range]

    def __contains__(self, number: object) -> bool:
        return any(number in span for span in self.spans)


@dataclass(frozen=True)
class ReadOptions:
    """The options of `read_table`, checked. The key None of ``missing_values`` is every column."""

    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    header_row: int | None = None
    column_names: Sequence[str] | None = None
    skip_rows: Container[int] = ()
    keep_rows: Container[int] = ()
    missing_values: Mapping[str | None, list[str]] = field(default_factory=dict)
    factors: Sequence[str] = ()
    as_text: Sequence[str] = ()
    arms: Mapping[str, list[str]] = field(default_factory=dict)

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> ReadOptions:
        known = [each.name for each in fields(cls)]
        checked = {}
        for name, value in given.items():
            if name not in known:
                raise BksensError(f"read_table has no option {name!r}. {suggestion(name, known)}")
            try:
                if value is not None:
                    checked[name] = _CHECKS[name][0](value)
            except (TypeError, ValueError, LookupError, AttributeError):
                raise BksensError(f"{option(name, value)} is not {_CHECKS[name][1]}.") from None
        return cls(**checked)


def texts(values: Any) -> list[str]:
    """One value or several, as text."""
    return [str(value) for value in _listed(values)]


def _separator(value: str) -> str:
    character = _SEPARATOR_NAMES.get(value, value)
    return _require(character, len(character) == 1 and character not in '"\r\n')


def _listed(values: Any) -> list[Any]:
    several = isinstance(values, Iterable) and not isinstance(values, str | range)
    return list(values) if several else [values]


def _require(value: Any, valid: bool) -> Any:
    if not valid:
        raise ValueError(value)
    return value


def _row(number: Any) -> int:
    return int(_require(number, isinstance(number, Integral) and int(number) >= 1))


def _rows(values: Any) -> Container[int]:
    spans = [at if isinstance(at, range) else range(_row(at), at + 1) for at in _listed(values)]
    return RowNumbers(_require(spans, all(span.start >= 1 for span in spans))) if spans else ()


def _by_column(values: Any) -> dict[str | None, list[str]]:
    entries = values if isinstance(values, Mapping) else {None: values}
    return {name: texts(each) for name, each in entries.items()}


_CHECKS: dict[str, tuple[Any, str]] = {
    "sep": (_separator, "one character, 'tab' or 'space'"),
    "decimal": (lambda mark: _require(mark, mark in (".", ",")), "'.' or ','"),
    "encoding": (lambda name: codecs.lookup(name) and name, "a known encoding"),
    "sheet": (str, "the name of a sheet"),
    "header_row": (_row, "a whole number from 1 up"),
    "column_names": (lambda names: _require(texts(names), len(names) > 0), "a list of names"),
    "skip_rows": (_rows, "a list of whole numbers from 1 up"),
    "keep_rows": (_rows, "a list of whole numbers from 1 up"),
    "missing_values": (_by_column, "a list of values, or a dict of them by column"),
    "factors": (texts, "a list of columns"),
    "as_text": (texts, "a list of columns"),
    "arms": (lambda arms: _by_column(dict(arms.items())), "a dict of levels by column"),
}
