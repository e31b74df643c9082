"""A closure's mean multiplied out into plain products of the data, as a table."""

from functools import cache, reduce
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial as Series

from missingdyn.closures.monomials import Polynomial, Tap, constant, product_of, sum_of
from missingdyn.closures.terms import Term
from missingdyn.models.fitted import Fitted
from missingdyn.stepping.dynamics import INCREMENT

_TIME = (-1, 0, 0)  # the tap that stands for t


def coefficients_of(fitted: Fitted) -> pd.DataFrame:
    """A row for each product in each output, and for each site if the sites differ."""
    terms = fitted.closure.mean.terms
    names = fitted.channel_names
    nx = fitted.layout.nx
    groups = terms[0].groups
    # A trend differs from site to site, even if the closure does not.
    sites = fitted.layout.sites if fitted.preparation.trend else groups
    rows = []
    for site in range(sites):
        group = site if groups > 1 else 0
        expanded = [(term, term.multiplied_out(group)) for term in terms]
        for output, name in enumerate(names[nx : nx + fitted.layout.ny]):
            mean = sum_of([_of_output(term, whole, output) for term, whole in expanded])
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
    return {taps: np.asarray(weights)[place] for taps, weights in expanded.items()}


def _with_trend(fitted: Fitted, mean: Polynomial, output: int, site: int) -> Polynomial:
    """The closure reads and gives values less their trend. Write it in the data's own, and in t."""

    @cache
    def less_trend(tap: Tap) -> Polynomial:
        channel, lag, *offset = tap
        source = fitted.grid.sources(np.array([offset]))[0, site]
        removed = _removed(fitted, channel, source)(Series([-lag * fitted.dt, 1]))
        return sum_of([{(tap,): 1.0}, _in_time(-removed)])

    parts = [_in_time(_removed(fitted, fitted.layout.nx + output, site))]
    for taps, weight in mean.items():
        parts.append(reduce(product_of, map(less_trend, taps), constant(weight)))
    return sum_of(parts)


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
    return {(_TIME,) * power: float(weight) for power, weight in enumerate(series.coef) if weight}


def _labels(taps: tuple[Tap, ...], names: list[str]) -> dict[str, Any]:
    """The name of a product, and the variable, the lag and the offset of its factors."""
    factors = []
    columns: dict[str, list[Any]] = {"variable": [], "lag": [], "offset": []}
    for tap in taps:
        channel, lag, *on_axes = tap
        offset = on_axes[0] if len(on_axes) == 1 else tuple(on_axes)
        name = "t" if tap == _TIME else names[channel]
        if tap == _TIME:
            factors.append(name)
        elif any(on_axes):
            factors.append(f"{name}[lag {lag}, offset {offset}]")
        else:
            factors.append(f"{name}[lag {lag}]")
        columns["variable"].append(name)
        columns["lag"].append(lag)
        columns["offset"].append(offset)
    labels: dict[str, Any] = {"term": " * ".join(factors) or "1"}
    for column, values in columns.items():
        if len(values) == 1:
            labels[column] = values[0]
        else:
            labels[column] = tuple(values) or None
    return labels
