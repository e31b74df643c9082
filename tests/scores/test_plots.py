"""A plot shows the numbers of its result."""

import numpy as np
import pytest
from matplotlib.image import imread

import missingdyn as md
from tests.examples import oscillation


def coloured_share(path):
    """Of the pixels. Axes and text are grey, so an empty plot has none."""
    return (np.ptp(imread(path)[..., :3], axis=-1) > 0.2).mean()


@pytest.fixture(scope="module")
def model():
    return md.fit(oscillation(), "u", m=[0, 1, 5], n=0, basis="pod")


def lines(axes):
    return {line.get_label(): line.get_xydata().T for line in axes.get_lines()}


def test_a_forecast_continues_the_data_within_its_bands(model):
    data = oscillation(seed=1)
    result = md.forecast(model, data, 10, members=50)
    (axes,) = md.plot(result).axes
    past, median = lines(axes).values()
    np.testing.assert_allclose(past, [data["time"][-30:], data["u"][-30:]])
    np.testing.assert_allclose(median, [result["valid_time"][0], result["u"][0].median("member")])
    for band, share in zip(axes.collections, (0.95, 0.75), strict=True):
        top = band.get_paths()[0].vertices[:, 1].max()
        assert top == pytest.approx(float(result["u"][0].quantile(share, "member").max()))


def test_scores_are_drawn_for_each_forecaster(model):
    scores = md.verify(model, oscillation(seed=1), 5).isel(variable=[0])
    for axes, name in zip(md.plot(scores).axes, ("rmse", "correlation", "crps"), strict=True):
        assert axes.get_ylabel().lower() == name
        for forecaster in ("closure", "persistence"):
            expected = scores[name].sel(forecaster=forecaster)[0]
            np.testing.assert_allclose(lines(axes)[forecaster], [scores["lead"], expected])


def test_the_memory_shows_the_size_of_each_coefficient(model):
    lags, weights = lines(md.plot(model).axes[0])["u"]
    expected = np.abs(model.coefficients["coefficient"].values[1:])
    assert lags.tolist() == [0, 1, 5]
    np.testing.assert_allclose(weights / weights[0], expected / expected[0], rtol=1e-5)
