"""Snapshots and spectra of the coarse ocean with each closure."""

import numpy as np
import xarray as xr

from missingdyn.scoring.panels import Curve, Field, Figure, Panel

_STYLES = {
    "truth": ("truth", "fine model"),
    "none": ("wilks", "no closure"),
    "smagorinsky": ("markov", "Smagorinsky"),
    "backscatter": ("memory", "backscatter"),
    "learnt": ("auto", "learnt closure"),
}
_UNIT = 1e-5  # of q on the colour bar, in 1/s
_DECADES = 3  # of energy that are shown below the peak


def turbulence_figure(scores: xr.Dataset) -> Figure:
    """A snapshot of each closure, the spectra of both layers, and bars of error and energy."""
    size = int(scores.attrs["grid"])
    end = float(np.quantile(np.abs(scores["snapshot"].sel(closure="truth")), 0.99))
    panels: list[Field | Panel] = []
    for name, (_, label) in _STYLES.items():
        values = scores["snapshot"].sel(closure=name).values
        title = label if np.isfinite(values).all() else f"{label}: diverged"
        quantity = "upper q (10⁻⁵/s)" if name == "learnt" else None
        panels.append(Field(title, "", "", values / _UNIT, (-end / _UNIT, end / _UNIT), quantity))
    others = list(_STYLES)[1:]
    styles = list(_STYLES.values())[1:]
    errors = scores["error"].sel(closure=others).values
    bars = [Curve(*style, [""], [error]) for style, error in zip(styles, errors, strict=True)]
    floor = float(scores["error"][1])
    panels.append(
        Panel("Error of the spectrum", "", "share (line: chance)", bars, "bars", level=floor)
    )
    for layer in scores["layer"].values:
        own = scores["spectrum"].sel(layer=layer, wavenumber=slice(1, size // 2))
        curves = [
            Curve(*style, own["wavenumber"].values, own.sel(closure=name).values)
            for name, style in _STYLES.items()
        ]
        top = 2 * float(own.sel(closure="truth").max())
        panel = Panel(
            f"The {layer} layer",
            "waves across the domain",
            "kinetic energy (m²/s²)",
            curves,
            log="xy",
            limits={"y": (top / 10**_DECADES, top)},
        )
        panels.append(panel)
    energy = scores["energy"].sel(closure=others).values
    bars = [Curve(*style, [""], [share]) for style, share in zip(styles, energy, strict=True)]
    panels.append(
        Panel(
            f"Energy at {size} × {size}", "", "share of the fine model's", bars, "bars", level=1.0
        )
    )
    return Figure(panels, 3, 2.0)
