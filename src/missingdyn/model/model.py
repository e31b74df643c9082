"""The two kinds of model. All that differs between them is behind the methods of `Model`.

`ClosureModel` holds a `FittedClosure`, and `EquationModel` a `FittedEquations`. Those are plain
data, which the model file stores.
"""

import html
import json
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from missingdyn._util.arrays import Floats
from missingdyn._util.errors import InputError, spelled
from missingdyn.data.series import MeasuredRun
from missingdyn.dynamics.user_code import Known, load_known
from missingdyn.equations.result import for_sympy
from missingdyn.model.apply_closure import ClosureForecaster, trajectories_for
from missingdyn.model.apply_equations import EquationForecaster, runs_for
from missingdyn.model.export import EQUATIONS_FOLDER, SourceSet, closure_sources, equation_sources
from missingdyn.model.fitted_closure import FittedClosure
from missingdyn.model.fitted_equations import FittedEquations
from missingdyn.model.verify import Forecaster

if TYPE_CHECKING:  # Matplotlib takes long to import
    from missingdyn.scores.draw import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Model(ABC):
    """A `ClosureModel` or an `EquationModel`, as `fit` and `load` return them.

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

    _content: FittedClosure | FittedEquations
    summary: str
    selection: pd.DataFrame
    _known: Known | None = None  # the user's functions, until the model is saved

    @property
    def x(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self._content.data.x)

    @property
    def y(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self._content.data.y)

    @property
    def dt(self) -> float:
        return self._content.clock.dt

    @property
    def history(self) -> int:
        """How many unbroken samples a forecast needs, the start included."""
        return self._closure.closure.depth + 1 if self._runs_a_closure else 1

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the known drivers."""
        return tuple(dict.fromkeys(variable.name for variable in self._content.data.inputs))

    @property
    def observation_noise(self) -> pd.Series | None:
        """The standard deviation of the error in each measured variable, if one was allowed for.

        For noise in proportion to the level, it is that at the mean level.
        """
        return self._content.noise_by_name

    @property
    def coefficients(self) -> pd.DataFrame:
        """One row for each term of the mean of y, multiplied out in the data's units.

        The columns are `output`, `term`, `variable`, `lag`, `offset` and `coefficient`, and `site`
        if the sites differ. A product has tuples in `variable`, `lag` and `offset`. With a trend,
        some terms hold the time `t`. A kernel has no such terms, and raises `InputError`.

        For completed equations the rows are those of their formulas, and there is an `error`.
        """
        return self._content.coefficients

    @property
    def parameters(self) -> pd.DataFrame:
        """Those that were estimated, by name, with the columns `value` and `error`."""
        return pd.DataFrame({"value": [], "error": []})

    @property
    def equations(self) -> dict[str, str]:
        """For each unknown term, its formula or its curve as text that SymPy can parse."""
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
        raise InputError(
            "This model is a closure that is held over each step, so it has no rate. Use online, "
            f"or fit with {spelled('basis', 'formula')}."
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

    @property
    @abstractmethod
    def _closures(self) -> list[FittedClosure]:
        """The one that it holds, or none."""

    @property
    def _closure(self) -> FittedClosure:
        if not self._closures:
            raise InputError(
                "This model is equations in continuous time, and has no term that is held over a "
                "step or drawn at random. Use model.rate in your own solver, or model.equations."
            )
        return self._closures[0]

    @property
    @abstractmethod
    def _runs_a_closure(self) -> bool:
        """Whether its forecasts are those of its closure."""

    def _closure_for_solvers(self) -> FittedClosure:
        if self._closures and not self._runs_a_closure:
            raise InputError(
                "This model's formula stands inside the equation, so it cannot be held over a "
                f"step. Use model.rate in your solver, or fit with {spelled('m')} or "
                f"{spelled('basis')} to get a closure."
            )
        return self._closure

    def _functions(self, dynamics: Any, features: Any) -> Known | None:
        """Those that are given, or else those that the model was fitted with."""
        if features is None and self._known:
            features = self._known.own_features
        return load_known(self._known if dynamics is None else dynamics, features)

    def _closure_on(self, data: Any, known: Known | None, future: Any = None) -> ClosureForecaster:
        return ClosureForecaster(
            self._closure, known, trajectories_for(self._closure, data, future)
        )

    def _forecaster(self, data: Any, known: Known | None, future: Any, at: Any) -> Forecaster:
        """What `forecast`, `simulate` and `verify` run."""
        return self._closure_on(data, known, future)

    @abstractmethod
    def _figure(self, data: Any, dynamics: Any) -> "Figure":
        """What `plot` draws."""

    @abstractmethod
    def _sources(self, name: str, stencil: int | None) -> list[SourceSet]:
        """What `export` writes."""


@dataclass(frozen=True, eq=False, repr=False)
class ClosureModel(Model):
    """A closure: the law of the missing term y given the recent past z, held over each step.

    It has the attributes of every `Model`.

    Examples
    --------
    >>> import numpy as np, missingdyn as md
    >>> model = md.fit({"x": 0.5 ** np.arange(20)}, dt=1, m=0, n=0, basis="pod")
    >>> isinstance(model, md.ClosureModel)
    True
    """

    _content: FittedClosure
    _runs_a_closure = True

    @property
    def _closures(self) -> list[FittedClosure]:
        return [self._content]

    def _figure(self, data: Any, dynamics: Any) -> "Figure":
        from missingdyn.model.plot import closure_figure, refuse_data

        refuse_data(data, dynamics)

        return closure_figure(self._content)

    def _sources(self, name: str, stencil: int | None) -> list[SourceSet]:
        return [closure_sources(self._content, name, stencil)]


@dataclass(frozen=True, eq=False, repr=False)
class EquationModel(Model):
    """Differential equations whose parameters and unknown terms were estimated.

    It has the attributes of every `Model`. One from `fit` may hold a closure too.

    Examples
    --------
    >>> import numpy as np, missingdyn as md
    >>> data = {"t": np.arange(20.0), "x": np.exp(-0.3 * np.arange(20))}
    >>> model = md.fit(data, dynamics=lambda x, k: -k * x, parameters={"k": 1})
    >>> isinstance(model, md.EquationModel)
    True
    """

    _content: FittedEquations
    _runs: Sequence[MeasuredRun] = ()  # for `plot`; they are neither saved nor pickled

    @property
    def parameters(self) -> pd.DataFrame:
        return self._content.parameters

    @property
    def covariance(self) -> pd.DataFrame:
        """That of the parameters, by name."""
        return self._content.covariance

    @property
    def statistics(self) -> dict[str, float]:
        """The `log_likelihood`, `aic`, `bic` and number of `measurements` of the fit."""
        return self._content.statistics

    @property
    def equations(self) -> dict[str, str]:
        return for_sympy(self._content.completed, self._content.names)

    @cached_property
    def rate(self) -> Callable[..., Floats]:
        return self._content.rate_with(self._known)

    @property
    def _closures(self) -> list[FittedClosure]:
        return [self._content.closure] if self._content.closure else []

    @property
    def _runs_a_closure(self) -> bool:
        return self._content.has_memory

    def _closure_on(self, data: Any, known: Known | None, future: Any = None) -> ClosureForecaster:
        """The known dynamics of a closure with memory are the completed equations."""
        if self._runs_a_closure:
            known = self._content.as_known(known)
        return super()._closure_on(data, known, future)

    def _forecaster(self, data: Any, known: Known | None, future: Any, at: Any) -> Forecaster:
        if self._runs_a_closure and at is None:
            return self._closure_on(data, known, future)
        if self._runs_a_closure:
            raise InputError(
                f"A model with memory runs at its own even steps. Give {spelled('steps')} in place "
                f"of {spelled('at')}, or fit with fit_equations, which adds no memory."
            )
        return EquationForecaster(self._content, known, runs_for(self._content, data, future))

    def _figure(self, data: Any, dynamics: Any) -> "Figure":
        from missingdyn.model.plot_equations import equations_figure

        runs = self._runs if data is None else runs_for(self._content, data)
        return equations_figure(self._content, self._functions(dynamics, None), runs)

    def _sources(self, name: str, stencil: int | None) -> list[SourceSet]:
        """Beside a closure with memory, the equations get a folder of their own."""
        if not self._runs_a_closure and stencil is None:
            return [equation_sources(self._content, name)]
        closure = closure_sources(self._closure_for_solvers(), name, stencil)
        equations = equation_sources(self._content, f"{name}_equations")
        return [closure, equations._replace(folder=EQUATIONS_FOLDER)]


def checked(model: Model) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"Give a model from fit or load first, not a {type(model).__name__}.")
    return model
