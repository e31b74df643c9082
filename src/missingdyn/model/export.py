"""Write a model as C and Fortran source: fixed templates, and a file of its numbers.

A closure may be cut to a stencil, for a solver that is split over processes. `make check` compares
the export with values from Python's own evaluation.
"""

import json
import re
import textwrap
import warnings
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from string import Template
from typing import Any, NamedTuple

import numpy as np

from missingdyn._util import atomic_write
from missingdyn._util.arrays import TINY, Floats
from missingdyn._util.c_source import CSource, block, literal
from missingdyn._util.errors import InputError, spelled, warn_unused
from missingdyn._util.version import __version__
from missingdyn.closure.closure import Closure
from missingdyn.closure.delay_vector import with_signals
from missingdyn.closure.ensemble import Memory
from missingdyn.closure.missing_term import input_places
from missingdyn.data.layout import Variable
from missingdyn.data.record import Record, cycle_frequencies, cycle_waves
from missingdyn.dynamics.integrate import INCREMENT
from missingdyn.equations.system import variables_of
from missingdyn.equations.terms import UnknownTerm
from missingdyn.model.fitted_closure import FittedClosure
from missingdyn.model.fitted_equations import FittedEquations

_TEMPLATES = Path(__file__).with_name("templates")
_TOLERANCE = 1e-10  # of the check, as a share of the largest term

_BENDS = """
static double bends(const double *s, int axes, const double *knots, const double *w, int count) {
    double sum = 0.0;
    for (int k = 0; k < count; k++) {
        double square = 0.0;
        for (int j = 0; j < axes; j++) square += pow(s[j] - knots[k * axes + j], 2);
        sum += w[k] * square * sqrt(square);
    }
    return sum;
}
"""

EQUATIONS_FOLDER = "equations"  # for those that are exported beside a closure
_CHECK_STEPS = 8
_LONGEST_NAME = 63 - len("_parameter_size")  # for Fortran

_COUNTERS = 7  # the values at the start of a state, before its arrays

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,39}")  # with a suffix, within Fortran's 63 characters


class SourceSet(NamedTuple):
    """The files of one export, whose functions begin with `name`: the text of each, by its name."""

    name: str
    texts: dict[str, str]
    folder: str = ""


def filled(kind: str, fields: Mapping[str, Any]) -> dict[str, str]:
    """The Makefile, and each template whose name begins with `kind`, by the name of its file."""
    name = fields["name"]
    fields = {**fields, "NAME": name.upper(), "version": __version__, "tolerance": _TOLERANCE}
    return {
        path.name.replace(kind, name): Template(path.read_text("utf-8")).substitute(fields)
        for path in [_TEMPLATES / "Makefile", *sorted(_TEMPLATES.glob(f"{kind}*"))]
    }


def inert(text: str) -> str:
    """A name must not end the comment, nor make a trigraph."""
    return text.replace("*", r"\u002a").replace("?", r"\u003f")


def equation_sources(model: FittedEquations, name: str) -> SourceSet:
    """With the values that its check program must repeat."""
    if len(name) > _LONGEST_NAME:
        raise InputError(f"{name} is too long for Fortran. Give a shorter {spelled('name')}.")
    completed = model.completed
    c = CSource(1)
    system = completed.system(None)
    states = completed.states
    x, _, (times, inputs, _) = completed.probes
    y = system.unknown(completed.values)(variables_of(x, times, inputs))
    sources = [
        *(f"x[{k}]" for k in range(states)),
        *(f"u[{k}]" for k in range(inputs.shape[1])),
        "t",
    ]
    statements = [
        _statement(f"y[{k}]", term, completed.values[place], sources, c)
        for k, (term, place) in enumerate(zip(completed.terms, system.places, strict=True))
    ]
    constants = completed.values[: len(completed.parameters)].tolist()
    meanings = {
        "x": model.names[:states],
        "u": model.names[states:-1],
        "y": [term.name for term in completed.terms],
        "parameters": completed.parameters,
    }
    fields = {
        "name": name,
        "variables": "\n".join(
            f" *   {each}: {_quoted_names(names)}." for each, names in meanings.items()
        ),
        "functions": "".join(c.functions),
        "statements": block("", "(void)t, (void)x, (void)u, (void)y;", *statements),
        "constants": ", ".join(map(literal, [*constants, 0.0])),
        "check_rows": len(x),
        "check_scale": f"{np.abs(y).max(initial=0) or 1:.17e}",
    }
    texts = filled("equations", fields | {f"{each}_size": len(n) for each, n in meanings.items()})
    heading = "/* The numbers of a closure that missingdyn fitted. */"
    texts[f"{name}_tables.h"] = "\n".join([heading, *c.tables, ""])
    rows = np.column_stack([times, x, inputs, y]).tolist()
    texts[f"{name}_check.txt"] = "".join(" ".join(map(repr, row)) + "\n" for row in rows)
    return SourceSet(name, texts)


