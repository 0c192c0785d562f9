"""Run independent tasks on every core, and hand back their results in order."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

Runner = Callable[[Iterable[Callable[[], Any]]], Iterator[Any]]

_MAX_WORKERS = 8


def worker_count() -> int:
    """As many threads as the linear algebra library may use, so that its settings rule ours."""
    from threadpoolctl import threadpool_info

    allowed = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
    return min(*allowed, os.cpu_count() or 1, _MAX_WORKERS)


@contextmanager
def runner(large: bool) -> Iterator[Runner]:
    """Yield a function from tasks to their results. Only ``large`` work is worth threads."""
    if not large or (workers := worker_count()) == 1:
        yield lambda tasks: (task() for task in tasks)
        return

    from threadpoolctl import threadpool_limits

    pool = ThreadPoolExecutor(workers)

    def run(tasks: Iterable[Callable[[], Any]]) -> Iterator[Any]:
        # A short queue bounds the memory, and lets Ctrl-C stop the work at once.
        queue: deque[Future[Any]] = deque()
        for task in tasks:
            queue.append(pool.submit(task))
            if len(queue) > 2 * workers:
                yield queue.popleft().result()
        while queue:
            yield queue.popleft().result()

    with threadpool_limits(1, user_api="blas"):
        try:
            yield run
        finally:
            pool.shutdown(cancel_futures=True)
