"""Beside JAX, scikit-learn and statsmodels, on one core"""

import os
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from benchmarks import ours, theirs
from benchmarks.measure import Timing, Work, isolated, show
from missingdyn._util.jit import LANES, fma, jit, splat, store

_ROUNDS = 20_000_000


def main() -> None:
    closure = ours.hermite_closure(ours.lorenz_record(ours.LORENZ.K))
    # The slower of these two needs 20 GB at full size, so a tenth of the record decides.
    rivals = {"scikit-learn": theirs.lag_fit_sklearn, "statsmodels": theirs.lag_fit_statsmodels}
    trial = {name: isolated(peer, 1000, repeats=1).best for name, peer in rivals.items()}
    faster = min(trial, key=trial.__getitem__)
    print("Lag fit, N = 10^5:", ", ".join(f"{n} {t:.2g} s" for n, t in trial.items()), end=".\n\n")
    cases: list[tuple[str, Any, str, Any, tuple[Any, ...], int]] = [
        ("Lorenz-96, 50,000 RK4 steps", ours.lorenz, "JAX", theirs.lorenz, (), 5),
        ("Burgers-Hopf, 50,000 RK4 steps", ours.burgers, "JAX", theirs.burgers, (), 5),
        ("Hermite fit", ours.hermite_fit, "scikit-learn", theirs.hermite_fit, (), 1),
        ("Lag fit", ours.lag_fit, faster, rivals[faster], (), 1),
        ("Closure forecast", ours.forecast, "JAX", theirs.forecast, (closure,), 1),
    ]
    rows, timings = [], []
    for work, own, name, peer, arguments, repeats in cases:
        with TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:  # so that it has to compile
            timings.append(isolated(own, *arguments))
        del os.environ["NUMBA_CACHE_DIR"]
        other = isolated(peer, *arguments, repeats=repeats)
        rows.append({"work": work, "peer": name} | _compared(timings[-1], other))
    show(rows)
    _show_limit(*(t.best / (ours.SAMPLES * ours.STEPS_PER_SAMPLE) for t in timings[:2]))


def _compared(own: Timing, other: Timing) -> dict[str, float]:
    difference = float(np.abs(own.answer - other.answer).max())
    if not difference < 1e-5:
        raise SystemExit(f"The answers differ by {difference:g}, so the timings mean nothing.")
    return {
        "answers differ by": difference,
        "ours (s)": own.best,
        "theirs (s)": other.best,
        "speed-up": other.best / own.best,
        "our first call adds (s)": own.first - own.best,
        "theirs adds (s)": other.first - other.best,
        "our memory (MB)": own.megabytes,
        "theirs (MB)": other.megabytes,
    }


def peak_rate() -> float:
    """Operations per second, in fused multiply-adds.

    AVX-512 needs eight independent chains to keep busy, but AVX2 has registers for only six.
    """
    return max(
        2 * LANES * chains * _ROUNDS / isolated(_multiply_adds, chains).best for chains in (6, 8)
    )


def _show_limit(lorenz: float, burgers: float) -> None:
    peak = peak_rate()
    modes = ours.BURGERS.modes
    # Over four stages: 9 operations for each variable, and 8 for each pair of modes.
    work = {
        "Lorenz-96": (lorenz, 4 * 9 * ours.LORENZ.K * (ours.LORENZ.J + 1)),
        "Burgers-Hopf": (burgers, 4 * 8 * sum(modes - k + k // 2 for k in range(1, modes + 1))),
    }
    print(f"This core does {peak / 1e9:.0f} GFlop/s in fused multiply-adds.\n")
    show(
        [
            {
                "simulator": name,
                "µs per step": 1e6 * step,
                "operations": count,
                "share of the limit": count / peak / step,
            }
            for name, (step, count) in work.items()
        ]
    )


def _multiply_adds(chains: int) -> Work:
    run = {6: _six_chains, 8: _eight_chains}[chains]
    return lambda: run(np.arange(1.0, LANES + 1) / 10)


@jit
def _six_chains(v: Any) -> None:
    a, b, c, d, e, f = splat(v[0]), splat(v[1]), splat(v[2]), splat(v[3]), splat(v[4]), splat(v[5])
    k = a
    for _ in range(_ROUNDS):
        a, b, c = fma(a, k, k), fma(b, k, k), fma(c, k, k)
        d, e, f = fma(d, k, k), fma(e, k, k), fma(f, k, k)
    store(v, 0, a + b + c + d + e + f)


@jit
def _eight_chains(v: Any) -> None:
    a, b, c, d = splat(v[0]), splat(v[1]), splat(v[2]), splat(v[3])
    e, f, g, h = splat(v[4]), splat(v[5]), splat(v[6]), splat(v[7])
    k = a
    for _ in range(_ROUNDS):
        a, b, c, d = fma(a, k, k), fma(b, k, k), fma(c, k, k), fma(d, k, k)
        e, f, g, h = fma(e, k, k), fma(f, k, k), fma(g, k, k), fma(h, k, k)
    store(v, 0, a + b + c + d + e + f + g + h)