def _statement(
    target: str, term: UnknownTerm, values: Floats, sources: list[str], c: CSource
) -> str:
    """C that sets `target` to the term. `sources` has the C of each variable that it may read."""
    pairs = zip(values.tolist(), term.formulas, strict=False)
    summands = [f"{literal(value)} * {formula.c_code()}" for value, formula in pairs]
    read = ", ".join(sources[k] for k in term.reads) or "0.0"
    lines = [f"const double z[] = {{{read}}};", "(void)z;"]
    if spline := term.spline:
        c.define(_BENDS)
        weights = spline.mixing @ values[len(term.formulas) :]
        lines.append(f"const double s[] = {{{', '.join(axis.c_code() for axis in spline.axes)}}};")
        summands.append(
            c.call("bends", "s", len(spline.axes), spline.knots, weights, len(weights))[:-1]
        )
    return block("", *lines, f"{target} = {' + '.join(summands) or '0.0'};")


def _quoted_names(names: Iterable[str]) -> str:
    return inert(", ".join(map(json.dumps, names))) or "nothing"


def check_rows(fitted: FittedClosure) -> Floats:
    """For each sample: t, x, u, the stepped x, white numbers, and y. The past comes first."""
    closure = fitted.closure
    layout = fitted.layout
    prepared = fitted.preparation
    dt = fitted.dt
    samples = fitted.example(closure.depth + _CHECK_STEPS)
    nx = layout.nx
    ny = layout.ny
    count = len(samples)
    t = fitted.clock.origin_time + dt * np.arange(count)
    clock = t - fitted.clock.zero
    inputs = nx + ny + fitted.known.features

    def flat(first: int, channels: int) -> Floats:
        return samples[:, first : first + channels].reshape(count, -1).copy()

    before, after = (
        prepared.trend.at(at).T if prepared.trend else np.zeros((count, 1))
        for at in (clock, clock + dt)
    )
    x = stepped = flat(0, nx) + before
    # A kernel magnifies rounding, so Python gets what C will work out from these rows.
    samples[:, :nx] = (x - before).reshape(count, nx, -1)
    if fitted.known.stepped:
        unchanged = flat(0, nx) + after
        stepped = unchanged + dt * flat(nx + ny, nx)
        samples[:, nx + ny : inputs] = ((stepped - unchanged) / dt).reshape(count, nx, -1)
    waves = cycle_waves(prepared.periods, dt, clock)
    first = inputs + len(layout.input_names)
    samples[:, first : first + len(waves)] = waves.T[..., None]
    values = np.moveaxis(samples[:, : first + len(waves)], 0, 2)
    record = Record(
        values, nx, dt, fitted.known.features, len(layout.input_names), prepared.periods
    )
    record = with_signals(record, closure.signals)
    _, distinct_inputs = np.unique(input_places(layout), return_index=True)
    u = flat(inputs, len(layout.input_names))[:, distinct_inputs]
    white, y = _run(fitted.closure, record, clock)
    return np.column_stack([t, x, u, stepped, white, y + fitted.trend_in_y(clock).T])


