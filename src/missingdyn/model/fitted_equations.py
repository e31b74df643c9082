"""The content of an `EquationModel`, and the user's function as that model calls it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from missingdyn._util.arrays import Floats, Ints
from missingdyn._util.errors import InputError
from missingdyn._util.netcdf import part, require, stored
from missingdyn.data.clock import Clock
from missingdyn.data.layout import Layout
from missingdyn.dynamics.user_code import Known, check_given, check_same
from missingdyn.equations.fit import call_for, tried, variable_names
from missingdyn.equations.result import Completed
from missingdyn.equations.system import Spans, System
from missingdyn.model.fitted_closure import FittedClosure

_COLUMNS = ["output", "term", "variable", "lag", "offset", "coefficient", "error"]


@part("continuous model")
@dataclass(frozen=True)
class FittedEquations:
    """Completed equations, with what it takes to apply them to new data.

    Attributes:
        data, clock, landmarks, recipe: As in `FittedClosure`.
        closure: With `has_memory`, a closure of what the equations leave. Otherwise the best
            closure of the user's own drift, for its density and its expectation.
    """

    completed: Completed = stored("equations")
    data: Layout = stored("data")
    clock: Clock = stored("clock")
    landmarks: Ints = stored("landmarks", "landmark", whole=True)
    closure: FittedClosure | None = stored("closure", default=None)
    has_memory: bool = stored("has_memory", default=False)
    recipe: str | None = stored("recipe", default=None)

    @property
    def names(self) -> list[str]:
        """Of the states, the inputs and the time."""
        return variable_names(self.data, self.completed.hidden)

    @property
    def measured(self) -> int:
        """How many of the states are."""
        return sum(variable.size for variable in self.data.x)

    @property
    def parameters(self) -> pd.DataFrame:
        completed = self.completed
        count = len(self.completed.parameters)
        columns = {"value": completed.values[:count], "error": completed.errors[:count]}
        return pd.DataFrame(columns, pd.Index(completed.parameters, name="name"))

    @property
    def covariance(self) -> pd.DataFrame:
        names = pd.Index(self.completed.parameters, name="name")
        return pd.DataFrame(self.completed.covariance[: len(names), : len(names)], names, names)

    @property
    def statistics(self) -> dict[str, float]:
        if self.completed.likelihood is None:
            raise InputError("This model's file holds no likelihood. Fit it again.")
        logarithm, estimates, count = self.completed.likelihood
        return {
            "log_likelihood": logarithm,
            "aic": 2 * estimates - 2 * logarithm,
            "bic": estimates * float(np.log(count)) - 2 * logarithm,
            "measurements": count,
        }

    @property
    def coefficients(self) -> pd.DataFrame:
        """Those of the formulas. A curve has none that mean anything alone."""
        completed = self.completed
        rows = []
        for term, place in zip(completed.terms, completed.system(None).places, strict=True):
            read = [self.names[k] for k in term.reads]
            for k, formula in enumerate(() if term.spline else term.formulas, place.start):
                variables = formula.variables(read)
                row: dict[str, Any] = {"output": term.name, "term": formula.in_terms_of(read)}
                row |= {"variable": variables[0] if len(variables) == 1 else variables or None}
                row |= {"lag": 0, "offset": 0}
                rows.append(
                    row | {"coefficient": completed.values[k], "error": completed.errors[k]}
                )
        return pd.DataFrame(rows, columns=_COLUMNS)

    @property
    def noise_by_name(self) -> pd.Series:
        noise = self.completed.noise
        sizes = noise.share * noise.sizes(self.completed.extent.mean[: self.completed.states])
        return pd.Series(sizes[: self.measured], self.names[: self.measured])

    def system_with(self, known: Known | None) -> System:
        """Refused unless the user's function gives what it gave in the fit."""
        completed = self.completed
        check_given(known, bool(completed.function))
        parameters = dict(zip(completed.parameters, completed.values.tolist(), strict=False))
        call = call_for(known, parameters, completed.noise.usual_length, completed.experiment)
        system = tried(completed.system(call), completed.probes)
        check_same(completed.results_of(system), completed.results)
        return system

    def as_known(self, known: Known | None) -> Known:
        """The completed equations as the known dynamics of a closure with memory."""
        functions = _AsKnown(self.system_with(known), self.completed)
        has_inputs = bool(self.data.inputs)
        if functions.system.is_solver:
            return Known(step=functions.driven_step if has_inputs else functions.step)
        return Known(drift=functions.driven_drift if has_inputs else functions.drift)

    def rate_with(self, known: Known | None) -> Callable[..., Floats]:
        if self.completed.function == "step":
            raise InputError("The model has a solver, and so no rate. Use forecast, or your step.")
        return _Rate(
            self.system_with(known),
            self.completed.values,
            self.completed.inputs,
            self.completed.states,
        )

    def check(self) -> None:
        self.data.check()
        self.clock.check()
        self.completed.check(self.measured, sum(variable.size for variable in self.data.inputs))
        require(self.closure is not None or not self.has_memory, "the closure")
        if self.closure:
            self.closure.check()


@dataclass(frozen=True)
class _Rate:
    """dx/dt at the time t, for x of shape (state,) or (state, member), as `solve_ivp` has it."""

    system: System
    values: Floats
    inputs: int
    states: int

    def __call__(self, t: float, x: ArrayLike, u: Any = ()) -> Floats:
        x = np.asarray(x, float)
        u = np.ravel(u(t) if callable(u) else u).astype(float)
        if x.shape[:1] != (self.states,) or len(u) != self.inputs:
            raise InputError(
                f"The rate takes {self.states} states, the unobserved ones last, and "
                f"{self.inputs} inputs. It got x of shape {x.shape}, and {len(u)} inputs."
            )
        rows = x.reshape(self.states, -1).T
        times = np.full(len(rows), float(t))
        inputs = np.tile(u, (len(rows), 1))
        return self.system.rate(rows, times, inputs, self.values).T.reshape(x.shape)


@dataclass(frozen=True)
class _AsKnown:
    """Functions of rows (member, state), with the signatures that a user's would have."""

    system: System
    completed: Completed

    def drift(self, x: Floats, t: Floats) -> Floats:
        return self.driven_drift(x, t, x[:, :0])

    def driven_drift(self, x: Floats, t: Floats, u: Floats) -> Floats:
        return self.system.rate(x, t[:, 0], u, self.completed.values)

    def step(self, x: Floats, dt: float, t: Floats) -> Floats:
        return self.driven_step(x, dt, t, x[:, :0])

    def driven_step(self, x: Floats, dt: float, t: Floats, u: Floats) -> Floats:
        spans = Spans(t[:, 0], np.full(len(x), dt), u, u)
        return self.system.advanced(x, spans, self.completed.values, self.completed.tolerance(x))
