"""A progress bar for long work, shown only to a person who is watching."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

Advance = Callable[[float], None]
Step = TypeVar("Step")

DELAY_SECONDS = 2.0
_REDRAW_SECONDS = 0.25
_BAR = "{desc}: {percentage:3.0f}%|{bar}| {remaining} left"
_WIDTH = 79


def is_interactive() -> bool:
    """Whether standard error is a terminal, or the code runs in a notebook."""
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return True
    return bool(getattr(sys.stderr, "isatty", bool)())


@dataclass(eq=False)
class _Work:
    """``done`` is a share. It stays 0 for work whose length is not known."""

    label: str
    started: float
    done: float = 0.0


class _Line:
    """One line for some work and all the work within it.

    A thread keeps it up to date, so that it also appears during one long step.
    """

    def __init__(self, work: _Work, delay: float) -> None:
        self.stack, self.closed = [work], threading.Event()
        self._due, self._lock = work.started + delay, threading.Lock()
        self._print: Callable[[str], None] | None = None
        threading.Thread(target=self._redraw, args=(delay,), daemon=True).start()

    def _redraw(self, delay: float) -> None:
        while not self.closed.wait(delay):
            self.draw()
            delay = _REDRAW_SECONDS

    def draw(self) -> None:
        if (now := time.monotonic()) < self._due:
            return
        # The text bar works in notebooks too, with no need for widgets.
        from tqdm import tqdm

        first = (stack := list(self.stack))[0]
        # The outermost bar that has begun to move. Until one does, the step at hand is named.
        work = next((each for each in stack if each.done), stack[-1])
        text = f"{work.label}: {now - first.started:.0f} s so far"
        if work.done:
            options = {"ncols": _WIDTH, "prefix": work.label, "ascii": True, "bar_format": _BAR}
            text = tqdm.format_meter(work.done, 1.0, now - work.started, **options)
        with self._lock:
            if not self.closed.is_set():
                self._print = self._print or tqdm.status_printer(sys.stderr)
                self._print(text)

    def close(self) -> None:
        with self._lock:
            self.closed.set()
        if self._print is not None:
            self._print("")
            sys.stderr.write("\r")


_line: ContextVar[_Line | None] = ContextVar("line", default=None)


@contextmanager
def progress_bar(label: str, show: bool | None) -> Iterator[Advance]:
    """Yield a function that takes each further share of the work done.

    With ``show=None`` the bar appears once the work has lasted a while, and never in a pipeline.
    Work within other work shares its line, and its wait.
    """
    if not (is_interactive() if show is None else show):
        yield lambda share: None
        return
    work, line = _Work(label, time.monotonic()), _line.get()

    def advance(share: float) -> None:
        work.done = min(work.done + share, 1.0)

    if line is None or line.closed.is_set():
        _line.set(line := _Line(work, 0.0 if show else DELAY_SECONDS))
    else:
        line.stack.append(work)
    try:
        if not any(each.done for each in line.stack):
            line.draw()
        yield advance
    finally:
        if work is line.stack[0]:
            line.close()
        else:
            line.stack.remove(work)


def tracked(steps: Sequence[Step], label: str, show: bool | None = None) -> Iterator[Step]:
    """Each of the steps, under a bar that counts them alike."""
    with progress_bar(label, show) as advance:
        for step in steps:
            yield step
            advance(1 / len(steps))
