import json
import re

import jsonschema
import pytest
import yaml

from benchmarks.stages import plan_with
from missingdyn import InputError
from missingdyn.study.config import all_keys, json_schema
from missingdyn.study.resources import for_fit, for_run
from tests.processes import ROOT


def nested(key, value):
    for part in reversed(key.split(".")):
        value = {part: value}
    return value


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("sead", 1, "Unknown config key sead. Did you mean seed"),
        ("systems.l96.parameters.G", 1, "systems.l96: Unknown key parameters.G"),
        ("systems.l96.parameters.K", 2.5, "parameters.K must be a whole number"),
        ("paper.l96_small_eps", "1/0", "paper.l96_small_eps: must be a number"),
        ("paper.l96_large_eps", -1, "paper.l96_large_eps: .*greater than 0"),
        ("systems.tbh.closures.short.tau", 0.015, "closures.short: tau = 0.015 is not a whole"),
        ("systems.tbh.sweep.m", [-2], "tbh.sweep: m .*from -1"),
        ("systems.l96.closures.memory.degree", 51, "closures.memory: degree must be"),
        ("systems.l96.closures.memory.m", 5, "closures.memory: .*limit is 6,000"),
        ("systems.l96.closures.wilks", None, "l96.closures.wilks is needed"),
        ("systems.l96.forecasts.ensemble.members", 10**6, "limit is 250,000,000"),
        ("systems.mine", {"data": {"files": "absent.csv", "x": "u"}}, "no file .*absent.csv"),
        ("systems.l96.sweep.rigde", [1], "l96.sweep: sweep.rigde is no .*Did you mean ridge"),
        ("systems.l96.sweep.ridge", ["much"], "l96.sweep: ridge must be"),
        ("systems.l96.sweep.tested_at", {"K": [8]}, "differ in their variables"),
        ("systems.l96.sweep.tested_at", {"ridge": [8]}, "tested_at.ridge is no parameter"),
        ("systems.tbh.sweep.tested_at", {"eps": [1]}, "tbh has no eps"),
        ("systems.l96.closures.auto.fitted_to", {"F": [8, 9]}, "fitted_to needs"),
        ("systems.mine", {"model": "lorenz63"}, "no built-in model 'lorenz63'"),
    ],
)
def test_a_wrong_setting_is_named(key, value, message):
    with pytest.raises(InputError, match=message):
        plan_with(**nested(key, value))


def test_each_spelling_of_a_number_gives_one_path():
    sweep = {"eps": ["1/128", 0.0078125, "7.8125e-3"], "tau": ["0.10", 0.1], "m": "2", "n": [0]}
    points = plan_with(**nested("systems.l96.sweep", sweep)).sweep_points("l96")
    assert list(map(str, points)) == ["l96/eps=0.0078125/tau=0.1/m=2/n=0/swept"]


def test_requests_follow_the_size_of_the_job():
    usual, large = plan_with(), plan_with(**nested("systems.l96.parameters.K", 180))
    point = usual.point("l96", "memory", 0.5)
    for request in (for_fit, for_run):
        assert all(
            request(large, point)[key] > value for key, value in request(usual, point).items()
        )


def test_every_key_is_documented():
    documented = set(
        re.findall(
            r"\w+", " ".join(re.findall("`(.*?)`", (ROOT / "config/README.md").read_text("utf-8")))
        )
    )
    keys = all_keys()
    assert keys - documented - set(plan_with().config.criteria.model_dump()) == set()


def test_every_kind_of_axis_has_folders_of_its_own():
    axes = {"F": [8, "1/2"], "train": [100], "pooled": [True, False], "noisy": [[0]]}
    sweep = {"eps": [0.5], "tau": [0.01], "m": [0], "n": [0], "tested_at": {"F": [8]}} | axes
    plan = plan_with(**nested("systems.l96.sweep", sweep))
    points = plan.sweep_points("l96")
    assert len(set(map(str, points))) == len(points) == 8
    point = points[1]
    assert str(point) == (
        "l96/eps=0.5/F=0.5/train=100/tau=0.01/m=0/n=0/swept/noisy=0,/pooled=true/tested_F=8"
    )
    fit, run = plan.fit_job(point), plan.run_job(point)
    assert (fit["settings"]["noisy"], fit["settings"]["pooled"]) == ([0], True)
    assert [job["system"]["parameters"]["F"] for job in (fit, run)] == [0.5, 8]
    assert plan.data_job(point.run, "train")["length"] == 100
    assert str(point.tested_run) == "l96/eps=0.5/F=8"


def test_the_schema_is_that_of_the_classes_and_takes_the_presets():
    schema = json.loads((ROOT / "workflow/schemas/config.schema.json").read_text("utf-8"))
    assert schema == json.loads(json.dumps(json_schema())), "run `make schema`"
    for file in (ROOT / "config").glob("*.yaml"):
        jsonschema.validate(yaml.safe_load(file.read_text("utf-8")), schema)
    for key, value in (("systems.l96.trian", 5), ("systems.l96.dt", "long"), ("targets", ["all"])):
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate(nested(key, value), schema)
