"""A progress bar for long work, shown only to a person who is watching."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

Advance = Callable[[float], None]
Step = TypeVar("Step")

DELAY_SECONDS = 2.0


def is_interactive() -> bool:
    """Whether standard error is a terminal, or the code runs in a notebook."""
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return True
    return bool(getattr(sys.stderr, "isatty", bool)())


@contextmanager
def progress_bar(label: str, show: bool | None) -> Iterator[Advance]:
    """Yield a function that takes each further share of the work done.

    With ``show=None`` the bar appears once the work has lasted a while, and never in a pipeline.
    """
    wanted = is_interactive() if show is None else show
    due = time.monotonic() + (0.0 if show else DELAY_SECONDS)
    bar, done = None, 0.0

    def advance(share: float) -> None:
        nonlocal bar, done
        done = min(done + share, 1.0)
        if bar is not None:
            bar.update(done - bar.n)
        elif wanted and time.monotonic() >= due:
            # The text bar works in notebooks too, with no need for widgets.
            from tqdm import tqdm

            layout = "{desc}: {percentage:3.0f}%|{bar}| {remaining} left"
            bar = tqdm(total=1.0, initial=done, desc=label, leave=False, bar_format=layout)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()


def tracked(steps: Sequence[Step], label: str, show: bool | None = None) -> Iterator[Step]:
    """Each of the steps, under a bar that counts them alike."""
    with progress_bar(label, show) as advance:
        for step in steps:
            yield step
            advance(1 / len(steps))
