"""A closure's mean multiplied out into plain products of the data, as a table."""

from functools import cache, reduce
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial as Series

from missingdyn.closures.terms import Term
from missingdyn.closures.terms.linear import LinearTerm
from missingdyn.closures.terms.polynomial import HermiteTerm, term_count
from missingdyn.closures.terms.products import UNUSED, ProductTerm
from missingdyn.models.fitted import Fitted
from missingdyn.stepping.dynamics import INCREMENT
from missingdyn.support.arrays import Floats
from missingdyn.support.errors import InputError, spelled
from missingdyn.support.schema import kind_of

_MOST_PRODUCTS = 5000
_HIGHEST_DEGREE = 12  # above it, the coefficients of plain powers cancel to rounding

# From a sorted tuple of taps, each (channel, lag, *offset), to a coefficient or an array of them.
Polynomial = dict[tuple[Any, ...], Any]
_TIME = (-1, 0, 0)  # the tap that stands for t


def coefficients_of(fitted: Fitted) -> pd.DataFrame:
    terms = fitted.closure.mean.terms
    names = fitted.channel_names
    nx = fitted.layout.nx
    groups = len(terms[0].offset) if isinstance(terms[0], LinearTerm) else 1
    # A trend differs from site to site, even if the closure does not.
    sites = fitted.layout.sites if fitted.preparation.trend else groups
    rows = []
    for site in range(sites):
        expanded = [(term, _expanded(term, site if groups > 1 else 0)) for term in terms]
        for output, name in enumerate(names[nx : nx + fitted.layout.ny]):
            mean = _sum([_of_output(term, whole, output) for term, whole in expanded])
            if fitted.preparation.trend:
                mean = _with_trend(fitted, mean, output, site)
            for taps in sorted(mean, key=lambda taps: (len(taps), taps)):
                row = {"site": site, "output": name, **_labels(taps, names)}
                rows.append(row | {"coefficient": mean[taps]})
    table = pd.DataFrame(rows, dtype=object).astype({"coefficient": float})
    if sites > 1:
        return table
    return table.drop(columns="site")


def _of_output(term: Term, expanded: Polynomial, output: int) -> Polynomial:
    if output not in term.outputs:
        return {}
    place = term.outputs.tolist().index(output)
    return {taps: weights[place] for taps, weights in expanded.items()}


def _with_trend(fitted: Fitted, mean: Polynomial, output: int, site: int) -> Polynomial:
    """The closure reads and gives values less their trend. Write it in the data's own, and in t."""

    @cache
    def less_trend(tap: tuple[int, ...]) -> Polynomial:
        channel, lag, *offset = tap
        source = fitted.grid.sources(np.array([offset]))[0, site]
        removed = _removed(fitted, channel, source)(Series([-lag * fitted.dt, 1]))
        return _sum([{(tap,): 1.0}, _in_time(-removed)])

    parts = [_in_time(_removed(fitted, fitted.layout.nx + output, site))]
    for taps, weight in mean.items():
        parts.append(reduce(_product, map(less_trend, taps), {(): weight}))
    return _sum(parts)


def _removed(fitted: Fitted, channel: int, site: int) -> Series:
    """What a channel at a site has lost to the trend, as a polynomial in t."""
    trend = fitted.preparation.trend
    layout = fitted.layout
    dt = fitted.dt
    assert trend is not None
    first_feature = layout.nx + layout.ny
    if channel < layout.nx:
        scaled_time = Series([-trend.middle, 1]) / trend.length
        return Series(trend.coefficients[:, channel * layout.sites + site])(scaled_time)
    if fitted.source == INCREMENT and channel < first_feature:
        of_x = _removed(fitted, channel - layout.nx, site)
    elif fitted.known.stepped and first_feature <= channel < first_feature + layout.nx:
        of_x = _removed(fitted, channel - first_feature, site)
    else:
        return Series([0.0])
    return (of_x(Series([dt, 1])) - of_x) / dt  # these channels are rates of change of x