def _run(closure: Closure, record: Record, clock: Floats) -> tuple[Floats, Floats]:
    """The white numbers that each step uses, and y. Everything but y follows the samples."""
    samples = np.moveaxis(record.values, 2, 0)
    depth = closure.depth
    wide = closure.as_batch(samples[..., None])
    memory = Memory(closure, wide[: depth + 1].copy(), np.random.default_rng(0), noisy=True)
    y = samples[:, memory.y_channels].reshape(len(samples), -1).copy()
    white = np.zeros((len(samples), 1 + closure.rule.ahead, y.shape[1]))
    same_numbers = np.random.default_rng(0)
    for time in range(depth, len(samples)):
        memory.now = time
        predicted = memory.y().copy()
        memory.slot()[:] = wide[time]
        memory.y()[:] = predicted
        memory.look_ahead(record, clock[time : time + 1])
        for k in range(time + closure.rule.ahead + 1 - memory.predicted):
            white[time, k] = same_numbers.standard_normal((y.shape[1], wide.shape[-1]))[:, 0]
        y[time] = memory.held()[..., 0].ravel()
    return white.reshape(len(samples), -1), y


def cut_to_stencil(fitted: FittedClosure, width: int) -> FittedClosure:
    """It warns of what the cut costs, on the samples that the model keeps."""
    closure = fitted.closure
    reach = width // 2
    grid = fitted.grid
    if not closure.mean.spectral:
        warn_unused("stencil", "only the fourier basis reads the whole grid")
        return fitted
    widest = min(size for size, wraps in zip(grid.shape, grid.periodic, strict=True) if wraps)
    local = 2 * int(np.abs(closure.embedding.taps[:, 2:]).max()) + 1
    if width % 2 == 0 or not local <= width <= widest:
        raise InputError(f"Give {spelled('stencil')} an odd width from {local} to {widest}.")
    samples = fitted.example(closure.depth + _CHECK_STEPS)
    windows = [samples[k : k + closure.depth + 1] for k in range(_CHECK_STEPS)]
    history = closure.as_batch(np.stack(windows, axis=-1))
    terms = tuple(term.cut(reach, history, closure.depth) for term in closure.mean.terms)
    cut = replace(closure, mean=replace(closure.mean, terms=terms))
    whole, rest = (each.expected(history, closure.depth) for each in (closure, cut))
    lost = ((whole - rest) ** 2).mean(axis=(1, 2)) / (whole.var(axis=(1, 2)) + TINY)
    warnings.warn(
        f"Cut to {width} sites across, the mean of y is off by up to {lost.max():.1%} of its "
        "variance, and the noise keeps only its variance and its nearby correlation. The cut "
        "closure has not been run, so test its stability in your solver.",
        stacklevel=4,
    )
    noise = closure.noise and closure.noise.cut(reach)
    return replace(fitted, closure=replace(cut, noise=noise))


