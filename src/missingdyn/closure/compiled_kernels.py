"""The kernels of the compiled loop, which repeat `Memory` and `Ensemble` for one member.

A term's own kernel fills its SIMD vectors with members. With one member these fill them with sites,
taps or centres instead, from a `Tape` that has the same numbers in another order. They are all in
one file, because Numba notices edits only in the file of the kernel that it calls.

The history is flat, in the order (time, channel, site), and `now` is the place of the present.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from missingdyn._util.arrays import Floats, Ints, chunks
from missingdyn._util.jit import (
    LANES,
    clip,
    exp,
    fma,
    lane_sum,
    lean_jit,
    load,
    padded,
    splat,
    store,
)
from missingdyn.closure.bases import Term
from missingdyn.closure.bases.hermite import STEMS_AT_ONCE, HermiteTerm
from missingdyn.closure.bases.kernel import GaussianTerm
from missingdyn.closure.bases.pod import LinearTerm
from missingdyn.closure.bases.products import UNUSED, ProductTerm
from missingdyn.closure.noise.gaussian import SCALE_RANGE
from missingdyn.closure.regression import Regression

LINEAR, HERMITE, GAUSSIAN, PRODUCTS = range(4)
_SIZES = ("regression", "kind", "taps", "rows", "groups", "window", "outputs", "count", "width")
_INTEGER_PLACES = ("where", "targets", "structure")
_REAL_PLACES = ("matrix", "offset", "shape", "weights", "masses")
# Each term first projects z on `rows` directions. Then `count` stems, centres or products follow.
ENTRY = np.dtype(
    [(name, np.int64) for name in (*_SIZES, "shared", *_INTEGER_PLACES, *_REAL_PLACES)]
)

# The regressions on a tape.
MEAN = 0
SCALE = 1
_at = np.uint64  # an unsigned index spares Numba the test for a negative one


class Tape(NamedTuple):
    """Each entry describes a term. Its places are indices into `integers` and `reals`."""

    entries: Any
    integers: Ints
    reals: Floats
    scratch: int  # how many numbers an evaluation needs for its own use


def tape_of(regressions: Sequence[Regression], channels: int, sites: int) -> Tape | None:
    """None if some term is of a kind that the loop does not know."""
    integers = _Store(np.int64)
    reals = _Store(np.float64)
    terms = [(k, term) for k, each in enumerate(regressions) for term in each.terms]
    entries = np.zeros(len(terms), ENTRY)
    scratch = 0
    for entry, (regression, term) in zip(entries, terms, strict=True):
        if type(term) not in _LAYOUTS:
            return None
        fields = _LAYOUTS[type(term)](term, sites) | {"regression": regression}
        fields |= _projection(term, fields["matrix"], channels, sites)
        for name, value in fields.items():
            store = integers if name in _INTEGER_PLACES else reals
            if name in _INTEGER_PLACES + _REAL_PLACES:
                entry[name] = store.add(value)
            else:
                entry[name] = value
        scratch = max(scratch, _scratch_size(entry, sites))
    return Tape(entries, integers.joined(), reals.joined(), scratch)


def _scratch_size(entry: Any, sites: int) -> int:
    """Room for the intermediate values of a term of any kind, and one vector to spare."""
    projections = entry["rows"] * padded(sites)
    polynomials = entry["rows"] * entry["width"] * LANES
    stems_or_centres = entry["count"] * LANES
    return int(projections + polynomials + stems_or_centres + entry["taps"] + LANES)


class _Store:
    """Arrays end to end, each at the start of a cache line and followed by some zeros."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.parts: list[tuple[int, Any]] = []
        self.size = LANES

    def add(self, array: Any) -> int:
        place = self.size
        self.parts.append((place, np.ravel(array)))
        self.size += padded(np.size(array)) + LANES
        return place

    def joined(self) -> Any:
        out = aligned(self.size).view(self.dtype)
        for place, values in self.parts:
            out[place : place + len(values)] = values
        return out


