"""Errors and warnings as single lines, in the words of the command."""

from __future__ import annotations

import re
from collections.abc import Iterable
from warnings import WarningMessage

from bksens.cli.streams import one_line
from bksens.errors import BksensError

_FOR_PROGRAMMERS = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning)
# Remedies that the library words for Python.
_PHRASES = {
    "make it a category (C() in a formula)": "name it in --factors",
    "in the formula with C()": "in --covariates and --factors",
    "replace it with NaN": "name it in --missing-values",
    "it with pandas.to_numeric": "it to plain numbers in the file",
    "them with pandas.to_numeric": "them to plain numbers in the file",
    "n_boot or resamples": "--n-boot",
    "treated and control": "--treated and --control",
    "out of absorb, and pass it as groups": "out of --absorb, and pass it as --groups",
    "leave groups out": "leave --groups out",
    "leave strata out": "leave --strata out",
}
_KEYWORD = re.compile(
    r"""(?<![\w=])('[^']*'|"[^"]*")"""  # Quoted names and values are the user's, and stay.
    r"|\b(?P<keyword>treated|control|randomized|weights|groups|strata|absorb|cov_type|n_boot|rng"
    r"""|use_t)=(?:True\b|(?P<value>'[^']*'|"[^"]*"|-?\w+))?"""
)


def in_flags(message: str) -> str:
    """Rewrite ``treated='Drug'`` as ``--treated 'Drug'``, and likewise the other arguments."""

    def flag(found: re.Match[str]) -> str:
        if not found["keyword"]:
            return found[0]
        name = "seed" if found["keyword"] == "rng" else found["keyword"].replace("_", "-")
        return f"--{name} {found['value']}" if found["value"] else f"--{name}"

    for phrase, wording in _PHRASES.items():
        message = message.replace(phrase, wording)
    return _KEYWORD.sub(flag, one_line(message))


def error_line(error: Exception) -> str:
    if isinstance(error, BksensError):
        return in_flags(str(error))
    if isinstance(error, MemoryError):
        return "Out of memory. Use a file with fewer rows or columns, or a smaller --n-boot."
    return one_line(f"Unexpected {type(error).__name__}: {error}. This is a fault in bksens.")


def warning_lines(caught: Iterable[WarningMessage]) -> list[str]:
    """Each distinct warning once, without those that libraries address to programmers."""
    texts = (
        str(each.message) for each in caught if not issubclass(each.category, _FOR_PROGRAMMERS)
    )
    return list(dict.fromkeys(map(in_flags, texts)))
