"""A closure that the user's own loop calls once a step. Its values are read as rows of data are."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from missingdyn._util import netcdf
from missingdyn._util.arrays import Floats, stream
from missingdyn._util.errors import InputError
from missingdyn.closure.ensemble import Memory
from missingdyn.data.layout import Layout, Variable
from missingdyn.data.record import cycle_waves
from missingdyn.data.variables import indicator
from missingdyn.dynamics.integrate import INCREMENT, Drive, from_rows, to_rows
from missingdyn.model.apply_closure import Case, with_wider_noise
from missingdyn.model.fitted_closure import FittedClosure
from missingdyn.readers.missing_values import known_sentinels, without
from missingdyn.readers.names import find_name

_KIND = "restart"


def is_labelled(values: Any, variables: Sequence[Variable]) -> bool:
    if isinstance(values, pd.Series | pd.DataFrame):
        return any(find_name(variable.name, values.keys()) for variable in variables)
    return isinstance(values, Mapping)


def values_by_name(given: Any, variables: Sequence[Variable]) -> np.ndarray:
    """Side by side, (member, value), or (value,) if each has only one member."""
    blocks = []
    for variable in {variable.name: variable for variable in variables}.values():
        found = find_name(variable.name, given.keys())
        if found is None:
            raise InputError(f"There is no value for {variable.name!r}. Give one under that name.")
        block = given[found]
        dims = [axis.name for axis in variable.axes]
        if isinstance(block, xr.DataArray) and set(dims) <= set(block.dims):
            block = block.transpose(..., *dims)
        block = np.asarray(block, dtype=object)
        cells = int(np.prod(variable.shape))
        if block.size % cells:
            raise InputError(f"{variable.name!r} has {block.size} values. Give {cells} a member.")
        blocks.append(block.reshape(-1, cells)[:, list(variable.live or range(cells))])
    members = max(map(len, blocks))
    rows = np.hstack([block.repeat(members, 0) if len(block) == 1 else block for block in blocks])
    return rows[0] if members == 1 else rows


def input_values(u: Any, layout: Layout) -> Any:
    """With each category as the model's indicators of its levels. A missing value is refused."""
    inputs = layout.inputs
    named = list({variable.name: variable for variable in inputs}.values())
    given = values_by_name(u, inputs) if is_labelled(u, inputs) else u
    has_levels = any(variable.levels for variable in inputs)
    given = np.atleast_2d(np.asarray(given, dtype=object if has_levels else None))
    if given.ndim > 2 or given.shape[1] != sum(variable.size for variable in named):
        return u  # it may have the indicators already; if not, its shape is refused later
    edges = np.cumsum([variable.size for variable in named])[:-1]
    by_name = dict(zip((v.name for v in named), np.split(given, edges, axis=1), strict=True))
    values = np.hstack([_of_one_input(by_name[v.name], v, layout) for v in inputs])
    if np.isnan(values).any():
        raise InputError("u has a missing value. Give every input for this step.")
    return values


def _of_one_input(given: np.ndarray, variable: Variable, layout: Layout) -> Floats:
    if variable.levels and not _is_indicator(given, variable.levels):
        return indicator(given[:, 0], variable, "u", "the model")[:, None]
    try:
        numbers = given.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"u has {given.flat[0]!r} for {variable.name!r}. Give a number.") from None
    marks = [mark for mark in layout.choices.missing if not isinstance(mark, str)]
    marks += known_sentinels(layout.choices, variable.name)
    return without(numbers, marks)


def _is_indicator(given: np.ndarray, levels: Sequence[str]) -> bool:
    """Of two levels that are words, a number can only say whether it is the second."""
    are_words = all(pd.isna(pd.to_numeric(level, errors="coerce")) for level in levels)
    return are_words and len(levels) <= 2 and not any(isinstance(v, str) for v in given.flat)


