"""Completed equations as text: for SymPy, and in the sentences of a summary."""

from collections.abc import Iterator, Sequence
from math import floor, log10

import numpy as np

from missingdyn.equations.completed import Completed
from missingdyn.equations.completion import Completion
from missingdyn.equations.expressions import symbol
from missingdyn.equations.terms import ONE, Library, Term
from missingdyn.equations.uncertainty import Uncertainty
from missingdyn.support.arrays import Floats
from missingdyn.support.errors import spelled

_MOST_NOISES = 8


def for_sympy(completed: Completed, names: Sequence[str]) -> dict[str, str]:
    """`names` are those of all that a term can read. Every digit is kept."""
    texts = {}
    for term, place in zip(completed.terms, completed.system(None).places, strict=True):
        read = [symbol(names[k]) for k in term.reads]
        coefficients = completed.values[place]
        pairs = [*zip(coefficients.tolist(), factors_of(term, read), strict=False)]
        if term.spline:
            weights = term.spline.mixing @ coefficients[len(term.formulas) :]
            axes = [axis.in_terms_of(read) for axis in term.spline.axes]
            cubes = [_cube(axes, knot) for knot in term.spline.knots]
            pairs += zip(weights.tolist(), cubes, strict=True)
        texts[term.name] = _sum([(value, repr(abs(value)), factor) for value, factor in pairs])
    return texts


def factors_of(term: Term, read: Sequence[str]) -> list[str]:
    """What each coefficient of a formula multiplies; empty for the constant."""
    return ["" if formula == ONE else formula.in_terms_of(read) for formula in term.formulas]


def with_error(value: float, error: float) -> str:
    """To the second digit of the error."""
    if not (0 < error < abs(value)):
        return f"{value:.3g} ± {error:.2g}"
    digits = min(floor(log10(abs(value))) - floor(log10(error)) + 2, 10)
    return f"{value:#.{digits}g} ± {error:#.2g}".replace(". ", " ").removesuffix(".")


def findings(completed: Completed, names: Sequence[str], units: Sequence[str]) -> Iterator[str]:
    """One sentence for each constant and each term, and one on the noise."""
    values = completed.values
    errors = completed.errors
    for k, name in enumerate(completed.constants):
        yield f"{name} = {with_error(values[k], errors[k])}"
    for term, place in zip(completed.terms, completed.system(None).places, strict=True):
        read = [names[k] for k in term.reads]
        if term.spline:
            yield f"{term.name} is a smooth curve in {_joined(read)}, since no short formula fits."
            continue
        parts = zip(values[place], errors[place], factors_of(term, read), strict=True)
        total = _sum([(v, f"({with_error(abs(v), e)})", factor) for v, e, factor in parts])
        yield f"{term.name} = {total}"
    yield f"The noise of the measurements is {_joined(_noises(completed, names, units))}."


def doubts(
    completion: Completion, uncertainty: Uncertainty, libraries: Sequence[Library]
) -> Iterator[str]:
    """The warnings of a summary."""
    fit = completion.chosen.fit
    system = fit.problem.system
    names = system.constants
    for group in uncertainty.loose_groups():
        listed = _joined([names[k] for k in group])
        if len(group) > 1:
            yield f"Warning: the data cannot tell {listed} apart. Give all but one a value."
        else:
            yield f"Warning: the data do not determine {listed}. Give it a value, or measure more."
    for term, group in uncertainty.absorbed_by(libraries).items():
        yield (
            f"Warning: {_joined([names[k] for k in group])} cannot be told apart from the unknown "
            f"term {system.terms[term].name}. Trust the value and its error only if that term "
            "has the form that was found."
        )
    for name, value, bounds in zip(names, fit.values, fit.problem.limits.T, strict=False):
        if np.isclose(value, bounds, rtol=1e-9, atol=1e-12 * abs(value)).any():
            yield f"Warning: the fit ends on the bound {name} = {value:g}. Its error means little."
    if not fit.has_converged:
        yield "Warning: the fit has not converged. Try other first guesses."
    if completion.leaves_something or uncertainty.correlation_length > 1:
        if system.terms:
            remedy = "a term or a state"
        else:
            remedy = f"a term ({spelled('unknown')})"
        yield (
            f"Warning: the residuals are not noise. The equations may lack {remedy}, or the system "
            "may be driven by chance. The errors allow for that only roughly."
        )


def _noises(completed: Completed, names: Sequence[str], units: Sequence[str]) -> list[str]:
    """The values of one variable share their noise."""
    noise = completed.noise
    found = {}
    for k, unit in enumerate(units):
        size = f"{noise.share[k] * noise.spread[k]:.2g} {unit if unit != '1' else ''}".strip()
        if noise.is_proportional[k]:
            size = f"{100 * noise.share[k]:.2g} % of the level"
        found[names[k].partition("[")[0]] = size
    return [f"{size} in {name}" for name, size in found.items()][:_MOST_NOISES]


def _cube(axes: Sequence[str], knot: Floats) -> str:
    pairs = zip(axes, knot.tolist(), strict=True)
    steps = [f"{axis} - {at!r}".replace("- -", "+ ") for axis, at in pairs]
    if len(steps) == 1:
        return f"Abs({steps[0]})**3"
    return f"sqrt({' + '.join(f'({step})**2' for step in steps)})**3"


def _sum(parts: Sequence[tuple[float, str, str]]) -> str:
    """Each part is a coefficient, the text of its size, and its factor."""
    text = ""
    for value, size, factor in parts:
        text += (" - " if value < 0 else " + ") + size + (f"*{factor}" if factor else "")
    if text.startswith(" - "):
        return f"-{text[3:]}"
    return text[3:] or "0"


def _joined(names: Sequence[str]) -> str:
    *others, last = names
    if others:
        return f"{', '.join(others)} and {last}"
    return last
