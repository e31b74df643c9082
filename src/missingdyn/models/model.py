"""A fitted closure together with what it takes to apply it to new data."""

import html
import textwrap
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any

import pandas as pd

from missingdyn.models.coefficients import coefficients_of
from missingdyn.models.fitted import Fitted
from missingdyn.models.user_code import packed_code
from missingdyn.support.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A fitted closure, as `fit` and `load` return it. It never changes, and can be pickled.

    Attributes
    ----------
    x : tuple of str
        The names of the variables that it forecasts.
    y : tuple of str
        The names of the other observed variables that it reads.
    dt : float
        The time step, in the drift's unit of time.
    summary : str
        What was fitted and, after a search, how well it forecasts.
    selection : pandas.DataFrame
        One row for each candidate that the search tried; empty without a search.

    Examples
    --------
    >>> import numpy as np, missingdyn as md
    >>> data = {"x": 0.5 ** np.arange(20)}  # it halves in each step
    >>> model = md.fit(data, dt=1, m=0, n=0, basis="pod", ridge=0)
    >>> model.x, model.dt, model.history
    (('x',), 1.0, 1)
    """

    x: tuple[str, ...]
    y: tuple[str, ...]
    dt: float
    summary: str
    selection: pd.DataFrame
    _fitted: Fitted
    _known: Any = field(default=None)  # the dynamics, until the model is saved

    @property
    def history(self) -> int:
        """How many unbroken samples a forecast needs, the start included."""
        return self._fitted.closure.depth + 1

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the known drivers."""
        return tuple(dict.fromkeys(variable.name for variable in self._fitted.data.inputs))

    @property
    def observation_noise(self) -> pd.Series | None:
        """The standard deviation of the error in each measured variable, if one was allowed for."""
        sizes, layout = self._fitted.observation_noise, self._fitted.layout
        return None if sizes is None else pd.Series(sizes, layout.channel_names[: layout.nx])

    @property
    def coefficients(self) -> pd.DataFrame:
        """One row for each term of the mean of y, multiplied out in the data's units.

        The columns are `output`, `term`, `variable`, `lag`, `offset` and `coefficient`, and `site`
        if the sites differ. A product has tuples in `variable`, `lag` and `offset`. With a trend,
        some terms hold the time `t`. A kernel has no such terms, and raises `InputError`.
        """
        return coefficients_of(self._fitted)

    def __reduce__(self) -> Any:
        """A pickle holds the bytes of the model's file, and so no name from inside the package."""
        # By name, since both modules import this one.
        package, model_file = map(import_module, ("missingdyn", "missingdyn.models.model_file"))
        return package._unpickled_model, (
            model_file.to_bytes(self),
            packed_code(self._fitted, self._known),
        )

    def __deepcopy__(self, memo: Any) -> "Model":
        return replace(self, selection=self.selection.copy())  # all else is never changed

    def __copy__(self) -> "Model":
        return replace(self)

    def __str__(self) -> str:
        return self.summary

    def __repr__(self) -> str:
        lines = (
            textwrap.fill(line, 88, subsequent_indent="  ") for line in self.summary.split("\n")
        )
        return "\n".join([f"<missingdyn.Model of {self._heading()}>", *lines])

    def _repr_html_(self) -> str:
        items = "".join(f"<li>{html.escape(line)}</li>" for line in self.summary.split("\n"))
        return f"<div><b>Model of {html.escape(self._heading())}</b><ul>{items}</ul></div>"

    def _heading(self) -> str:
        driven = f" driven by {', '.join(self.inputs)}" if self.inputs else ""
        return f"{', '.join(self.x)}{driven}; dt = {self.dt:g}, history = {self.history}"


def model_of(fitted: Fitted, summary: str, selection: pd.DataFrame, known: Any = None) -> Model:
    x, y = (tuple(v.name for v in variables) for variables in (fitted.data.x, fitted.data.y))
    return Model(x, y, fitted.dt, summary, selection, fitted, known)


def content_of(model: Model) -> Fitted:
    """The one way in for the rest of the package."""
    if not isinstance(model, Model):
        raise InputError(f"Give a model from fit or load first, not a {type(model).__name__}.")
    return model._fitted


def known_of(model: Model) -> Any:
    return model._known
