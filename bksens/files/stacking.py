"""The names under which other programs number the imputations that they stack in one table."""

from __future__ import annotations

import re

from bksens.errors import DataWarning, option, warn

# SPSS, mice, Stata's mi and ice, and SAS.
EXPORTED = re.compile(r"imputation_|\.imp|_mi_m|_mj|_imputation_", re.IGNORECASE)
# What people rename them to. These may mean something else, such as importance.
RENAMED = re.compile(r"[_.X]*imp(utation)?[_. ]?(n|no|nr|num|number|id)?_?", re.IGNORECASE)


def is_numbering(name: str) -> bool:
    """Whether the name alone says so, where the column's values are not at hand."""
    is_spelt_out = "imputation" in name.lower() and RENAMED.fullmatch(name)
    return bool(EXPORTED.fullmatch(name) or is_spelt_out)


def warn_of_stacking(name: str, count: int | None = None) -> None:
    """``count`` is how many values the column has in the rows used, if that is known."""
    cause = f"The column {name!r} numbers imputations, and the rows used come from {count} of them"
    if count is None:
        cause = f"The data has a column {name!r}, which numbers imputations, and may stack several"
    warn(
        f"{cause}. Analysed as one table they count each case several times, so the standard "
        f"errors are far too small. To pool them, pass {option('imputation', name)}.",
        DataWarning,
    )
