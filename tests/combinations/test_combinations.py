"""What must agree, whichever options meet."""

import ctypes
import json
import re
import shutil
from dataclasses import dataclass, replace

import numpy as np
import pytest

import missingdyn as md
from missingdyn._util.validation import Index, option
from missingdyn.api.run import case_for
from missingdyn.closure.kalman import SPIN_UP
from missingdyn.options import Settings
from tests.combinations import plan
from tests.combinations.problem import KNOWN, PERIOD, SITES, STEPS, ZONE, Problem
from tests.combinations.routes import ROUTES
from tests.processes import call

PLAN = plan.plan()
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*(has no effect|spin up)")]


def agree(found, expected, what, tolerance=1e-7):
    found, expected = np.atleast_2d(found, expected)
    is_known = np.isfinite(expected)  # a form that is drawn at random may diverge later on
    assert is_known[:, :2].all(), what
    found, expected = found[is_known], expected[is_known]
    np.testing.assert_allclose(found, expected, 0, tolerance * np.abs(expected).max(), err_msg=what)


def path_of(problem, model, term, start, substeps):
    """(member, lead, site), from `term(x, row)` in the user's own loop."""
    path = [np.atleast_2d(start)]
    for row in range(KNOWN - 1, KNOWN - 1 + STEPS):
        x = problem.advanced(path[-1], term(path[-1], row), row, substeps)
        for angle in model._closure.preparation.rules.angles[:1]:
            x[:, :SITES] = angle.wrapped(x[:, :SITES])
        path.append(x)
    return np.stack(path, axis=1)[..., :SITES]


def by_online(problem, model, members):
    term = md.online(model, problem.data, members=members, **problem.functions)
    return path_of(problem, model, lambda x, _: term(x), term.start, term.substeps)


def by_c(problem, model, folder):
    md.export(model, folder)
    call(["cc", "-std=c99", "-shared", "-fPIC", "closure.c", "-lm", "-o", "c.so"], cwd=folder)
    library, header = ctypes.CDLL(str(folder / "c.so")), (folder / "closure.h").read_text()
    wanted = re.findall(r"double \*?(\w+)", re.search(r"closure_term\((.*)\)", header)[1])
    state = np.zeros(int(re.search(r"values\[(\d+)\]", header)[1]))
    data, since_1970 = problem.data, 0.0
    if data["time"].dtype.kind == "M":
        first = data.indexes["time"][0]
        zone = ZONE if problem.combination["times"] == "local hours" else "UTC"
        since_1970 = first.tz_localize(zone).timestamp() / 3600 * problem.dt

    def called(function, x, row, y):
        given = {"x": x, "y": y, "u": data["u"].values[row + 1 :]}
        given["stepped"] = problem.stepper(x, problem.dt)
        t = ctypes.c_double(since_1970 + problem.t(row))
        function(state.ctypes, *(t if name == "t" else given[name].ctypes for name in wanted))
        return y

    # A user's solver knows the missing terms of its own past. Here they come from the library.
    case = case_for(model, data, **problem.functions)
    record = case.record
    past_y = record.y.reshape(-1, record.length) + case.fitted.trend_in_y(record.clock)
    past_y = past_y[:, -data.sizes["time"] :].T.copy()
    joined = (
        ["a", "b"] if "y" in problem.combination and record.nx * record.sites > SITES else ["a"]
    )
    states = np.hstack([data[name].values for name in joined])
    library.closure_start(state.ctypes, 0, 0)
    for row in range(0 if model._closure.closure.spin_up else KNOWN - model.history, KNOWN - 1):
        called(library.closure_remember, states[row], row, past_y[row])

    def term(x, row):
        return called(library.closure_term, x[0].copy(), row, np.zeros(past_y.shape[1]))

    return path_of(problem, model, term, states[KNOWN - 1], case.fitted.known.substeps)


def check(combination, folder):
    problem = Problem(combination)
    try:
        model = problem.fit()
    except md.InputError as refusal:
        pytest.fail(f"{smallest_refused(combination)} should work, but: {refusal}")
    expected = problem.forecast(model)
    agree(by_online(problem, model, len(expected)), expected, "online")
    if route := combination.get("route"):
        found = ROUTES[route](problem, folder)
        # Beside another series, the filter draws other random numbers.
        is_random = route == "shuffled series" and "observation_noise" in combination
        agree(found, problem.forecast(model, members=len(found)), route, 0.2 if is_random else 1e-7)
    rebuilt = problem.fit(recipe=json.loads(json.dumps(model.recipe)))
    agree(problem.forecast(rebuilt), expected, "the recipe")
    md.save(model, folder / "model.nc")
    np.testing.assert_array_equal(problem.forecast(md.load(folder / "model.nc")), expected)
    needed = model.history + (SPIN_UP if "observation_noise" in combination else 0)
    if not model._closure.closure.spin_up:  # a hidden state remembers all that it is given
        agree(problem.forecast(model, KNOWN - needed), expected, "the last rows")
    other = replace(problem, scale=2.0**-12, slowness=8.0, delay=100 * PERIOD)
    refitted = other.fit()
    if len(model.selection) and "periodic" in combination:
        # On a ring, pairs of modes have equal variance. Rounding turns them, and can tip a choice.
        errors = (each.selection["forecast_error"].min() for each in (refitted, model))
        agree(*errors, "the best candidate in other units", 1e-2)
    else:
        agree(other.forecast(refitted) / other.scale, expected, "other units and origin", 1e-4)
    if "export" in combination:
        if not shutil.which("cc"):
            pytest.skip("all else agrees, but there is no C compiler to check the export with")
        agree(by_c(problem, model, folder), problem.forecast(model, members=1), "C")


def smallest_refused(combination):
    for name in combination:
        smaller = {k: v for k, v in combination.items() if k != name}
        if plan.completed(smaller) == smaller:
            try:
                Problem(smaller).fit()
            except md.InputError:
                return smallest_refused(smaller)
    return combination


@pytest.mark.parametrize("index", range(len(PLAN)))
def test_every_route_gives_the_same_forecast(index, tmp_path, hasty):
    print(PLAN[index])
    check(PLAN[index], tmp_path)


@pytest.mark.parametrize("conflict", sorted(map(sorted, plan.CONFLICTS)), ids="-".join)
def test_each_known_conflict_is_refused(conflict, tmp_path):
    """So that the list cannot hide a pair that works."""
    values = plan.factors()
    problem = Problem(plan.completed({name: values[name][0] for name in conflict}))
    with pytest.raises(md.InputError):
        model = problem.fit()
        if "export" in conflict:
            md.export(model, tmp_path)


def test_a_new_option_meets_every_other_without_an_edit(monkeypatch):
    @dataclass(frozen=True)
    class More(Settings):
        novelty: Index = option(0, "an option of the future")

    monkeypatch.setattr(plan, "Settings", More)
    met = {item for each in plan.plan() if "novelty" in each for item in each.items()}
    assert met == {(name, value) for name, values in plan.factors().items() for value in values}
