"""Write the constants and the unknown terms of completed equations as C and Fortran."""

import json
from collections.abc import Iterable

import numpy as np

from missingdyn.equations.system import variables_of
from missingdyn.equations.terms import Term
from missingdyn.models.continuous.content import Continuous
from missingdyn.models.export.filling import filled, inert
from missingdyn.support.arrays import Floats
from missingdyn.support.c_source import CSource, block, literal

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


def files_of(model: Continuous, name: str) -> dict[str, str]:
    """The text of each file, by its name, with the values that its check program must repeat."""
    completed = model.completed
    c = CSource(1)
    system = completed.system(None)
    states = len(completed.noise.share)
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
    constants = completed.values[: len(completed.constants)].tolist()
    meanings = {
        "x": model.names[:states],
        "u": model.names[states:-1],
        "y": [term.name for term in completed.terms],
        "parameters": completed.constants,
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
    return texts


def _statement(target: str, term: Term, values: Floats, sources: list[str], c: CSource) -> str:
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
