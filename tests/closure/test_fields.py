"""The Fourier basis, conservation, masks and three dimensions, on systems with known answers."""

import shutil

import numpy as np
import pytest
import xarray as xr

import missingdyn as md
from missingdyn.data.record import Grid
from missingdyn.scores.climate import spectrum
from tests.processes import call

PRESENT = {"m": 0, "n": 0, "ridge": 0}


def field(values, **more):
    dims = ("time", *"abc"[: values.ndim - 1])
    variables = {"q": (dims, values)} | {name: (dims, each) for name, each in more.items()}
    return xr.Dataset(variables, {"time": np.arange(len(values))})


def path(step, start, length):
    states = [start]
    while len(states) < length:
        states.append(step(states[-1]))
    return np.array(states)


def smoothed(values, width=1.0):
    """Over the last two axes, by a filter that no small stencil matches."""
    ky, kx = np.meshgrid(*(np.fft.fftfreq(n) for n in values.shape[-2:]), indexing="ij")
    return np.fft.ifft2(np.fft.fft2(values) / (1 + 6 * width * np.hypot(kx, ky))).real


def coupled(state):
    return np.stack([0.8 * smoothed(state[1]), 0.5 * np.roll(state[0], 1, -1)]) + 1


@pytest.fixture(scope="module")
def layers():
    rng = np.random.default_rng(0)

    def step(state):
        shared = smoothed(rng.standard_normal((12, 9)))
        return coupled(state) + np.stack([shared, -shared + 0.1 * rng.standard_normal((12, 9))])

    states = path(step, np.ones((2, 12, 9)), 2000)[20:]
    data = field(states[:, 0], p=states[:, 1])
    return states, data, md.fit(data, periodic=True, basis="fourier", **PRESENT)


def test_fourier_finds_a_nonlocal_coupling_and_the_spectrum_of_the_noise(layers):
    states, data, model = layers
    mean = md.forecast(model, data, 1).to_dataarray()[:, 0, 0, 1]
    np.testing.assert_allclose(mean, coupled(states[-1]), atol=0.07)
    run = md.simulate(model, data, 2000)[["q", "p"]].to_dataarray().values[:, 0].swapaxes(0, 1)
    ours, theirs = (
        spectrum(
            (s - states.mean((0, 2, 3))[:, None, None]).reshape(len(s), 2, -1).transpose(1, 2, 0),
            Grid((12, 9), (True, True)),
        )
        for s in (run, states)
    )
    np.testing.assert_allclose(ours[:, 1:], theirs[:, 1:], rtol=0.12)
    correlations = [np.corrcoef(s[:, 0].ravel(), s[:, 1].ravel())[0, 1] for s in (run, states)]
    assert correlations[0] == pytest.approx(correlations[1], abs=0.03)


@pytest.mark.parametrize("periodic", [(True, True), (False, True), (False, False)])
def test_the_shells_of_a_spectrum_add_up_to_the_mean_square(periodic, rng):
    values = rng.standard_normal((2, 30, 7))
    found = spectrum(values, Grid((5, 6), periodic)).sum(axis=1)
    np.testing.assert_allclose(found, (values**2).mean(axis=(1, 2)))


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_a_wider_stencil_costs_less_and_needs_no_transform(layers, tmp_path):
    costs = []
    for width in (1, 5):
        with pytest.warns(UserWarning, match=f"Cut to {width} sites") as caught:
            md.export(layers[2], tmp_path, stencil=width)
        costs.append(float(str(caught[0].message).split("up to ")[1].split("%")[0]))
    assert costs[0] > 10 and costs[1] < 1
    assert "transform" not in (tmp_path / "closure.c").read_text()
    call(["make", "-C", tmp_path, "check-c"])
    with pytest.raises(md.InputError, match="odd width from 1 to 9"):
        md.export(layers[2], tmp_path, stencil=4)


def test_verify_draws_both_spectra_and_both_states(layers):
    _, data, model = layers
    data = -data.isel(time=slice(-300, None))
    scores = md.verify(model, data, members=2)
    axes = [each for each in md.plot(scores).axes if each.get_title("left")]
    np.testing.assert_allclose(axes[0].lines[1].get_ydata(), scores["spectrum"][1, 0, 1:])
    np.testing.assert_array_equal(axes[1].images[0].get_array(), data["q"][-1])


def diffused(state, water):
    """By fluxes between wet neighbours, so the total stays as it is."""
    change = np.zeros_like(state)
    for axis in range(state.ndim):
        open_faces = np.delete(water, 0, axis) & np.delete(water, -1, axis)
        flux = np.where(open_faces, 0.05 * (1 + axis) * np.diff(state, axis=axis), 0.0)
        change += np.diff(flux, axis=axis, prepend=0, append=0)
    return state + change


@pytest.fixture(scope="module")
def basin():
    rng, water = np.random.default_rng(0), np.ones((7, 8), bool)
    water[2:4, 3:5] = water[0, 0] = False
    starts = np.where(water, rng.standard_normal((30, 7, 8)), np.nan)
    return water, [field(path(lambda s: diffused(s, water), start, 6)) for start in starts]


@pytest.mark.parametrize("conserve", [(), "q"])
def test_diffusion_around_an_island_is_found_exactly(basin, conserve):
    _, (first, *others) = basin
    model = md.fit(
        others,
        grid="bounded",
        basis="pod",
        neighbours=1,
        conserve=conserve,
        noise="white",
        **PRESENT,
    )
    found = md.forecast(model, first.isel(time=[0]), 5)["q"][0, 0]
    np.testing.assert_allclose(found, first["q"], atol=1e-6)
    assert ("conserve='q' would" in model.summary) == (not conserve)


def test_diffusion_in_three_dimensions_is_found_exactly(rng):
    water = np.ones((4, 5, 4), bool)
    first, *others = (
        field(path(lambda s: diffused(s, water), s, 4)) for s in rng.standard_normal((20, 4, 5, 4))
    )
    model = md.fit(others, grid="bounded", basis="pod", neighbours=1, noise="white", **PRESENT)
    np.testing.assert_allclose(
        md.forecast(model, first.isel(time=[0]), 3)["q"][0, 0], first["q"], atol=1e-6
    )


@pytest.mark.parametrize("grid", ["periodic", "bounded"])
@pytest.mark.parametrize("noise", ["auto", "conditional"])
def test_noisy_runs_conserve_the_named_variable_alone(grid, noise, rng):
    data = field(rng.standard_normal((200, 5, 6)), p=rng.standard_normal((200, 5, 6)))
    options = {"basis": "hermite", "degree": 2, "m": 0, "n": 0, "noise": noise}
    run = md.simulate(md.fit(data, grid=grid, conserve="q", **options), data, 20, members=3)
    totals = run[["q", "p"]].sum(["a", "b"]).std("lead")
    assert totals["q"].max() < 1e-12 and totals["p"].min() > 1
    assert run["q_missing"].std() > 0.5


def test_another_mask_and_waves_without_a_periodic_axis_are_refused(basin):
    _, runs = basin
    model = md.fit(runs, grid="bounded", basis="pod", **PRESENT)
    for other in (runs[0].fillna(0), runs[0].where(runs[0]["a"] != 5)):
        with pytest.raises(md.InputError, match="masked cells of 'q' are not those"):
            md.forecast(model, other, 1)
    with pytest.raises(md.InputError, match="needs a grid with a periodic axis"):
        md.fit(runs, grid="bounded", basis="fourier")
    with pytest.raises(md.InputError, match="sum over the sites of a grid"):
        md.fit(runs, conserve="q")
