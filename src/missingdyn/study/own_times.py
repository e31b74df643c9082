"""The unit of the times in the settings of a user's data: samples, or the data's own unit."""

from typing import Any

from missingdyn.study.config import Climate, Forecast, System

_TIMES: dict[type, tuple[str, ...]] = {
    System: ("history", "score_lead"),
    Climate: ("length", "every", "max_lag", "spinup"),
    Forecast: ("lead", "every"),
}


def in_its_unit(system: System) -> System:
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
        from missingdyn.study.own_data import step_of

        dt = step_of(system.data.at(system.eps))
    if dt == 1:
        return system
    forecasts = {name: _with_defaults(each, dt) for name, each in system.forecasts.items()}
    sections = {"dt": dt, "climate": _with_defaults(system.climate, dt), "forecasts": forecasts}
    return _with_defaults(system, dt).model_copy(update=sections)


def _with_defaults(section: Any, dt: float) -> Any:
    left_out = [name for name in _TIMES[type(section)] if name not in section.model_fields_set]
    return section.model_copy(update={name: dt * getattr(section, name) for name in left_out})
