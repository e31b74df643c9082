"""Write a closure as C and Fortran source: fixed templates, and a file of its numbers."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from missingdyn.data.layout import Variable
from missingdyn.models.export import equations, replay
from missingdyn.models.export.filling import filled, inert
from missingdyn.models.export.stencil import cut_to_stencil
from missingdyn.models.export.tables import Tables
from missingdyn.models.fitted import Fitted
from missingdyn.models.model import Model, closure_of, continuous_of, held_closure_of
from missingdyn.stepping.dynamics import INCREMENT
from missingdyn.support import outputs
from missingdyn.support.errors import InputError, spelled
from missingdyn.support.version import __version__

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,39}")  # with a suffix, within Fortran's 63 characters


def export(model: Model, directory: Path, name: str, stencil: int | None) -> list[Path]:
    """Completed equations beside a closure go into a folder of their own."""
    _check_name(name)
    continuous = continuous_of(model)
    sets = {}
    if closure_of(model) or stencil is not None:
        sets[directory, name] = _closure_files(held_closure_of(model), name, stencil)
    if continuous:
        if sets:
            place = (directory / "equations", f"{name}_equations")
        else:
            place = (directory, name)
        sets[place] = equations.files_of(continuous, place[1])
    written = []
    with outputs.all_or_nothing():
        for (folder, prefix), texts in sets.items():
            for file, text in texts.items():
                outputs.write_text(text, folder / file, _earlier_export(file, texts, prefix))
                written.append(folder / file)
    return written


def _closure_files(fitted: Fitted, name: str, stencil: int | None) -> dict[str, str]:
    """The text of each file, by its name."""
    _check(fitted)
    if stencil is not None:
        fitted = cut_to_stencil(fitted, stencil)
    tables = Tables(fitted)
    rows = replay.rows(fitted)
    fields: dict[str, Any] = _sizes(fitted, tables) | _arguments(fitted) | tables.code
    fields["name"] = name
    largest = np.abs(rows[-replay.STEPS :, -fields["y_size"] :]).max()
    fields |= {"check_steps": replay.STEPS, "check_scale": f"{largest or 1:.17e}"}
    texts = filled("closure", fields)
    texts[f"{name}_tables.h"] = tables.source()
    texts[f"{name}_check.txt"] = "".join(" ".join(map(repr, row)) + "\n" for row in rows.tolist())
    return texts


def _earlier_export(file: str, texts: dict[str, str], name: str) -> outputs.IsOurs:
    """A file of ours has the same first line, but for the version."""
    if file.endswith(".txt"):  # it holds only numbers, so the header beside it must tell
        header = f"{name}.h"
        is_our_header = _earlier_export(header, texts, name)
        return lambda path: (
            path.with_name(header).is_file() and is_our_header(path.with_name(header))
        )
    first_line = re.escape(texts[file].partition("\n")[0])
    return outputs.begins_with(first_line.replace(re.escape(__version__), r"\S+"))


def _check_name(name: str) -> None:
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise InputError(
            f"{name!r} cannot be a name in C and Fortran. Give {spelled('name')} up to 40 letters, "
            "digits and underscores, with a letter first."
        )


def _check(fitted: Fitted) -> None:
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


def _sizes(fitted: Fitted, tables: Tables) -> dict[str, Any]:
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


def _arguments(fitted: Fitted) -> dict[str, str]:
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


def _advice(fitted: Fitted) -> list[str]:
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