class Tables:
    """Works out what fills each gap in the template, for one model."""

    def __init__(self, fitted: FittedClosure) -> None:
        self.fitted = fitted
        self.c = CSource(fitted.layout.sites)
        self.code = self._statements() | {"functions": "".join(self.c.functions)}
        self.constants = self._shape() | self._drivers()

    @property
    def state_size(self) -> int:
        size = self.constants
        of_y = (4 + size["AHEAD"]) * size["NY"]  # the white numbers, and three arrays like y
        arrays = (of_y + size["SLOTS"] * size["CHANNELS"]) * size["SITES"]
        return _COUNTERS + arrays + self.c.own_size + self.c.scratch_size

    def source(self) -> str:
        lines = []
        for name, value in self.constants.items():
            lines.append(f"#define {name} {value if isinstance(value, str) else literal(value)}")
        text = "\n".join([*lines, "", *self.c.tables])
        # Restart files hold it, so even the names and comments in the C of a part must stay.
        fingerprint = zlib.crc32("".join([text, *self.code.values()]).encode())
        heading = "/* The numbers of a closure that missingdyn fitted. */"
        return f"{heading}\n#define FINGERPRINT {fingerprint}.0\n{text}"

    def _statements(self) -> dict[str, str]:
        closure = self.fitted.closure
        c = self.c
        noise = closure.noise
        constraints = closure.constraints
        return {
            "mean": _indented([closure.mean.c_code(c), *(k.c_on_mean(c) for k in constraints)]),
            "signals": _indented([signal.c_code(c) for signal in closure.signals]),
            "residual": _indented([noise.c_residual(c)] if noise else [], depth=2),
            "remember": _indented([noise.c_remember(c)] if noise else []),
            "draw": _indented([constraint.c_on_draw(c) for constraint in constraints]),
        }

    def _shape(self) -> dict[str, Any]:
        layout = self.fitted.layout
        closure = self.fitted.closure
        shares = closure.rule.weights
        return {
            "DT": self.fitted.dt,
            "NX": layout.nx,
            "NY": layout.ny,
            "SITES": layout.sites,
            "CHANNELS": len(self.fitted.channel_names),
            "AHEAD": closure.rule.ahead,
            "SLOTS": closure.depth + 1 + closure.rule.ahead,
            "OWN_SIZE": self.c.own_size,
            "HAS_NOISE": closure.noise is not None,
            "WARM_UP": closure.warm_up,
            "SHARE_COUNT": len(shares),
            "SHARE_LAGS": self.c.table(list(shares)),
            "SHARES": self.c.table(np.array(list(shares.values()), dtype=float)),
        }

    def _drivers(self) -> dict[str, Any]:
        """The template's constants for the angles, the inputs, the cycles and the trend."""
        layout = self.fitted.layout
        prepared = self.fitted.preparation
        frequencies = cycle_frequencies(prepared.periods, self.fitted.dt)
        trend = prepared.trend
        first_input = layout.nx + layout.ny + self.fitted.known.features
        turns = np.zeros(layout.nx)
        for angle in prepared.rules.angles:
            turns[angle.channel] = angle.turn
        return {
            "TURNS": self.c.table(turns),
            "INPUTS": len(layout.input_names),
            "INPUT_PLACES": self.c.table(input_places(layout)),
            "ORIGIN": float(self.fitted.clock.zero),
            "FIRST_CYCLE": first_input + len(layout.input_names),
            "HARMONICS": len(frequencies),
            "FREQUENCIES": self.c.table(np.array(frequencies, dtype=float)),
            "TREND_POWERS": len(trend.coefficients) if trend else 0,
            "TREND": self.c.table(trend.coefficients if trend else [0.0]),
            "TREND_MIDDLE": trend.middle if trend else 0.0,
            "TREND_LENGTH": trend.length if trend else 1.0,
            "TWO_PI": 2 * np.pi,
        }


def _indented(statements: list[str], depth: int = 1) -> str:
    lines = "\n".join(statements).splitlines()
    return textwrap.indent("\n".join(filter(None, lines)), "    " * depth)


def write_sources(sets: Sequence[SourceSet], directory: Path) -> list[Path]:
    """Each file ends with its checksum, so that one which the user has changed is never lost."""
    written = []
    with atomic_write.all_or_nothing():
        for _, texts, folder in sets:
            for file, text in texts.items():
                written.append(directory / folder / file)
                signed = text + _signature(text, written[-1])
                atomic_write.write_text(signed, written[-1], _is_unchanged_export)
        for path in (directory / EQUATIONS_FOLDER).glob("*"):
            if path not in written:
                atomic_write.remove(path, _is_unchanged_export)
    return written


def _signature(text: str, path: Path) -> str:
    comment = {".c": "/* {} */", ".h": "/* {} */", ".f90": "! {}"}.get(path.suffix, "# {}")
    return comment.format(f"missingdyn checksum {zlib.crc32(text.encode()):08x}") + "\n"


def _is_unchanged_export(path: Path) -> bool:
    *lines, last = path.read_text("utf-8", "replace").splitlines(keepends=True) or [""]
    return last == _signature("".join(lines), path)


def closure_sources(fitted: FittedClosure, name: str, stencil: int | None) -> SourceSet:
    """With a replay of some steps in Python, which its check program must repeat."""
    _check(fitted)
    if stencil is not None:
        fitted = cut_to_stencil(fitted, stencil)
    tables = Tables(fitted)
    rows = check_rows(fitted)
    fields: dict[str, Any] = _sizes(fitted, tables) | _arguments(fitted) | tables.code
    fields["name"] = name
    largest = np.abs(rows[-_CHECK_STEPS:, -fields["y_size"] :]).max()
    fields |= {"check_steps": _CHECK_STEPS, "check_scale": f"{largest or 1:.17e}"}
    texts = filled("closure", fields)
    texts[f"{name}_tables.h"] = tables.source()
    texts[f"{name}_check.txt"] = "".join(" ".join(map(repr, row)) + "\n" for row in rows.tolist())
    return SourceSet(name, texts)


