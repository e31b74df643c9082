import numpy as np
import pandas as pd
import pytest

from missingdyn.study.ocean import DEPTHS, HOUR, Ocean, backscatter, smagorinsky
from tests.processes import quick

pytestmark = pytest.mark.slow


@pytest.fixture
def eddies(rng):
    ocean = Ocean(32)
    small = Ocean(12).modes(1e-5 * rng.standard_normal((2, 12, 12)))
    return ocean, ocean.resized(small)


def test_the_solver_follows_pyqg_jax(eddies):
    pyqg, jax = pytest.importorskip("pyqg_jax"), pytest.importorskip("jax")
    ocean, q = eddies
    with jax.enable_x64(True):
        model = pyqg.qg_model.QGModel(nx=32, precision=pyqg.state.Precision.DOUBLE)
        state = model.create_initial_state(jax.random.key(0)).update(q=ocean.field(q))
        rate, filtered = np.array(model.get_updates(state).qh), np.array(model.filtr)
    np.testing.assert_allclose(ocean.rate(q), rate, atol=1e-10 * np.abs(rate).max())
    np.testing.assert_allclose(ocean.filter, filtered)


def test_both_steppers_agree_and_the_spectrum_holds_the_energy(eddies):
    ocean, q = eddies
    ocean.filter[:] = 1  # the shorter step would apply it more often
    *_, (_, later) = zip(range(24), ocean.hours(q), strict=False)
    change = np.abs(later - q).max()
    assert np.abs(ocean.stepped(q, 24 * HOUR) - later).max() < 0.02 * change
    u, v = (ocean.field(d * ocean.stream_function(q)) for d in (ocean.d_dx, ocean.d_dy))
    np.testing.assert_allclose(
        ocean.energy_spectrum(q).sum(axis=1), (u**2 + v**2).mean(axis=(1, 2)) / 2
    )


def test_smagorinsky_drains_energy_and_backscatter_gives_it_back(eddies):
    ocean, q = eddies

    def power(rival, *constants):
        rate = ocean.field(rival(ocean, q[None], np.array([constants]))[0])
        return -(DEPTHS[:, None, None] * ocean.field(ocean.stream_function(q)) * rate).sum()

    assert power(smagorinsky, 0.1) < 0 and power(backscatter, 0.1, 0.0) < 0
    assert abs(power(backscatter, 0.1, 1.0)) < 1e-9 * abs(power(backscatter, 0.1, 0.0))


def test_the_target_scores_each_closure_on_each_grid(tmp_path):
    years = {"spinup_years": 0.02, "years": 0.2, "run_years": 0.1, "tuning_years": 0.05}
    closure = {"aim": "forecast", "basis": "fourier", "m": 0, "n": 0}
    settings = {"turbulence": {"fine": 32, "kept": 16, "grids": [12], "closure": closure} | years}
    quick(tmp_path / "study", "--", "turbulence", settings=settings)
    scores = pd.read_csv(tmp_path / "study/results/turbulence/12/scores.csv", index_col="closure")
    assert scores.loc["truth"].tolist() == [1, 0]
    assert (scores.loc[["none", "smagorinsky", "backscatter", "learnt"]] > 0).all(axis=None)
