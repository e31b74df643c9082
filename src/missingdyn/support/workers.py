"""Share calls of a function between this process and some others. The results are the same.

The others are started afresh and not forked, since a user's solver may have threads of its own.
Whatever one of them cannot do is done here, so an error is always raised in this process.
"""

import os
import signal
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any, NamedTuple, TypeVar

from missingdyn.support.progress import log

Result = TypeVar("Result")
# From what is shared to the bytes of some values that the user's own code gives.
Fingerprint = Callable[[Any], bytes]

_IDLE_SECONDS = 20  # after which the others end; a fit that comes sooner finds them ready
_MOST_CORES = 16  # a search has no more to do at once, and each holds a copy of the record
_SECONDS_BETWEEN_LOOKS = 0.5  # at whether the process that started a worker is still there
# A worker keeps what it has fitted. loky would take that growth for a leak, warn, and restart it.
_FREE_TO_GROW = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e18"}

_held: dict[str, Any] = {}  # in another process: its copy of what is shared, under the key


class _Parcel(NamedTuple):
    """What is shared, pickled, and the fingerprint that a faithful copy must have."""

    content: bytes
    fingerprint: Fingerprint | None
    expected: bytes


class _NotHeld(Exception):
    """The process that took a call has no copy of what is shared."""


class _OtherCode(Exception):
    """Its copy of the user's code gives other values."""


def allowed_cores() -> int:
    """Those of this process's affinity and control group."""
    import loky

    return int(loky.cpu_count())


@contextmanager
def workers(cores: int, shared: Any, fingerprint: Fingerprint | None = None) -> Iterator["Workers"]:
    """`shared` is sent once to each process, and is the first argument of every call.

    A process whose copy has another `fingerprint` takes no part.
    """
    with _one_thread():
        pool = Workers(min(cores, _MOST_CORES), shared)
        try:
            pool.start_others(fingerprint)
            yield pool
        except BaseException:  # such as Ctrl-C, after which nobody wants their results
            pool.stop_others()
            raise
        finally:
            pool.close()


class Workers:
    """This process takes calls from a queue, and a thread for each other process does the same."""

    def __init__(self, cores: int, shared: Any) -> None:
        self.cores = cores
        self._shared = shared
        self._key = uuid.uuid4().hex
        self._waiting: deque[tuple[Callable[..., Any], Any, Future[Any]]] = deque()
        self._work_came = threading.Semaphore(0)
        self._closed = False
        self._executor: Any = None
        self._has_warned = False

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

    def start_others(self, fingerprint: Fingerprint | None) -> None:
        import cloudpickle
        import loky

        if self.cores < 2:
            return
        expected = fingerprint(self._shared) if fingerprint else b""
        try:
            parcel = _Parcel(cloudpickle.dumps(self._shared), fingerprint, expected)
            self._executor = loky.get_reusable_executor(
                self.cores - 1,
                timeout=_IDLE_SECONDS,
                initializer=_begin,
                initargs=(os.getpid(),),
                env=_FREE_TO_GROW,
            )
            with _ctrl_c_held_back():  # new processes inherit that, until they come to `_begin`
                readiness = [self._submit(id, (), parcel) for _ in range(self.cores - 1)]
        except Exception as error:  # a user's objects can refuse to be copied in any way
            log.info("One core is used, since the work cannot go to another process: %s", error)
            return
        for ready in readiness:
            threading.Thread(target=self._feed, args=(ready, parcel), daemon=True).start()

    def stop_others(self) -> None:
        self.close()
        if self._executor:
            self._executor.shutdown(kill_workers=True)

    def close(self) -> None:
        self._closed = True
        self._waiting.clear()
        self._work_came.release(self.cores)

    def _next_task(self) -> Any:
        with suppress(IndexError):
            return self._waiting.popleft()
        return None

    def _submit(self, function: Any, call: Any, parcel: _Parcel | None) -> "Future[Any]":
        return self._executor.submit(_call, self._key, parcel, function, call)

    def _feed(self, ready: "Future[Any]", parcel: _Parcel) -> None:
        """Until its process is ready it takes no task, so a short job never waits for one."""
        if failure := ready.exception():
            self._explain(failure)
            return
        while self._work_came.acquire() and not self._closed:
            while task := self._next_task():
                function, call, future = task
                try:
                    answer = self._submit(function, call, None)
                    if isinstance(answer.exception(), _NotHeld):
                        answer = self._submit(function, call, parcel)
                    future.set_result(answer.result())
                except BaseException as failure:  # even a call of sys.exit must get an answer
                    future.set_exception(failure)
                    self._explain(failure)
                    return

    def _explain(self, failure: BaseException) -> None:
        if isinstance(failure, _OtherCode) and not self._has_warned:
            self._has_warned = True
            log.warning(
                "One core is used, since your functions give other values in another process. A "
                "value that is set on a module after its import does not get there; pass it as an "
                "argument."
            )


@contextmanager
def _ctrl_c_held_back() -> Iterator[None]:
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _one_thread() -> Any:
    """The sums of BLAS depend on its number of threads, and a choice can turn on the last digit."""
    from threadpoolctl import threadpool_limits

    import_module("scipy.linalg")  # it has a BLAS of its own, which must be loaded to be limited
    return threadpool_limits(1)


def _begin(parent: int) -> None:
    """In another process. It leaves Ctrl-C to its parent, and ends if that is killed."""

    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()


def _call(key: str, parcel: _Parcel | None, function: Callable[..., Result], call: Any) -> Result:
    """In another process. It takes its copy from the parcel, unless it has one."""
    if key not in _held:
        if parcel is None:
            raise _NotHeld
        import cloudpickle

        _held.clear()
        _one_thread()
        shared = cloudpickle.loads(parcel.content)
        if parcel.fingerprint and parcel.fingerprint(shared) != parcel.expected:
            raise _OtherCode
        _held[key] = shared
    return function(_held[key], *call)
