import re
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import missingdyn as md
from missingdyn.closure.bases import Form
from missingdyn.closure.bases.kernel import KernelBasis
from missingdyn.closure.fit import fit_fixed
from missingdyn.data.record import Record
from missingdyn.dynamics.integrate import OBSERVED, Dynamics, Setup
from missingdyn.options import Settings
from missingdyn.search import choose
from missingdyn.search.candidates import POLICY, Candidate, SearchSpace
from missingdyn.search.cross_validation import Fitter
from tests.examples import lorenz
from tests.processes import call

pytestmark = pytest.mark.slow


def autoregression(weights, length, seed):
    noise = np.random.default_rng(seed).standard_normal(length)
    return {"x": lfilter([1], [1, *-np.array(weights)], noise)}


def chosen(model):
    return model.selection.set_index("outcome").loc["chosen"]


@pytest.mark.parametrize("spring", [0, 0.05])
def test_the_level_is_read_only_if_something_pulls_it_back(spring):
    def steered(push):
        x, v, rows = 0.0, 0.0, []
        for t in range(1500):
            force = 0.05 * (np.sin(t / 20) - x) + push * (t % 130 < 30)
            rows.append((force, x))
            v += force - 0.3 * v - spring * x
            x += v
        return pd.DataFrame(rows, columns=["force", "x"])

    model = md.fit(steered(0), "x", inputs="force", dt=1, basis="pod")
    assert model.selection["candidate"].str.startswith("no x").all() == (not spring)
    assert md.verify(model, steered(0.002)[100:].reset_index(drop=True))["nse"].item() > 0.99


def fitter_of(record, settings):
    return Fitter(SearchSpace(Setup(record, None, Dynamics(), OBSERVED), settings))


def test_a_candidate_is_the_plain_fit_of_its_lags():
    record, times = lorenz(20), np.arange(500, 600)
    candidate = Candidate((0, 2, 9), (1, 3), ridge=1e-4, neighbours=1)
    plain = fit_fixed(record, Settings(candidate.x_lags, (1, 3), "pod", ridge=1e-4, neighbours=1))
    found = fitter_of(record, Settings()).closure(candidate, None)
    np.testing.assert_allclose(
        found.mean.at(record, times), plain.mean.at(record, times), atol=1e-9
    )


def test_a_fold_is_not_in_the_fit_that_is_scored_on_it(rng):
    values = rng.standard_normal((2, 1, 500))
    values[1] = values[0]
    values[1, :, 200:300] *= -5
    record = Record(values, 1, 1.0)
    fitter = fitter_of(record, Settings(0, 0))
    held_out = [fitter.closure(Candidate((0,)), fold) for fold in range(5)]
    slopes = [closure.mean.terms[1].weights.item() for closure in held_out]
    assert [slope == pytest.approx(1) for slope in slopes] == [False, False, True, False, False]


def test_candidates_that_all_diverge_are_refused(rng):
    record = Record(rng.standard_normal((2, 1, 400)), 1, 1.0)
    with pytest.raises(md.InputError, match="Every candidate closure diverged"):
        choose(Setup(record, None, Dynamics(lambda x, y: x + 0 * y), OBSERVED), Settings(), 0)


SCRIPT = """
import io, logging, os, time
import numpy as np
import missingdyn as md
from missingdyn._util import parallel as workers

def pid(_):
    time.sleep(0.2)
    return os.getpid()

x = np.cumsum(np.random.default_rng(0).standard_normal(400)) / 5
options = {"dynamics": lambda x: -np.tanh(x), "dt": 1, "basis": "hermite"}
with workers.workers(2, None) as pool:  # so that the other process is ready
    while len(set(pool.map(pid, [()] * 2))) < 2:
        pass
said = io.StringIO()
logging.basicConfig(stream=said, level=logging.INFO)
one, two = (md.fit({"x": np.sin(x)}, cores=cores, **options) for cores in (1, 2))
assert "Read 400" in said.getvalue() and "One core is used" not in said.getvalue()
assert one.selection.equals(two.selection) and one.summary == two.summary
runs = [md.simulate(model, {"x": np.sin(x)}, 20) for model in (one, two)]
assert runs[0].equals(runs[1])
"""


def test_a_script_without_a_guard_finds_the_same_model_on_two_cores(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    call([sys.executable, tmp_path / "script.py"])


def test_a_budget_gives_the_best_so_far_and_says_so():
    data = autoregression([0.9], 1000, 0)
    model = md.fit(data, dt=1, budget=1e-3, basis="kernel")
    assert model.summary.endswith("the search stopped early, at its budget of 0.001 s.")
    assert "kernel" in chosen(model)["candidate"]
    assert len(model.selection) <= 10


def logistic_map(length):
    rng, x = np.random.default_rng(0), [0.3]
    for kick in 1e-3 * rng.standard_normal(length):
        x.append(3.7 * x[-1] * (1 - x[-1]) + kick)
    return {"x": np.array(x)}


def test_a_family_is_tuned_alike_beside_the_others_and_alone():
    data = autoregression([1.2, -0.5], 600, 0)
    together, alone = (md.fit(data, dt=1, basis=basis).selection for basis in ("auto", "kernel"))
    only_a_kernel = r"^[^,]*, kernel(?!.*(?:products|degree))"
    tried = set(together["candidate"][together["candidate"].str.match(only_a_kernel)])
    assert "linear" in together.set_index("outcome").loc["chosen", "candidate"]
    assert len(tried) > POLICY.tries / 2 and tried <= set(alone["candidate"])


def test_no_closure_is_tried_twice_under_two_names():
    """One variable has only two products up to degree 3, however many are offered."""
    table = md.fit(logistic_map(800), dt=1, basis="products").selection
    assert not table.duplicated(["terms", "horizon", "forecast_error"]).any()
    assert table["candidate"].str.contains("^x at lag 0, up to .* within lag 0,").any()


def test_the_price_of_a_kernel_grows_with_the_sites_at_which_it_runs(rng):
    def surcharge(sites):
        record = Record(rng.standard_normal((2, sites, 600)), 1, 1.0)
        fitter, plain = fitter_of(record, Settings()), Candidate((0, 1, 2), ridge=1e-6)
        kernel = replace(plain, forms=(Form(KernelBasis(), 3, width=1.0, size=200),))
        return fitter.price(kernel) - fitter.price(plain)

    assert 0 < surcharge(1) < surcharge(16) - POLICY.price_of_time / 2


def test_a_recipe_that_asks_for_a_fit_on_runs_gives_the_same_form(hasty):
    data = autoregression([0.9], 400, 0)
    model = md.fit(data, dt=1, basis="pod")
    old = model.recipe | {"closure": model.recipe["closure"] | {"refined": True, "horizon": 20}}
    assert md.forecast(md.fit(data, dt=1, recipe=old), data, 5).equals(md.forecast(model, data, 5))


def test_products_that_gain_nothing_lose_to_their_own_linear_terms():
    table = md.fit(autoregression([1.2, -0.5], 3000, 1), dt=1).selection
    last = table["candidate"][table["horizon"] == table["horizon"].iloc[0]]
    with_products = last[last.str.match(r"[^,]*, up to \d+ products[^,]*, ridge")].iloc[0]
    assert re.sub(r"up to \d+ products[^,]*", "linear", with_products) in set(table["candidate"])
    assert "products" not in table.set_index("outcome").loc["chosen", "candidate"]