class Online:
    """What `online` returns. ``term(x)`` is the missing term to hold over the next step.

    Attributes
    ----------
    start : numpy.ndarray
        The state to begin from: the last x of the data or, with observation noise, its
        filtered estimate. It is (member, value), or (value,) for one member.
    dt : float
        The length of a step.
    substeps : int
        How many RK4 steps `forecast` takes within one.

    Examples
    --------
    >>> import numpy as np, missingdyn as md
    >>> data = {"x": 0.5 ** np.arange(20)}  # it halves in each step
    >>> model = md.fit(data, dt=1, m=0, n=0, basis="pod", ridge=0)
    >>> term, restarted = md.online(model, data), md.online(model, data)
    >>> term([1.0]).round(6)
    array([-0.5])
    >>> term.save("restart.nc")
    >>> restarted.restore("restart.nc")
    """

    def __init__(self, case: Case, members: int, noisy: bool, seed: int) -> None:
        fitted = case.fitted
        record = case.record
        closure = case.fitted.closure
        if fitted.known.averaged:
            raise InputError(
                "The drift is nonlinear in y, so a step averages it over many values of y, and no "
                "one term can stand for that. Use forecast or simulate, or fit without y."
            )
        start = case.last_start()
        self._members = members
        case.check_memory(closure, members)
        if noisy:
            closure = with_wider_noise(closure, float(case.widening(start)[0]))
        case.warn_if_not_spun_up(start)
        index = np.resize(np.arange(members), closure.batch_for(members))
        past = case.histories(closure, start, members, seed)
        if past is None:
            past = record.histories(start, closure.depth).repeat(members, 3)
        self._memory = Memory(closure, past.take(index, 3), stream(seed, "forecast"), noisy)
        self._memory.track(closure.signals, record, start.repeat(len(index)))
        self._fitted = fitted
        self._features = case.setup.dynamics.features
        self._index = index
        self._is_prepared = fitted.preparation.changes_values
        self._is_bare = len(record.values) == record.nx + record.ny
        self._record = record.at_times(slice(start[0], None))
        self._steps = 0
        self.dt = fitted.dt
        self.substeps = fitted.known.substeps
        first = fitted.preparation.restored(to_rows(self._memory.x).T, self._clock(0)[:1]).T[
            :members
        ]
        self.start = first[0].copy() if members == 1 else first.copy()

    def __call__(self, x: ArrayLike, u: ArrayLike | None = None) -> Floats:
        """The missing term, given the present x. Each call moves the closure on by one step.

        Parameters
        ----------
        x : array_like
            The state, (member, value), or (value,) for one member; or a mapping from names.
        u : array_like, optional
            The inputs at the end of the step, in the order of ``model.inputs`` or as a mapping
            from their names. A category takes its level. By default they come from the data.

        Returns
        -------
        numpy.ndarray
            y, with the members on the first axis if x has them.

        Raises
        ------
        InputError
            If x or u has the wrong shape, or the inputs have run out. The call can be repeated.
        """
        record = self._record
        memory = self._memory
        data = self._fitted.data
        if not isinstance(x, np.ndarray) and is_labelled(x, data.x):
            x = values_by_name(x, data.x + data.y if self._fitted.source == INCREMENT else data.x)
        rows = self._rows(x, self.start.shape[-1], "x")
        if len(rows) > 1 or not self._is_bare or self._is_prepared or u is not None:
            rows = rows[self._index % len(rows)]
        if self._is_prepared:
            rows = self._fitted.preparation.prepared(rows.T, self._clock(0)).T
        if self._is_bare and u is None:  # x is then all that a step reads, and nothing can fail
            memory.now += bool(self._steps)
            memory.x[:] = from_rows(rows, record.sites)
            return self._held(x)
        inputs = self._inputs(u)
        clock = self._clock(0)
        present = memory.slot(-1 if self._steps else 0).copy()
        present[: record.nx] = from_rows(rows, record.sites)
        present[record.input_channels] = inputs
        present[record.cycle_channels] = cycle_waves(record.periods, self.dt, clock)[:, None]
        if self._features:
            if record.n_inputs:
                driving = inputs.reshape(-1, len(clock)).T
            else:
                driving = rows[:, :0]
            features = self._features(rows, Drive(clock, driving, driving))
            present[record.feature_channels] = from_rows(features, record.sites)
        # Only now does the state change, so that a call that fails can be repeated.
        if self._steps:
            memory.move_on()
        memory.slot()[:] = present
        memory.sense()
        memory.look_ahead(record, clock)
        return self._held(x)

    def _held(self, x: Any) -> Floats:
        y = to_rows(self._memory.held())
        if self._is_prepared:
            y = self._restored(y)
        self._steps += 1
        if self._members == 1 and np.ndim(x) < 2:
            return y[0].copy()
        return y[: self._members].copy()

    def save(self, path: netcdf.PathLike) -> None:
        """Write the history, any hidden state and the state of the noise, for a restart.

        Parameters
        ----------
        path : path
            A netCDF file.
        """
        memory = self._memory
        arrays: dict[str, Any] = {
            "history": (("slot", "channel", "site", "member"), memory.history),
            "carried": (("y_channel", "site", "member"), memory.carried),
        }
        for k, state in enumerate(memory.next_states if self._steps else memory.states):
            arrays[f"signal_{k}"] = ((f"signal_{k}_value", "site", "member"), state)
        counters = {"now": memory.now, "predicted": memory.predicted, "steps": self._steps}
        rest = counters | {"random": memory.rng.bit_generator.state, "of": self._identity()}
        netcdf.write(xr.Dataset(arrays, attrs={"state": json.dumps(rest)}), path, _KIND, {})

    def restore(self, path: netcdf.PathLike) -> None:
        """Continue from what `save` wrote. Make this object as the saved one was made.

        Parameters
        ----------
        path : path
            The restart file.

        Raises
        ------
        InputError
            If it was saved with another model, start or number of members.
        """
        dataset = netcdf.read(path, _KIND)
        memory = self._memory
        try:
            state = json.loads(dataset.attrs["state"])
            history = dataset["history"].values
            counters = [int(state[name]) for name in ("now", "predicted", "steps")]
            carried = dataset["carried"].values
            same = self._is_own(state["of"]) and history.shape == memory.history.shape
            if same:
                states = [dataset[f"signal_{k}"].values for k in range(len(memory.states))]
                memory.rng.bit_generator.state = state["random"]
                memory.carried[:] = carried
        except (KeyError, TypeError, ValueError) as error:
            raise netcdf.damaged(path) from error
        if not same:
            raise InputError(
                f"{path} was saved with another model, start or number of members. Call online as "
                "it was called then."
            )
        memory.history[:] = history
        memory.states = states
        memory.next_states = states
        memory.now, memory.predicted, self._steps = counters

    def _identity(self) -> dict[str, Any]:
        start = float(self._clock(-self._steps)[0])
        return {"model": _digest(self._fitted), "start": start, "members": self._members}

    def _is_own(self, identity: Any) -> bool:
        own = self._identity()
        if isinstance(identity, list):  # format 2 knew a model only by the range of its x
            *ranges, start, members = identity
            same_model = ranges == self._fitted.closure.x_range.ravel()[:10].tolist()
        else:
            start = identity["start"]
            members = identity["members"]
            same_model = identity["model"] == own["model"]
        same_start = abs(start - own["start"]) < self.dt / 2
        return same_model and same_start and members == own["members"]

    def _clock(self, later: int) -> Floats:
        first = self._record.time_of(np.zeros(len(self._index), int))
        return first + (self._steps + later) * self.dt

    def _rows(self, values: Any, width: int, name: str) -> Floats:
        try:
            array = np.atleast_2d(np.asarray(values, dtype=float))
        except (TypeError, ValueError) as error:
            raise InputError(f"Give {name} one value for each variable: {error}.") from error
        if array.shape not in ((1, width), (self._members, width)):
            raise InputError(
                f"{name} has shape {np.shape(values)}. Give {width} values on the last axis, for "
                f"one member or for all {self._members}."
            )
        return array

    def _inputs(self, u: Any) -> Floats:
        """At the end of the step, (channel, site, member): the caller's, or else the data's."""
        record = self._record
        variables = self._fitted.data.inputs
        if u is not None:
            u = input_values(u, self._fitted.data)
            rows = self._rows(u, sum(variable.size for variable in variables), "u")
            rows = rows[self._index % len(rows)]
            parts = np.split(
                rows, np.cumsum([variable.size for variable in variables])[:-1], axis=1
            )
            wide = [part.repeat(max(1, record.sites // part.shape[1]), axis=1) for part in parts]
            return from_rows(np.hstack(wide), record.sites)
        known = record.inputs[..., min(self._steps, record.length - 1), None]
        if np.isnan(known).any():
            raise InputError(
                f"The data hold no inputs for step {self._steps + 1}. Call term(x, u) with those "
                "at the end of the step."
            )
        return known.repeat(len(self._index), axis=2)

    def _restored(self, y: Floats) -> Floats:
        """Without dynamics, the term is the whole rate of change of the data's own values."""
        preparation = self._fitted.preparation
        if self._fitted.source != INCREMENT:
            return y
        after = preparation.restored(self.dt * y.T, self._clock(1))
        return (after - preparation.restored(0 * y.T, self._clock(0))).T / self.dt


def _digest(fitted: FittedClosure) -> str:
    """Of all that decides a step. It leaves out stored names, which a later format may change."""
    closure = fitted.closure
    preparation = fitted.preparation
    arrays: dict[str, xr.Variable] = {}
    netcdf.flatten((closure, preparation, fitted.known), arrays)
    each = sorted(hashlib.sha256(array.values.tobytes()).hexdigest() for array in arrays.values())
    scalars = [closure.stepper, fitted.dt, preparation.periods]
    return hashlib.sha256(json.dumps([each, scalars]).encode()).hexdigest()
