"""Share calls of a function between this process and some others. The results are the same.

The others are started afresh and not forked, since a user's solver may have threads of its own.
Whatever one of them cannot do is done here, so an error is always raised in this process.
"""

import os
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from functools import lru_cache
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

from missingdyn.support.progress import log

Result = TypeVar("Result")
_IDLE_SECONDS = 20  # after which the others end; a fit that comes sooner finds them ready
_MOST_CORES = 16  # a search has no more to do at once, and each holds a copy of the record


def allowed_cores() -> int:
    """Those of this process's affinity and control group."""
    import loky

    return int(loky.cpu_count())


@contextmanager
def workers(cores: int, shared: Any) -> Iterator["Workers"]:
    """`shared` is sent once to each process, and is the first argument of every call."""
    with _one_thread(), tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        team = Workers(min(cores, _MOST_CORES), shared, os.path.join(folder, "shared"))
        try:
            yield team
        finally:
            team.close()


class Workers:
    def __init__(self, cores: int, shared: Any, path: str) -> None:
        self.cores, self._shared, self._path = cores, shared, path
        self._waiting: deque[tuple[Callable[..., Any], Any, Future[Any]]] = deque()
        self._work_came, self._closed = threading.Semaphore(0), False
        if cores > 1:
            self._start_others()

    def map(self, function: Callable[..., Result], calls: Sequence[Any]) -> list[Result]:
        """`function(shared, *call)` for each call, in their order."""
        futures: list[Future[Result]] = [Future() for _ in calls]
        self._waiting.extend((function, *each) for each in zip(calls, futures, strict=True))
        self._work_came.release(self.cores)
        while task := self._next_task():
            _, call, future = task
            future.set_result(function(self._shared, *call))
        return [
            function(self._shared, *call) if future.exception() else future.result()
            for call, future in zip(calls, futures, strict=True)
        ]

    def close(self) -> None:
        self._closed = True
        self._waiting.clear()
        self._work_came.release(self.cores)

    def _next_task(self) -> Any:
        with suppress(IndexError):
            return self._waiting.popleft()
        return None

    def _start_others(self) -> None:
        import cloudpickle
        import loky

        try:
            with open(self._path, "wb") as file:
                cloudpickle.dump(self._shared, file)
            pool = loky.get_reusable_executor(self.cores - 1, timeout=_IDLE_SECONDS)
            readiness = [pool.submit(_call, self._path, id, ()) for _ in range(self.cores - 1)]
        except Exception as error:  # a user's objects can refuse to be copied in any way
            log.info("One core is used, since the work cannot go to another process: %s", error)
            return
        for ready in readiness:
            threading.Thread(target=self._feed, args=(pool, ready), daemon=True).start()

    def _feed(self, pool: Any, ready: "Future[Any]") -> None:
        """Until its process is ready it takes no task, so a short job never waits for one."""
        if ready.exception():
            return
        while self._work_came.acquire() and not self._closed:
            while task := self._next_task():
                function, call, future = task
                try:
                    future.set_result(pool.submit(_call, self._path, function, call).result())
                except Exception as error:
                    future.set_exception(error)
                    return


def _one_thread() -> Any:
    """The sums of BLAS depend on its number of threads, and a choice can turn on the last digit."""
    from threadpoolctl import threadpool_limits

    import_module("scipy.linalg")  # it has a BLAS of its own, which must be loaded to be limited
    return threadpool_limits(1)


def _call(path: str, function: Callable[..., Result], arguments: Any) -> Result:
    return function(_loaded(path), *arguments)


@lru_cache(maxsize=1)
def _loaded(path: str) -> Any:
    import cloudpickle

    _one_thread()
    return cloudpickle.loads(Path(path).read_bytes())
