"""Bases turn a delay vector z into features; with coefficients they become terms of a closure."""

from missingdyn.support.registry import Registry

BASES = Registry(
    {
        "pod": "missingdyn.closures.bases.pod:PodBasis",
        "hermite": "missingdyn.closures.bases.hermite:HermiteBasis",
        "kernel": "missingdyn.closures.bases.kernel:KernelBasis",
        "diffusion": "missingdyn.closures.bases.diffusion:DiffusionBasis",
        "polynomial": "missingdyn.closures.bases.baselines:WilksBasis",
        "narma": "missingdyn.closures.bases.baselines:NarmaBasis",
    }
)
