"""Two closures that ocean models use. Each takes a row of constants for each member."""

from collections.abc import Callable

import numpy as np

from missingdyn.study.turbulence.ocean import DEPTHS, Modes, Ocean
from missingdyn.support.arrays import TINY, Floats

Rival = Callable[[Ocean, Modes, Floats], Modes]


def smagorinsky(ocean: Ocean, q: Modes, constants: Floats) -> Modes:
    """A viscosity that grows with the strain (Smagorinsky, Mon. Weather Rev. 91 (1963) 99)."""
    tension, shear, viscosity = _strain(ocean, ocean.stream_function(q), constants[:, 0])
    along, across = (ocean.modes(2 * viscosity * each) for each in (tension, shear))
    return (ocean.d_dx**2 - ocean.d_dy**2) * across - 2 * ocean.d_dx * ocean.d_dy * along


def backscatter(ocean: Ocean, q: Modes, constants: Floats) -> Modes:
    """A biharmonic viscosity, of whose energy a negative one gives back a share.

    Jansen and Held, Ocean Model. 80 (2014) 36.
    """
    psi = ocean.stream_function(q)
    viscosity = _strain(ocean, psi, constants[:, 0])[2]
    curvature = ocean.squares**2 * psi
    damping = ocean.squares * ocean.modes(ocean.spacing**2 * viscosity * ocean.field(curvature))
    weighted = DEPTHS[:, None, None] * ocean.field(psi)
    lost, per_unit = (
        (weighted * ocean.field(each)).sum(axis=(1, 2, 3)) for each in (damping, curvature)
    )
    return damping - (constants[:, 1] * lost / (per_unit + TINY))[:, None, None, None] * curvature


def _strain(ocean: Ocean, psi: Modes, constant: Floats) -> tuple[Floats, Floats, Floats]:
    """Its two components, and Smagorinsky's viscosity."""
    tension = ocean.field(-ocean.d_dx * ocean.d_dy * psi)
    shear = ocean.field((ocean.d_dx**2 - ocean.d_dy**2) * psi / 2)
    length = constant[:, None, None, None] * ocean.spacing
    return tension, shear, 2 * length**2 * np.hypot(tension, shear)


RIVALS: dict[str, Rival] = {"smagorinsky": smagorinsky, "backscatter": backscatter}
