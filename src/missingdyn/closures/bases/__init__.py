"""Bases turn a delay vector z into features; with coefficients they become terms of a closure."""

from collections.abc import Sequence
from typing import Any

from missingdyn.support.registry import OpenRegistry, Registry

BASES = OpenRegistry(
    {
        "pod": "missingdyn.closures.bases.pod:PodBasis",
        "hermite": "missingdyn.closures.bases.hermite:HermiteBasis",
        "kernel": "missingdyn.closures.bases.kernel:KernelBasis",
        "diffusion": "missingdyn.closures.bases.diffusion:DiffusionBasis",
        "fourier": "missingdyn.closures.bases.fourier:FourierBasis",
        "recurrent": "missingdyn.closures.bases.recurrent:RecurrentBasis",
        "bends": "missingdyn.closures.bases.bends:BendsBasis",
        "products": "missingdyn.closures.bases.sparse:SparseBasis",
        "unclamped": "missingdyn.closures.bases.exact:ExactBasis",
        "dense": "missingdyn.closures.bases.dense:DenseBasis",
        "polynomial": "missingdyn.closures.bases.baselines:WilksBasis",
        "narma": "missingdyn.closures.bases.baselines:NarmaBasis",
    },
    group="missingdyn.bases",
    adapter="missingdyn.closures.bases.outside:OutsideBasis",
)
# What the default search tries. Asking for a basis leaves those that stand for it.
SEARCHED = Registry(
    {
        "fourier": "missingdyn.closures.bases.fourier:FourierBasis",
        "recurrent": "missingdyn.closures.bases.recurrent:RecurrentBasis",
        "beside lags": "missingdyn.closures.bases.recurrent:BesideLagsBasis",
        "clamped": "missingdyn.closures.bases.hermite:HermiteBasis",
        "bends": "missingdyn.closures.bases.bends:DrivenBendsBasis",
        "sparse": "missingdyn.closures.bases.sparse:SparseBasis",
        "kernel": "missingdyn.closures.bases.kernel:KernelBasis",
        "exact": "missingdyn.closures.bases.exact:ExactBasis",
        "dense": "missingdyn.closures.bases.dense:DenseBasis",
    }
)


def searched_bases(asked: Sequence[Any]) -> list[Any]:
    """Those that the search asks for forms; with none asked for, all. Linear terms are its own."""
    if not asked:
        return list(SEARCHED.values())
    found = []
    for basis in (BASES[name] for name in asked if name != "pod"):
        own = [each for each in SEARCHED.values() if each.stands_for(basis)]
        found += own if len(own) > 1 else [basis]
        found += [SEARCHED["clamped"], SEARCHED["sparse"]] if basis.combines else []
    return list(dict.fromkeys(found))
