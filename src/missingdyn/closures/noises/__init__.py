"""Noise laws: how y is drawn about its mean. docs/extending.md has an example."""

from missingdyn.support.registry import Registry

# Each entry is a function from a `Scatter` to a `NoiseLaw`.
NOISES = Registry(
    {
        "white": "missingdyn.closures.noises.gaussian:fit_white",
        "ar1": "missingdyn.closures.noises.gaussian:fit_persistent",
        "conditional": "missingdyn.closures.noises.conditional:fit_conditional",
    }
)
