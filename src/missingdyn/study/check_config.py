"""Check the settings before any job starts, and name the key that is wrong.

For a user's data, their times count samples unless `dt` gives the data's own unit.
"""

import difflib
import re
import reprlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from glob import glob
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from missingdyn._util.errors import InputError, called_from, check_values
from missingdyn.options import EquationOptions, ReadOptions, RecordOptions
from missingdyn.study.config import Climate, Config, Forecast, SystemSection, all_keys
from missingdyn.study.config_files import check_size
from missingdyn.study.systems import parameters_of

_OCEAN_VALUES_A_YEAR = 2 * 730  # of a cell: two layers, twice a day

_TIMES: dict[type, tuple[str, ...]] = {
    SystemSection: ("history", "score_lead"),
    Climate: ("length", "every", "max_lag", "spinup"),
    Forecast: ("lead", "every"),
}


def in_its_unit(system: SystemSection) -> SystemSection:
    """Times count samples, unless `dt` is given or a step is no whole number of samples.

    Otherwise they are in the data's unit, and each time that is left out is its usual number of
    samples.
    """
    if system.data is None:
        return system
    steps = [system.climate.every, *(closure.tau or 1 for closure in system.closures.values())]
    if system.sweep:
        steps += system.sweep.tau or []
    dt = system.dt
    if dt == 1 and any(step % 1 for step in steps):
        from missingdyn.study.user_data import step_of

        dt = step_of(system.data.at(system.eps))
    if dt == 1:
        return system
    forecasts = {name: _with_defaults(each, dt) for name, each in system.forecasts.items()}
    sections = {"dt": dt, "climate": _with_defaults(system.climate, dt), "forecasts": forecasts}
    return _with_defaults(system, dt).model_copy(update=sections)


def _with_defaults(section: Any, dt: float) -> Any:
    left_out = [name for name in _TIMES[type(section)] if name not in section.model_fields_set]
    return section.model_copy(update={name: dt * getattr(section, name) for name in left_out})


def checked_config(raw: Mapping[str, Any]) -> Config:
    """Or one error that names the key at fault. No file is read, and no user's code is run."""
    check_size(raw)
    try:
        config = Config.model_validate(_cleaned(raw))
    except ValidationError as error:
        raise InputError(_explained(error.errors()[0])) from None
    with blame("paper.pathwise_eps"):
        if len({e for e in config.paper.pathwise_eps if e <= config.criteria.separated_eps}) < 2:
            raise InputError("A slope needs two values up to criteria.separated_eps. Add one.")
    with blame("turbulence"):
        ocean = config.turbulence
        values = _OCEAN_VALUES_A_YEAR * ocean.kept**2 * max(ocean.years, ocean.run_years)
        check_values(round(values), "A run", "Lower kept or its years.")
    return config


def checked_system(name: str, system: SystemSection) -> SystemSection:
    """With what it leaves to its files. Those are read, so only a system in use is checked."""
    with blame(f"systems.{name}"):
        system = _completed(system)
        _check_system(system)
    return system


def _explained(problem: Mapping[str, Any]) -> str:
    key = ".".join(str(part) for part in problem["loc"] if "[" not in str(part))
    if problem["type"] == "extra_forbidden":
        close = difflib.get_close_matches(str(problem["loc"][-1]), sorted(all_keys()), 1)
        if close and close[0] != problem["loc"][-1]:
            return f"Unknown config key {key}. Did you mean {close[0]}?"
        return f"Unknown config key {key}. Remove it."
    message = f"Config key {key}: {problem['msg'].removeprefix('Value error, ')}"
    if isinstance(problem["input"], Mapping):
        return f"{message}."
    return _with_advice_on_quotes(f"{message}, not {reprlib.repr(problem['input'])}.")


def _with_advice_on_quotes(message: str) -> str:
    if re.search(r"not .*\b(True|False)\b", message):
        return f"{message} YAML reads no, yes, off and on as such. Put a name in quotes."
    return message