def _in_time(series: Series) -> Polynomial:
    return {(_TIME,) * power: weight for power, weight in enumerate(series.coef) if weight}


def _labels(taps: tuple[Any, ...], names: list[str]) -> dict[str, Any]:
    variables = ["t" if tap == _TIME else names[tap[0]] for tap in taps]
    lags = [tap[1] for tap in taps]
    offsets = [tap[2] if len(tap) == 3 else tap[2:] for tap in taps]
    factors = [
        f"{name}[lag {lag}, offset {offset}]" if np.any(offset) else f"{name}[lag {lag}]"
        for name, lag, offset in zip(variables, lags, offsets, strict=True)
    ]
    factors = ["t" if tap == _TIME else factor for tap, factor in zip(taps, factors, strict=True)]
    columns = {"variable": variables, "lag": lags, "offset": offsets}
    labels = {name: of[0] if len(of) == 1 else tuple(of) or None for name, of in columns.items()}
    return {"term": " * ".join(factors) or "1", **labels}


def _expanded(term: Term, group: int) -> Polynomial:
    taps = [tuple(tap) for tap in term.embedding.taps.tolist()]
    if isinstance(term, LinearTerm):
        return _affine(taps, term.weights[group].T, term.offset[group])
    if isinstance(term, HermiteTerm):
        return _hermite(term, taps, group)
    if isinstance(term, ProductTerm):
        each = zip(taps, term.mean, term.scale, strict=True)
        standard = [_affine([tap], [1 / scale], -mean / scale) for tap, mean, scale in each]
        products = []
        for factors, weights in zip(term.factors, term.weights[group].T, strict=True):
            products.append({(): weights})
            for factor in factors[factors != UNUSED]:
                products[-1] = _product(products[-1], standard[factor])
        return _sum(products)
    raise InputError(
        f"This closure has a {kind_of(term)}, which has no coefficients in the data's units. "
        f"Fit with {spelled('basis', 'pod')} or {spelled('basis', 'hermite')} to get some."
    )


def _hermite(term: HermiteTerm, taps: list[Any], group: int) -> Polynomial:
    degree = term.coefficients.shape[3] - 1
    coefficients = term.coefficients[group]
    if degree > _HIGHEST_DEGREE or term_count(len(taps), degree, term.total) > _MOST_PRODUCTS:
        raise InputError(
            f"A polynomial of degree {degree} in {len(taps)} values is too large to multiply out. "
            f"Fit with a lower {spelled('degree')}, or with fewer lags."
        )
    tables = []
    for weights, offset in zip(term.whitening[group], term.offset[group], strict=True):
        axis = _affine(taps, weights, offset)
        table: list[Polynomial] = [{(): 1.0}, axis]
        for k in range(1, degree):
            raised = _product(_product(axis, table[k]), {(): 1 / np.sqrt(k + 1)})
            table.append(_sum([raised, _product(table[k - 1], {(): -np.sqrt(k / (k + 1))})]))
        tables.append(table)
    stems: list[Polynomial] = []
    parts = []
    for stem, (parent, axis_index, own, length) in enumerate(zip(*term.stems, strict=True)):
        stems.append(_product(stems[parent], tables[axis_index][own]) if stem else {(): 1.0})
        last = [_product(tables[-1][k], {(): coefficients[:, stem, k]}) for k in range(length)]
        parts.append(_product(stems[stem], _sum(last)))
    return _sum(parts)


def _affine(taps: list[Any], weights: Any, offset: Floats | float) -> Polynomial:
    return _sum([{(): offset}, *({(tap,): w} for tap, w in zip(taps, weights, strict=True))])


def _sum(parts: list[Polynomial]) -> Polynomial:
    total: Polynomial = {}
    for part in parts:
        for taps, weight in part.items():
            total[taps] = total.get(taps, 0.0) + weight
    return total


def _product(left: Polynomial, right: Polynomial) -> Polynomial:
    return _sum([{tuple(sorted(a + b)): u * v for b, v in right.items()} for a, u in left.items()])
