"""Time work in a process of its own, on one core."""

import os
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from missingdyn._util.atomic_write import markdown

Work = Callable[[], Any]


class Timing(NamedTuple):
    first: float  # includes compilation
    best: float
    megabytes: float
    answer: Any


def isolated(prepare: Callable[..., Work], *arguments: Any, repeats: int = 5) -> Timing:
    """`prepare(*arguments)` is not timed; the function that it returns is."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_timed, prepare, arguments, repeats).result()


def _timed(prepare: Callable[..., Work], arguments: Any, repeats: int) -> Timing:
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    work, times = prepare(*arguments), []
    for _ in range(1 + repeats):
        began = time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - began)
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    return Timing(times[0], min(times), int(peak) / 1024, answer)


def show(rows: list[dict[str, Any]]) -> None:
    def cell(value: Any) -> Any:
        return format(value, ".3g" if value < 999 else ".0f") if isinstance(value, float) else value

    table = pd.DataFrame(rows).map(cell, na_action="ignore").fillna("")
    print(markdown(table) if rows else "None.\n", flush=True)