def _cleaned(value: Any) -> Any:
    """Files merge key by key, so null is the only way for one to take an entry out."""
    if isinstance(value, str) and re.search("</script|<!--", value, re.IGNORECASE):
        raise InputError(
            f"The config holds {reprlib.repr(value)}, which would be markup in Snakemake's report. "
            "Use another name."
        )
    if isinstance(value, list):
        return [_cleaned(item) for item in value]
    if not isinstance(value, Mapping):
        return value
    for key in value:
        if isinstance(key, bool):
            raise InputError(_with_advice_on_quotes(f"A config key must be a name, not {key}."))
    return {_cleaned(k): _cleaned(v) for k, v in value.items() if v not in (None, "null")}


@contextmanager
def blame(key: str) -> Iterator[None]:
    try:
        with called_from("config"):
            yield
    except InputError as error:
        if str(error).startswith("Config key"):  # an inner block knew better
            raise
        raise InputError(_with_advice_on_quotes(f"Config key {key}: {error}")) from None


def check_multiple(name: str, value: float, dt: float) -> None:
    if round(value / dt) < 1 or abs(value / dt - round(value / dt)) > 1e-6:
        raise InputError(f"{name} = {value:g} is not a whole multiple of dt = {dt:g}. Change one.")


def _completed(system: SystemSection) -> SystemSection:
    """With an eps if that is left to the sweep or the files, and with times in their unit."""
    if (system.model is None) == (system.data is None):
        raise InputError("Give either model (a built-in system or a .py file) or data (your own).")
    if system.data:
        _check_source(system)
    listed = system.sweep.eps if system.sweep else None
    if system.data and isinstance(system.data.files, dict):
        listed = listed or list(system.data.files)
    if system.eps is None and listed:
        system = system.model_copy(update={"eps": listed[0]})
    return in_its_unit(system)


def _check_source(system: SystemSection) -> None:
    source = system.data
    assert source is not None
    for group in (ReadOptions, RecordOptions):
        group.among(source.model_dump())
    by_eps: Mapping[Any, list[str]]
    if isinstance(source.files, dict):
        by_eps = source.files
    else:
        by_eps = {None: source.files}
    if EquationOptions.among(source.model_dump()).given:
        others = sorted(system.model_fields_set - {"data"})
        for name in others if None in by_eps else ["A file for each eps"]:
            raise InputError(
                f"{name} cannot go with data.parameters, unknown or unobserved, since those "
                "equations need no grid of closures. Remove it."
            )
    elif source.observation_noise is not None:
        raise InputError("data.observation_noise is for equations. Give it in a closure's options.")
    if system.sweep and system.sweep.tested_at and (source.trend or source.modes):
        raise InputError(
            "tested_at cannot go with data.trend or data.modes, since each eps would have its "
            "own. Remove one of them."
        )
    paths = [path for files in by_eps.values() for path in files]
    for path in [*paths, *filter(None, [source.dynamics])]:
        if not Path(path).exists() and not glob(path):
            raise InputError(f"There is no file {Path(path).resolve()}. Correct the path.")


def _check_system(system: SystemSection) -> None:
    climate = system.climate
    check_multiple("climate.every", climate.every, system.dt)
    if not climate.every <= climate.max_lag < climate.length:
        raise InputError("climate.max_lag must lie between climate.every and climate.length.")
    if "single" not in system.forecasts or system.forecasts["single"].lead < system.score_lead:
        raise InputError("forecasts.single must exist and reach score_lead. Lower score_lead.")
    for name, forecast in system.forecasts.items():
        if name in ("climate", "fitted"):
            raise InputError(f"The name forecasts.{name} is taken. Choose another.")
        if forecast.every > forecast.lead:
            raise InputError(f"forecasts.{name}.every exceeds its lead. Lower it.")
        if system.model and system.history + forecast.lead >= system.test:
            raise InputError(f"test is shorter than history plus forecasts.{name}.lead. Raise it.")
        if forecast.shared_noise and system.model != "linear":
            raise InputError(f"forecasts.{name}.shared_noise needs the linear model. Remove it.")
    if system.model is None:
        return
    known = [name for name in parameters_of(system.model) if name != "eps"]
    for name in system.parameters:
        if name not in known:
            raise InputError(f"Unknown key parameters.{name}. Choose from {', '.join(known)}.")
    steps = (system.spinup + climate.spinup + climate.length) / system.dt
    check_values(round(steps), "A spin-up and a run", "Lower spinup or climate.length.")
