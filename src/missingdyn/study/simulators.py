"""The system that a job's settings describe: a built-in one, or one in a user's file."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from missingdyn.study.systems import Simulator, model_class
from missingdyn.support.errors import InputError


def is_file(model: str | None) -> bool:
    return model is not None and model.endswith(".py")


def parameters_of(model: str) -> list[str]:
    """All that the model takes, with eps among them if it has one."""
    if is_file(model):
        from missingdyn.study.own_simulator import source_of

        return source_of(model).parameters
    return [field.name for field in fields(model_class(model))]


def simulator(system: Mapping[str, Any]) -> Simulator:
    """Build a system from its `model`, `parameters`, `eps` and `dt`."""
    name = system["model"]
    values = dict(system["parameters"])
    if system["eps"] is not None:
        if "eps" not in parameters_of(name):
            raise InputError(f"The model {name} has no eps. Remove it.")
        values["eps"] = system["eps"]
    if is_file(name):
        from missingdyn.study.own_simulator import OwnSimulator

        return OwnSimulator(name, values, system["dt"])
    types = {field.name: field.type for field in fields(model_class(name))}
    if "eps" in types and "eps" not in values:
        raise InputError(f"The model {name} needs eps. Give one.")
    for key, value in values.items():
        if types[key] is int and value != int(value):
            raise InputError(f"parameters.{key} must be a whole number, not {value}.")
        values[key] = int(value) if types[key] is int else float(value)
    return model_class(name)(**values)