def check_name(name: str) -> None:
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise InputError(
            f"{name!r} cannot be a name in C and Fortran. Give {spelled('name')} up to 40 letters, "
            "digits and underscores, with a letter first."
        )


def _check(fitted: FittedClosure) -> None:
    known = fitted.known
    obstacles = {
        "its Python function `features`": known.features
        > (fitted.layout.nx if known.stepped else 0),
        f"its patterns ({spelled('modes')})": fitted.preparation.patterns,
        "the averaging of a drift that is nonlinear in y": known.averaged,
    }
    for what, present in obstacles.items():
        if present:
            raise InputError(f"This model cannot be exported, because of {what}. Fit without that.")


def _sizes(fitted: FittedClosure, tables: Tables) -> dict[str, Any]:
    layout = fitted.layout
    closure = fitted.closure
    return {
        "dt": f"{fitted.dt:.17e}",
        "x_size": layout.nx * layout.sites,
        "y_size": layout.ny * layout.sites,
        "u_size": sum(variable.size for variable in layout.inputs),
        "past": closure.depth,
        "noise_size": (1 + closure.rule.ahead) * layout.ny * layout.sites,
        "state_size": tables.state_size,
    }


def _arguments(fitted: FittedClosure) -> dict[str, str]:
    """The functions take only what this closure needs."""
    layout = fitted.layout
    trend = fitted.preparation.trend
    clock = fitted.clock
    since = ""
    if clock.calendar:
        since = f"; a step is {clock.step}, and 0 is 1970-01-01{' UTC' if clock.zone else ''}"
    meanings = {
        "t": (trend or fitted.follows_cycles) and f"the time of x, in the unit of DT{since}",
        "x": _listed(layout.x),
        "u": layout.inputs and f"{_listed(layout.inputs)}, at the end of the step",
        "stepped": fitted.known.stepped and "what your own step makes of x, before DT y is added",
    }
    meanings = {argument: inert(str(text)) for argument, text in meanings.items() if text}
    lines = [*meanings.items(), ("y", inert(_listed(layout.y)))]
    unused = {"t": "0.0", "x": "", "u": "NULL", "stepped": "NULL"}
    declarations = [
        "real(c_double), value :: t" if each == "t" else f"real(c_double), intent(in) :: {each}(*)"
        for each in meanings
    ]
    # Without dynamics, the term is the whole rate of change, so it includes that of the trend.
    rate = "(trend(i, t - ORIGIN + DT) - trend(i, t - ORIGIN)) / DT"
    return {
        "variables": "\n".join(f" *   {argument}: {text}." for argument, text in lines),
        "advice": "".join(f"\n *\n * {line}" for line in _advice(fitted)),
        "c_parameters": ", ".join(
            "double t" if a == "t" else f"const double *{a}" for a in meanings
        ),
        "c_sample": ", ".join(a if a in meanings else none for a, none in unused.items()),
        "f_arguments": ", ".join(meanings),
        "f_declarations": "\n".join(f"      {line}" for line in declarations),
        "trend_rate": rate if trend and fitted.source == INCREMENT else "0.0",
    }


def _advice(fitted: FittedClosure) -> list[str]:
    advice = []
    if fitted.grid.masked:
        advice.append("The arrays leave out the masked cells.")
    if spin_up := fitted.closure.spin_up:
        advice.append(
            f"It has a hidden state. Remember {spin_up} samples or more, to spin that up."
        )
    if fitted.preparation.rules.limits is not None:
        advice.append("After each step, clip x to the bounds that the model was fitted with.")
    if fitted.preparation.rules.angles:
        advice.append("Angles may be given in any turn. After each step, wrap them as you like.")
    return advice


def _listed(variables: Sequence[Variable]) -> str:
    return ", ".join(map(_described, variables))


def _described(variable: Variable) -> str:
    name = json.dumps(variable.name)
    if variable.levels is None:
        return f"{name} ({variable.size})"
    others = ", ".join(json.dumps(level) for level in variable.levels if level != variable.level)
    return f"1 if {name} is {json.dumps(variable.level)} and 0 if it is {others or 'not'}"
