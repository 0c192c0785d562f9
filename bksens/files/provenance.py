"""What was learnt about each column in reading it, carried to the model in ``DataFrame.attrs``."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import pandas as pd

_KEY = "bksens"


@dataclass(frozen=True)
class Provenance:
    """One column's history in a file.

    Attributes
    ----------
    notes
        The warnings about the column or the whole file, as `Message.marked`.
    value_labels
        Each labelled code, with its label.
    doubt
        Why a column that holds some numbers was read as text, if it was.
    guessed_order
        Whether its levels may have had another order than the one that they were given.
    """

    notes: Sequence[str] = ()
    value_labels: Sequence[tuple[Any, str]] = ()
    doubt: str = ""
    guessed_order: bool = False


def attach(
    frame: pd.DataFrame | pd.Series, notes: Sequence[str], provenances: Mapping[str, Provenance]
) -> None:
    # As one string, since pandas copies attrs in every operation and saves them as JSON.
    columns = {name: vars(provenance) for name, provenance in provenances.items()}
    frame.attrs[_KEY] = json.dumps({"notes": notes, "columns": columns})


def provenance_of(series: pd.Series) -> Provenance | None:
    """None unless it came from `read_table` or Arrow. A column added later has a file's notes."""
    if not isinstance(stored := series.attrs.get(_KEY), str):
        return None
    file = _parsed(stored)
    own = Provenance(**file["columns"].get(series.name, {}))
    return replace(own, notes=[*file["notes"], *own.notes])


def has_guessed_order(series: pd.Series) -> bool:
    return (provenance := provenance_of(series)) is not None and provenance.guessed_order


_parsed = lru_cache(maxsize=4)(json.loads)
