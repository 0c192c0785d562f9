"""The errors and warnings of the package."""

from __future__ import annotations

import difflib
import os
import sys
import warnings
from collections.abc import Iterable
from types import FrameType

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep


class BksensError(ValueError):
    """Input that bksens cannot answer for. The message names the cause and the remedy.

    Examples
    --------
    >>> from bksens import BksensError, datasets
    >>> try:
    ...     datasets.simulate(nobs=0)
    ... except BksensError as error:
    ...     print(type(error).__name__)
    BksensError
    """


class BksensWarning(UserWarning):
    """The base of every warning from bksens.

    Examples
    --------
    Stop a pipeline at any of them:

    >>> import warnings
    >>> from bksens import BksensWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", BksensWarning)
    """


class DataWarning(BksensWarning):
    """The data look wrong, or a part of them was left out.

    Examples
    --------
    >>> from bksens import BksensWarning, DataWarning
    >>> issubclass(DataWarning, BksensWarning)
    True
    """


class InferenceWarning(BksensWarning):
    """A standard error or an interval may not mean what it says for this sample.

    Examples
    --------
    >>> from bksens import BksensWarning, InferenceWarning
    >>> issubclass(InferenceWarning, BksensWarning)
    True
    """


class UnboundedWarning(BksensWarning):
    """The stated strengths are more than a confounder can have, or leave the bias unbounded.

    Examples
    --------
    >>> from bksens import BksensWarning, UnboundedWarning
    >>> issubclass(UnboundedWarning, BksensWarning)
    True
    """


def warn(message: str, category: type[BksensWarning] = BksensWarning) -> None:
    """Warn from the first line outside the package, however deep the call is."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE_FOLDER)
        or frame.f_globals.get("__name__") in ("functools", "contextlib")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def quoted(values: Iterable[object], limit: int = 8) -> str:
    """List values for a message, and count those past the limit."""
    texts = [repr(str(value)) if isinstance(value, str) else str(value) for value in values]
    rest = f" and {len(texts) - limit} more" if len(texts) > limit else ""
    return ", ".join(texts[:limit]) + rest


def suggestion(name: object, choices: Iterable[object]) -> str:
    """Say what to type in place of an unknown name: the nearest choice, or else all of them."""
    known = [str(choice) for choice in choices]
    folded = {choice.casefold(): choice for choice in known}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    return f"Did you mean {folded[nearest[0]]!r}?" if nearest else f"Use one of {quoted(known)}."
