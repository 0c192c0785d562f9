"""What every analysis owes to a person who waits for it: progress, and a safe Ctrl-C."""

from __future__ import annotations

import _thread
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from types import FrameType
from typing import Any, TypeVar, cast

from bksens.progress import progress_bar

Method = TypeVar("Method", bound=Callable[..., Any])
_RETRY_SECONDS = 0.05


def with_progress(method: Method) -> Method:
    """For a method of results. One bar covers it, however many short steps it is made of."""

    @wraps(method)
    def run(self: Any, /, *arguments: Any, **options: Any) -> Any:
        show = self._view.fit.progress
        with _whole_imports(), progress_bar(method.__name__, show):
            return method(self, *arguments, **options)

    return cast(Method, run)


def _import_depth(frame: FrameType | None) -> int:
    return sum(
        "importlib._bootstrap" in each.f_code.co_filename for each, _ in traceback.walk_stack(frame)
    )


@contextmanager
def _whole_imports() -> Iterator[None]:
    """Make Ctrl-C wait for an import to end. A half-imported matplotlib never works again."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    # The caller may itself be a module that is being imported.
    outside = _import_depth(sys._getframe())

    def interrupt(_: int, frame: FrameType | None) -> None:
        if _import_depth(frame) <= outside:
            raise KeyboardInterrupt
        threading.Timer(_RETRY_SECONDS, _thread.interrupt_main).start()

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
