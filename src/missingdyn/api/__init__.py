"""The public functions."""

from missingdyn.api.conditional import density, expectation
from missingdyn.api.fitting import fit, read
from missingdyn.api.keeping import export, load, plot, save
from missingdyn.api.pickling import _unpickled_model
from missingdyn.api.running import forecast, online, simulate, verify
from missingdyn.models.model import Model

__all__ = [
    "Model",
    "_unpickled_model",
    "density",
    "expectation",
    "export",
    "fit",
    "forecast",
    "load",
    "online",
    "plot",
    "read",
    "save",
    "simulate",
    "verify",
]
