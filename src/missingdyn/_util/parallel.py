"""Long work: share it among processes, show its progress, and keep it within a budget of time.

The results do not depend on the number of workers. They are started afresh and not forked, since a
user's solver may have threads of its own. Whatever a worker cannot do is done here, so an error is
always raised in this process.
"""

import logging
import math
import os
import pickle
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

T = TypeVar("T")

log = logging.getLogger("missingdyn")

_QUIET_SECONDS = 0.3  # a shorter loop shows no bar

Result = TypeVar("Result")
# From what is shared to the bytes of some values that the user's own code gives.
Fingerprint = Callable[[Any], bytes]

_IDLE_SECONDS = 20  # after which the workers end; a fit that comes sooner finds them ready
_MOST_CORES = 16  # a search has no more to do at once, and each holds a copy of the record
_SECONDS_BETWEEN_LOOKS = 0.5  # at whether the process that started a worker is still there
# A worker keeps what it has fitted. loky would take that growth for a leak, warn, and restart it.
_FREE_TO_GROW = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e18"}


def progress_bar(items: Iterable[Any] | None = None, **options: Any) -> Any:
    from tqdm import tqdm

    return tqdm(items, leave=False, delay=_QUIET_SECONDS, disable=None, **options)


def track(items: Sequence[T], label: str | None) -> Iterable[T]:
    """The items, with a bar unless the label is None."""
    if label is None:
        return items
    return progress_bar(items, desc=label)


class _OtherCode(Exception):
    """A worker's copy of the user's code gives other values."""


def allowed_cores() -> int:
    """Those of this process's affinity and control group."""
    import loky

    return int(loky.cpu_count())


@contextmanager
def workers(cores: int, shared: Any, fingerprint: Fingerprint | None = None) -> Iterator["Workers"]:
    """Each worker loads `shared` once, and it is the first argument of every call.

    Workers whose copy has another `fingerprint` take no part.
    """
    pool = Workers(min(cores, _MOST_CORES), shared)
    with _one_thread(), ExitStack() as cleanup:
        try:
            if cores > 1:
                pool.start(cleanup, fingerprint)
            yield pool
        except BaseException:  # such as Ctrl-C, after which nobody wants their results
            if pool.executor:
                pool.executor.shutdown(kill_workers=True)
            raise


class Workers:
    """loky's executor, for which this process stands in until it is ready, or once it fails."""

    def __init__(self, cores: int, shared: Any) -> None:
        self.cores = cores
        self.executor: Any = None
        self._shared = shared
        self._file = Path()
        self._started: Future[Any] = Future()

    def start(self, cleanup: ExitStack, fingerprint: Fingerprint | None) -> None:
        import cloudpickle
        import loky

        expected = fingerprint(self._shared) if fingerprint else None
        try:
            self._file = Path(cleanup.enter_context(TemporaryDirectory()), "shared.pickle")
            self._file.write_bytes(cloudpickle.dumps((self._shared, fingerprint, expected)))
            self.executor = loky.get_reusable_executor(
                self.cores,
                timeout=_IDLE_SECONDS,
                initializer=_begin,
                initargs=(os.getpid(),),
                env=_FREE_TO_GROW,
            )
            with _ctrl_c_held_back():  # new processes inherit that, until they come to `_begin`
                self._started = self.executor.submit(_call, self._file, id, ())
        except Exception as error:  # a user's objects can refuse to be copied in any way
            log.info("One core is used, since the work cannot go to another process: %s", error)
        self._started.add_done_callback(_warn_of_other_code)

    @property
    def are_ready(self) -> bool:
        return self._started.done() and not self._started.exception()

    def map(
        self, function: Callable[..., Result], calls: Sequence[Any], label: str | None = None
    ) -> list[Result]:
        """`function(shared, *call)` for each call, in their order. A label shows a bar."""
        results = self._results(function, list(calls))
        return [next(results) for _ in track(calls, label)]

    def _results(self, function: Callable[..., Result], waiting: list[Any]) -> Iterator[Result]:
        while waiting and not self.are_ready:
            yield function(self._shared, *waiting.pop(0))
        futures = [self._submit(function, call) for call in waiting]
        for call, future in zip(waiting, futures, strict=True):
            if future.exception():
                self._started = future  # so that all later calls are made here too
                yield function(self._shared, *call)
            else:
                yield future.result()

    def _submit(self, function: Callable[..., Result], call: Any) -> "Future[Result]":
        try:
            return self.executor.submit(_call, self._file, function, call)
        except RuntimeError as error:  # a worker has died, which breaks the executor
            failed: Future[Result] = Future()
            failed.set_exception(error)
            return failed


def _warn_of_other_code(started: "Future[Any]") -> None:
    if isinstance(started.exception(), _OtherCode):
        log.warning(
            "One core is used, since your functions give other values in another process. A value "
            "that is set on a module after its import does not get there; pass it as an argument."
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
    """In a worker. It leaves Ctrl-C to its parent, and ends if that is killed."""

    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()
    _one_thread()


def _call(file: Path, function: Callable[..., Result], call: Any) -> Result:
    """In a worker."""
    return function(_shared_in(file), *call)


@lru_cache(maxsize=1)
def _shared_in(file: Path) -> Any:
    shared, fingerprint, expected = pickle.loads(file.read_bytes())
    if fingerprint and fingerprint(shared) != expected:
        raise _OtherCode
    return shared


class Budget:
    """It counts from when it is made, and remembers whether it ever stopped anything."""

    def __init__(self, seconds: float | None) -> None:
        self.began = time.monotonic()
        self.seconds = seconds or math.inf
        self.ran_out = False

    def spent(self, share: float = 1.0) -> bool:
        is_spent = time.monotonic() - self.began > share * self.seconds
        self.ran_out |= is_spent
        return is_spent

    @property
    def left(self) -> float | None:
        """In seconds, and always some; None without a limit."""
        if math.isinf(self.seconds):
            return None
        return max(self.seconds - (time.monotonic() - self.began), self.seconds / 100)

    def warnings(self, what: str) -> list[str]:
        """For a summary."""
        if not self.ran_out:
            return []
        return [f"Warning: {what} stopped early, at its budget of {self.seconds:g} s."]