def aligned(size: int) -> Floats:
    """Zeros that start on a cache line, so that no vector straddles two."""
    spare = np.zeros(size + LANES)
    skip = -(spare.ctypes.data // spare.itemsize) % LANES
    return spare[skip : skip + size]


def _projection(term: Term, matrix: Floats, channels: int, sites: int) -> dict[str, Any]:
    """`where` is the place of each tap in a flat history, counted from the present."""
    embedding = term.embedding
    rows = embedding.channels - embedding.lags * channels
    where = rows * sites + embedding.sources(sites)
    groups, count, taps = matrix.shape
    fields = {"taps": taps, "rows": count, "groups": groups, "where": where}
    fields |= {"outputs": len(term.outputs), "targets": term.outputs}
    window = padded(int(np.ptp(where)) + 1) if where.size else 0
    if sites == 1 and LANES < window < LANES * taps and not isinstance(term, ProductTerm):
        # So many of the values in the window are taps that it is quicker to read them all.
        first = where.max() + 1 - window
        dense = np.zeros((count, window))
        np.add.at(dense.T, where[0] - first, matrix[0].T)
        fields |= {"window": window, "matrix": dense, "where": np.array([first])}
    return fields


def _linear_entry(term: LinearTerm, sites: int) -> dict[str, Any]:
    return {"kind": LINEAR, "matrix": term.weights, "offset": term.offset}


def _hermite_entry(term: HermiteTerm, sites: int) -> dict[str, Any]:
    """A polynomial's entry on the tape. Its coefficients have the sites on their last axis."""
    groups, _, count, width = term.coefficients.shape
    extra = -count % STEMS_AT_ONCE if count > 1 else 0
    stems = np.pad(np.stack(term.stems), [(0, 0), (0, extra)])
    coefficients = np.pad(term.coefficients, [(0, 0), (0, 0), (0, extra), (0, 0)])
    coefficients = np.moveaxis(coefficients, 0, -1)
    if groups == 1:
        blocks = [coefficients.repeat(min(sites, LANES), axis=-1)]
    else:
        blocks = [coefficients[..., first:stop] for first, stop in chunks([(0, sites)], LANES)]
    box = np.zeros((*term.box.shape[1:], padded(sites)))
    box[..., :sites] = np.moveaxis(term.box, 0, -1)
    up = 1 / np.sqrt(np.arange(1.0, width + 1))
    recurrence = np.stack([up, -np.sqrt(np.arange(width)) * up], axis=1)
    return {
        "kind": HERMITE,
        "matrix": term.whitening,
        "offset": term.offset,
        "count": count + extra,
        "width": width,
        "shared": groups == 1,
        "structure": stems.T,
        "shape": np.concatenate([box.ravel(), recurrence.ravel()]),
        "weights": np.concatenate([block.ravel() for block in blocks]),
    }


def _gaussian_entry(term: GaussianTerm, sites: int) -> dict[str, Any]:
    centres, levels, weights, masses = term.padded
    fields = {
        "kind": GAUSSIAN,
        "matrix": term.scaling[None],
        "offset": term.offset,
        "count": len(centres),
        "shared": len(weights) == 1,
        "shape": np.vstack([levels, centres.T]),
        "weights": weights,
    }
    if len(masses):
        return fields | {"masses": masses}
    return fields


def _products_entry(term: ProductTerm, sites: int) -> dict[str, Any]:
    return {
        "kind": PRODUCTS,
        "matrix": 1 / term.scale[None, None],
        "offset": term.mean,
        "count": len(term.factors),
        "width": term.factors.shape[1],
        "shared": len(term.weights) == 1,
        "structure": term.factors,
        "weights": term.weights,
    }


_LAYOUTS: dict[type, Any] = {
    LinearTerm: _linear_entry,
    HermiteTerm: _hermite_entry,
    GaussianTerm: _gaussian_entry,
    ProductTerm: _products_entry,
}


@lean_jit
def take_steps(
    history: Floats,
    now: int,
    steps: int,
    tape: Any,
    program: Any,
    work: Any,
    white: Floats,
    rate: Any,
) -> int:
    """Returns how many steps stayed within the limits."""
    size = len(work.x)
    sites = program.sites
    for step in range(steps):
        _predict(history, now + program.ahead * program.stride, tape, program, work, white[step])
        for i in range(len(work.y)):
            work.y[i] = 0.0
        for k in range(len(program.lags)):
            first = now - program.lags[k] * program.stride + size
            for i in range(len(work.y)):
                work.y[i] += program.shares[k] * history[_at(first + i)]
        for i in range(size):
            work.x[i] = history[_at(now + i)]
        for _ in range(program.substeps):
            _rk4(rate, work, program.parameters, program.dt / program.substeps)
        now += program.stride
        inside = True
        for c in range(size // sites):
            low = program.x_range[0, c]
            high = program.x_range[1, c]
            for i in range(c * sites, (c + 1) * sites):
                value = work.x[_at(i)]
                if len(program.bounds) and value < program.bounds[0, c] + program.bounds[2, c]:
                    value = program.bounds[0, c]
                elif len(program.bounds) and value > program.bounds[1, c] - program.bounds[2, c]:
                    value = program.bounds[1, c]
                history[_at(now + i)] = value
                inside &= (low < value) & (value < high)
        if not inside:
            return step
    return steps


@lean_jit
def _rk4(rate: Any, work: Any, parameters: Floats, h: float) -> None:
    """One classical step of Runge and Kutta, of length h, on `work.x` in place."""
    x = work.x
    trial = work.trial
    slope = work.slope
    total = work.total
    rate(x, work.y, slope, parameters)
    for i in range(len(x)):
        total[i] = slope[i]
        trial[i] = x[i] + h / 2 * slope[i]
    for ahead in (h / 2, h):
        rate(trial, work.y, slope, parameters)
        for i in range(len(x)):
            total[i] += 2 * slope[i]
            trial[i] = x[i] + ahead * slope[i]
    rate(trial, work.y, slope, parameters)
    for i in range(len(x)):
        x[i] += h / 6 * (total[i] + slope[i])


@lean_jit
def _predict(history: Floats, now: int, tape: Any, program: Any, work: Any, white: Floats) -> None:
    """Write y at `now` into the flat history: its mean, its constraints, and its noise."""
    sites = program.sites
    out = work.values
    first = now + len(work.x)
    _evaluate(tape, MEAN, history, now, sites, out, work.scratch)
    for c in range(len(out)):
        low = program.y_range[0, c]
        high = program.y_range[1, c]
        for s in range(sites):
            y = out[c, s]
            y = low if y < low else y
            history[_at(first + c * sites + s)] = high if y > high else y
        if program.restoring_rate:
            for s in range(sites):
                x = history[now + c * sites + s]
                excess = x - min(max(x, program.restoring[0, c]), program.restoring[1, c])
                history[first + c * sites + s] -= program.restoring_rate * excess
        if program.limits_y:
            for i in range(c * sites, (c + 1) * sites):
                least = (program.bounds[0, c] - history[now + i]) / program.dt
                greatest = (program.bounds[1, c] - history[now + i]) / program.dt
                history[first + i] = min(max(history[first + i], least), greatest)
    if not len(white):
        return
    if program.scaled:
        _evaluate(tape, SCALE, history, now, sites, out, work.scratch)
    for c in range(len(out)):
        for s in range(sites):
            i = c * sites + s
            residual = work.carried[i] + white[i]
            work.carried[i] = program.ar[c] * residual + program.ma[c] * white[i]
            if program.scaled:
                scale = min(max(out[c, s], SCALE_RANGE[0]), SCALE_RANGE[1])
            else:
                scale = 1.0
            history[first + i] += scale * residual


@lean_jit
def _evaluate(
    tape: Any, regression: int, history: Floats, now: int, sites: int, out: Floats, scratch: Floats
) -> None:
    """`out` is (output, padded site). A term's projections go to the start of `scratch`."""
    integers = tape.integers
    reals = tape.reals
    wide = out.shape[1]
    for o in range(len(out)):
        for s in range(0, wide, LANES):
            store(out, (o, s), splat(0.0))
    for k in range(len(tape.entries)):
        term = tape.entries[k]
        if term.regression != regression:
            continue
        if term.kind == PRODUCTS:
            _products(term, integers, reals, history, now, sites, out, scratch)
            continue
        _project(term, integers, reals, history, now, sites, scratch)
        if term.kind == HERMITE:
            _hermite(term, integers, reals, sites, out, scratch)
        elif term.kind == GAUSSIAN:
            _gaussian(term, integers, reals, sites, out, scratch)
        else:
            for o in range(term.outputs):
                for s in range(sites):
                    out[_at(integers[term.targets + o]), s] += scratch[_at(o * wide + s)]


@lean_jit
def _project(
    term: Any, integers: Ints, reals: Floats, history: Floats, now: int, sites: int, scratch: Floats
) -> None:
    """Write the term's matrix @ z + offset to `scratch`, as (row, site) with padded rows."""
    taps = term.taps
    rows = term.rows
    wide = padded(sites)
    if term.window:
        first = now + integers[term.where]
        for row in range(rows):
            total = _dot(reals, term.matrix + row * term.window, history, first, term.window)
            scratch[row * wide] = reals[term.offset + row] + total
        return
    matrix = term.matrix
    offset = term.offset
    places = term.where
    each_site = term.groups > 1
    for row in range(rows):
        for site in range(sites):
            own = site * rows + row if each_site else row
            weights = matrix + own * taps
            where = places + site * taps
            even = reals[_at(offset + own)]
            odd = 0.0
            for tap in range(0, taps - 1, 2):
                even += reals[_at(weights + tap)] * history[_at(now + integers[_at(where + tap)])]
                value = history[_at(now + integers[_at(where + tap + 1)])]
                odd += reals[_at(weights + tap + 1)] * value
            if taps % 2:
                value = history[_at(now + integers[_at(where + taps - 1)])]
                odd += reals[_at(weights + taps - 1)] * value
            scratch[_at(row * wide + site)] = even + odd


@lean_jit
def _dot(left: Floats, i: int, right: Floats, j: int, count: int) -> float:
    """Of `count` numbers from left[i] and right[j] on; a whole number of vectors."""
    a = b = c = d = splat(0.0)
    whole = count - count % (4 * LANES)
    for k in range(0, whole, 4 * LANES):
        a = fma(load(left, i + k), load(right, j + k), a)
        b = fma(load(left, i + k + LANES), load(right, j + k + LANES), b)
        c = fma(load(left, i + k + 2 * LANES), load(right, j + k + 2 * LANES), c)
        d = fma(load(left, i + k + 3 * LANES), load(right, j + k + 3 * LANES), d)
    for k in range(whole, count, LANES):
        a = fma(load(left, i + k), load(right, j + k), a)
    return lane_sum((a + b) + (c + d))


@lean_jit
def _hermite(
    term: Any, integers: Ints, reals: Floats, sites: int, out: Floats, scratch: Floats
) -> None:
    """Add a sum of products of Hermite polynomials to `out`, eight sites at a time.

    A stem is a product over every axis but the last. Each stem multiplies its own weighted sum of
    the last axis's polynomials. The last vector holds fewer sites, so its weights lie closer.
    """
    axes = term.rows
    count = term.count
    width = term.width
    wide = padded(sites)
    box = term.shape
    structure = term.structure
    recurrence = term.shape + 2 * axes * wide
    table = axes * wide
    last_axis = table + (axes - 1) * width * LANES
    stems = table + axes * width * LANES
    for site in range(0, sites, LANES):
        # Tabulate each axis's polynomials, by their three-term recurrence.
        for v in range(axes):
            low = box + 2 * v * wide + site
            high = box + (2 * v + 1) * wide + site
            z = clip(load(scratch, v * wide + site), load(reals, low), load(reals, high))
            before = splat(0.0)
            last = splat(1.0)
            for k in range(width):
                store(scratch, table + (v * width + k) * LANES, last)
                up = reals[_at(recurrence + 2 * k)]
                down = reals[_at(recurrence + 2 * k + 1)]
                before, last = last, fma(z * splat(up), last, before * splat(down))
        # Each stem is an earlier stem times one polynomial.
        store(scratch, stems, splat(1.0))
        for s in range(1, count):
            row = _at(structure + 4 * s)  # parent, axis, degree, length
            parent = integers[row]
            axis = integers[row + _at(1)]
            degree = integers[row + _at(2)]
            factor = load(scratch, table + (axis * width + degree) * LANES)
            store(scratch, stems + s * LANES, load(scratch, stems + parent * LANES) * factor)
        lanes = min(LANES, sites if term.shared else sites - site)
        if term.shared:
            block = term.weights
        else:
            block = term.weights + site * term.outputs * count * width
        for o in range(term.outputs):
            target = (integers[term.targets + o], site)
            total = load(out, target)
            apart = width * lanes  # from one stem's weights to the next's
            weights = block + o * count * apart
            if count == 1:  # the only stem is the constant 1
                for k in range(width):
                    h = load(scratch, last_axis + k * LANES)
                    total = fma(load(reals, weights + k * lanes), h, total)
            # Four stems at once, so that the processor can overlap their sums a, b, c and d.
            for s in range(0, count - 1, STEMS_AT_ONCE):
                longest = 0
                for stem in range(s, s + STEMS_AT_ONCE):
                    longest = max(longest, integers[_at(structure + 4 * stem + 3)])
                a = b = c = d = splat(0.0)
                for k in range(longest):
                    h = load(scratch, last_axis + k * LANES)
                    at = weights + s * apart + k * lanes
                    a = fma(load(reals, at), h, a)
                    b = fma(load(reals, at + apart), h, b)
                    c = fma(load(reals, at + 2 * apart), h, c)
                    d = fma(load(reals, at + 3 * apart), h, d)
                at = stems + s * LANES
                a = fma(a, load(scratch, at), b * load(scratch, at + LANES))
                c = fma(c, load(scratch, at + 2 * LANES), d * load(scratch, at + 3 * LANES))
                total = total + (a + c)
            store(out, target, total)


@lean_jit
def _gaussian(
    term: Any, integers: Ints, reals: Floats, sites: int, out: Floats, scratch: Floats
) -> None:
    """Add a kernel's Gaussians to `out`, at the points that `_project` has left in `scratch`."""
    axes = term.rows
    count = term.count
    wide = padded(sites)
    heights = axes * wide
    for site in range(sites):
        own = 0.0
        for axis in range(axes):
            own -= scratch[axis * wide + site] ** 2 / 2
        for k in range(0, count, LANES):
            exponent = splat(own) + load(reals, term.shape + k)
            for axis in range(axes):
                centres = load(reals, term.shape + (axis + 1) * count + k)
                exponent = fma(centres, splat(scratch[_at(axis * wide + site)]), exponent)
            store(scratch, heights + k, exp(exponent))
        if term.masses:
            mass = _dot(reals, term.masses, scratch, heights, count)
        else:
            mass = 1.0
        for o in range(term.outputs):
            row = o if term.shared else site * term.outputs + o
            total = _dot(reals, term.weights + row * count, scratch, heights, count)
            out[integers[term.targets + o], site] += total / mass


@lean_jit
def _products(
    term: Any,
    integers: Ints,
    reals: Floats,
    history: Floats,
    now: int,
    sites: int,
    out: Floats,
    z: Floats,
) -> None:
    """Add a sum of products to `out`. `z` is room for the standardised delay vector."""
    taps = term.taps
    count = term.count
    order = term.width
    for site in range(sites):
        for tap in range(taps):
            value = history[now + integers[term.where + site * taps + tap]]
            z[tap] = (value - reals[term.offset + tap]) * reals[term.matrix + tap]
        for p in range(count):
            value = 1.0
            for k in range(order):
                factor = integers[_at(term.structure + p * order + k)]
                if factor != UNUSED:
                    value *= z[_at(factor)]
            for o in range(term.outputs):
                row = o if term.shared else site * term.outputs + o
                out[integers[term.targets + o], site] += (
                    reals[term.weights + row * count + p] * value
                )
