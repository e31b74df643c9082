"""A fitted closure together with what it takes to apply it to new data."""

import html
import json
import textwrap
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas as pd

from missingdyn._util.arrays import Floats
from missingdyn._util.errors import InputError, spelled
from missingdyn.equations.result import for_sympy
from missingdyn.model.fitted_closure import Fitted, coefficients_of
from missingdyn.model.fitted_equations import Continuous


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A fitted closure or completed equations, as `fit` and `load` return them.

    It never changes, and can be pickled.

    Attributes
    ----------
    x : tuple of str
        The names of the variables that it forecasts.
    y : tuple of str
        The names of the other observed variables that it reads.
    dt : float
        The time step, in the drift's unit of time. For uneven times it is the typical one.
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
    _content: Fitted | Continuous
    _known: Any = field(default=None)  # the dynamics, until the model is saved

    @property
    def history(self) -> int:
        """How many unbroken samples a forecast needs, the start included."""
        content = self._content
        if isinstance(content, Continuous) and not content.has_memory:
            return 1
        return content_of(self).closure.depth + 1

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the known drivers."""
        return tuple(dict.fromkeys(variable.name for variable in self._content.data.inputs))

    @property
    def observation_noise(self) -> pd.Series | None:
        """The standard deviation of the error in each measured variable, if one was allowed for.

        For noise in proportion to the level, it is that at the mean level.
        """
        if isinstance(self._content, Continuous):
            return self._content.observation_noise
        sizes = self._content.observation_noise
        layout = self._content.layout
        sizes = self._content.unfiltered_noise if sizes is None else sizes
        if sizes is None:
            return None
        return pd.Series(sizes, layout.channel_names[: layout.nx])

    @property
    def coefficients(self) -> pd.DataFrame:
        """One row for each term of the mean of y, multiplied out in the data's units.

        The columns are `output`, `term`, `variable`, `lag`, `offset` and `coefficient`, and `site`
        if the sites differ. A product has tuples in `variable`, `lag` and `offset`. With a trend,
        some terms hold the time `t`. A kernel has no such terms, and raises `InputError`.

        For completed equations the rows are those of their formulas, and there is an `error`.
        """
        if isinstance(self._content, Continuous):
            return self._content.coefficients
        return coefficients_of(self._content)

    @property
    def parameters(self) -> pd.DataFrame:
        """The constants that were estimated, by name, with the columns `value` and `error`."""
        if isinstance(self._content, Continuous):
            return self._content.parameters
        return pd.DataFrame({"value": [], "error": []})

    @property
    def equations(self) -> dict[str, str]:
        """For each unknown term, its formula or its curve as text that SymPy can parse."""
        if isinstance(self._content, Continuous):
            return for_sympy(self._content.completed, self._content.names)
        return {}

    @property
    def recipe(self) -> dict[str, Any] | None:
        """The closure's form, which JSON can hold. Given back to `fit`, it skips the search.

        It is None for a model from version 0.3.0 or earlier.
        """
        text = self._content.recipe
        return None if text is None else json.loads(text)

    @cached_property
    def rate(self) -> Callable[..., Floats]:
        """``f(t, x)`` of the completed equations, for SciPy's ``solve_ivp``.

        x has any unobserved states last. With inputs it is ``f(t, x, u)``, where u holds their
        values or is a function of t. It leaves out any closure with memory.
        """
        if not isinstance(self._content, Continuous):
            raise InputError(
                "This model is a closure that is held over each step, so it has no rate. Use "
                f"online, or fit with {spelled('basis', 'formula')}."
            )
        return self._content.rate_with(self._known)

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


def model_of(
    content: Fitted | Continuous, summary: str, selection: pd.DataFrame, known: Any = None
) -> Model:
    x, y = (tuple(v.name for v in variables) for variables in (content.data.x, content.data.y))
    return Model(x, y, content.clock.dt, summary, selection, content, known)


def whole_content_of(model: Model) -> Fitted | Continuous:
    """The one way in for the rest of the package."""
    if not isinstance(model, Model):
        raise InputError(f"Give a model from fit or load first, not a {type(model).__name__}.")
    return model._content


def continuous_of(model: Model) -> Continuous | None:
    content = whole_content_of(model)
    if isinstance(content, Continuous):
        return content
    return None


def closure_of(model: Model) -> Fitted | None:
    content = whole_content_of(model)
    if isinstance(content, Continuous):
        return content.closure
    return content


def content_of(model: Model) -> Fitted:
    """Its closure, for all that needs one."""
    fitted = closure_of(model)
    if fitted is None:
        raise InputError(
            "This model is equations in continuous time, and has no term that is held over a step "
            "or drawn at random. Use model.rate in your own solver, or model.equations."
        )
    return fitted


def known_of(model: Model) -> Any:
    return model._known


def held_closure_of(model: Model) -> Fitted:
    """As `content_of`, for a user's own solver."""
    fitted = content_of(model)
    continuous = continuous_of(model)
    if continuous and not continuous.has_memory:
        warnings.warn(
            "This model's formula stands inside the equation, so it cannot be held over a step. "
            "You get the best closure that can, which forecasts less well. For the formula, use "
            "model.rate, or the folder `equations` of an export.",
            stacklevel=4,
        )
    return fitted
