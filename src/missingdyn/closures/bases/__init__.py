"""Bases turn a delay vector z into features; with coefficients they become terms of a closure."""

from typing import Any

from missingdyn.support.options import AUTO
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
        "polynomial": "missingdyn.closures.bases.baselines:WilksBasis",
        "narma": "missingdyn.closures.bases.baselines:NarmaBasis",
    },
    group="missingdyn.bases",
    adapter="missingdyn.closures.bases.outside:OutsideBasis",
)
# What the default search tries, in this order. Asking for a basis leaves those of its `name`.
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


def searched_bases(asked: Any) -> list[Any]:
    """Those that the search asks for forms. The linear terms are its own."""
    if asked == AUTO:
        return list(SEARCHED.values())
    if asked == "pod":
        return []
    own = [basis for basis in SEARCHED.values() if basis.name == asked]
    own = own if len(own) > 1 else [BASES[asked]]
    return [*own, SEARCHED["clamped"], SEARCHED["sparse"]] if own[0].combines else own
