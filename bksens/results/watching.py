"""Progress for a whole analysis, however many short steps it is made of."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from bksens.progress import progress_bar

Method = TypeVar("Method", bound=Callable[..., Any])


def with_progress(method: Method) -> Method:
    """For a method of results."""

    @wraps(method)
    def run(self: Any, /, *arguments: Any, **options: Any) -> Any:
        with progress_bar(method.__name__, self._view.fit.progress, measured=False):
            return method(self, *arguments, **options)

    return cast(Method, run)
