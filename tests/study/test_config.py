import json
import re
from dataclasses import replace

import jsonschema
import numpy as np
import pytest
import yaml

from benchmarks.stages import plan_with
from missingdyn import InputError
from missingdyn.study.check_config import checked_config
from missingdyn.study.check_grid import check_place
from missingdyn.study.config import all_keys, json_schema
from missingdyn.study.config_files import read_config
from missingdyn.study.grid import TruthRun
from missingdyn.study.plan import Plan
from missingdyn.study.resources import for_data, for_fit, for_run
from tests.processes import ROOT


def nested(key, value):
    for part in reversed(key.split(".")):
        value = {part: value}
    return value


def check_everything(plan):
    places = [*plan.needs("claims").values(), *plan.needs("fig7_comparison").values()]
    places += [place for name in plan.added_systems for place in plan.summary_needs(name).values()]
    places += [point for name in plan.swept_systems for point in plan.sweep_points(name)]
    for place in places:
        check_place(plan, place)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("sead", 1, "Unknown config key sead. Did you mean seed"),
        ("systems.l96.parameters.G", 1, "systems.l96: Unknown key parameters.G"),
        ("systems.l96.parameters.K", 2.5, "parameters.K must be a whole number"),
        ("paper.l96_small_eps", "1/0", "paper.l96_small_eps: must be a number"),
        ("paper.l96_large_eps", -1, "paper.l96_large_eps: .*greater than 0"),
        ("systems.tbh.closures.short.tau", 0.015, "closures.short: tau = 0.015 is not a whole"),
        ("systems.tbh.sweep.m", [-2], "tbh, at .*m=-2.*: m .*from -1"),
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
        ("systems.l96.forecasts.perturbed.lead", 0.5, "ranks need an ensemble that reaches lead 2"),
        ("systems.l96.forecasts.ensemble.every", 0.75, "ranks need lead 2 to be saved"),
        ("systems.l96.sweep", {"m": [*range(300)], "n": [*range(300)]}, "has 180,000 points"),
        ("systems.l96.climate.truth_replicates", "1e9", "less than or equal to 1000000"),
        ("systems.l96.climate.truth_replicates", 10_000, "The true climate would hold"),
        ("turbulence.fine", 2**20, "less than or equal to 2048"),
        ("systems.mine", {"data": {"files": "README.md", "x": False}}, "Put a name in quotes"),
        ("systems.mine", {"data": {"files": "README.md", "x": "u", "period": "None"}}, "none"),
        ("systems.mine", {"data": {"files": "README.md", "x": "</script>"}}, "would be markup"),
    ],
)
def test_a_wrong_setting_is_named(key, value, message):
    with pytest.raises(InputError, match=message):
        check_everything(plan_with(**nested(key, value)))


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
    axes = {"F": [8, "1/2"], "train": [100], "pooled": [False, True], "noisy": [[0]]}
    sweep = {"eps": [0.5], "tau": [0.01], "m": [0], "n": [0], "tested_at": {"F": [8]}} | axes
    plan = plan_with(**nested("systems.l96.sweep", sweep))
    points = plan.sweep_points("l96")
    assert len(set(map(str, points))) == len(points) == 8
    point = points[1]
    assert str(point) == (
        "l96/eps=0.5/F=0.5/train=100/tau=0.01/m=0/n=0/swept/noisy=0+/pooled=false/tested_F=8"
    )
    fit, run = plan.fit_job(point), plan.run_job(point)
    assert (fit["settings"]["noisy"], fit["settings"]["pooled"]) == ([0], False)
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


def test_text_from_the_command_line_gets_the_types_of_a_file():
    closure = nested("closures.memory.pooled", "false")
    plan = plan_with(systems={"l96": closure | nested("parameters.J", "8")})
    job = plan.fit_job(plan.point("l96", "memory", 0.5))
    assert job["settings"]["pooled"] is False
    assert type(job["system"]["parameters"]["J"]) is int


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tau": 0.015}, "not a whole multiple"),
        ({"changes": (("G", "1"),)}, "G is no parameter"),
        ({"changes": (("F", "much"),)}, "F must be a number"),
        ({"options": (("degree", "51"),)}, "degree must be"),
        ({"m": "listed"}, "lists no lags"),
        ({"eps": 0.0}, "eps must be"),
    ],
)
def test_a_path_gets_the_checks_of_a_config(changes, message):
    plan = plan_with()
    with pytest.raises(InputError, match=message):
        check_place(plan, replace(plan.point("l96", "memory", 0.5), **changes))


def test_an_axis_keeps_the_folders_of_the_value_that_was_set():
    before = plan_with().sweep_points("l96")
    after = plan_with(**nested("systems.l96.sweep", {"F": [8, 10], "noise": ["none"]}))
    assert set(before) < set(after.sweep_points("l96"))


def test_a_system_that_is_not_needed_is_never_run(tmp_path):
    (tmp_path / "theirs.py").write_text("raise SystemExit")
    plan = plan_with(systems={"theirs": {"model": str(tmp_path / "theirs.py")}})
    assert plan.needs("fig1_linear")
    with pytest.raises(InputError, match="failed to load"):
        plan.system("theirs")


@pytest.mark.parametrize(
    "text",
    [
        "a0: &a0 [1]\n" + "".join(f"a{k}: &a{k} [{f'*a{k - 1}, ' * 9}]\n" for k in range(1, 9)),
        "systems: &a\n  s: *a",
        "seed: " + "[" * 1000 + "]" * 1000,
    ],
    ids=["aliases", "itself", "deep"],
)
def test_a_config_without_bounds_gets_one_short_line(tmp_path, cli, text):
    (tmp_path / "c.yaml").write_text(text)
    assert len(cli("reproduce", "--configfile", "c.yaml", status=2)) < 200


def test_the_request_for_a_users_data_follows_its_size(tmp_path):
    np.lib.format.open_memmap(tmp_path / "s.npy", "w+", float, (125_000_000, 2))
    plan = plan_with(systems={"s": {"data": {"files": str(tmp_path / "s.npy"), "x": "1"}}})
    assert for_data(plan, TruthRun("s", None), "train")["mem_mb"] > 2000


def test_the_archive_keeps_a_users_systems_out():
    settings = read_config(ROOT / "config/config.yaml")
    settings["systems"]["ward"] = {"data": {"files": "/home/someone/ward.csv", "x": "load"}}
    archived = Plan(checked_config(settings)).archived(settings)
    assert list(archived["systems"]) == ["linear", "l96", "tbh"]
    assert plan_with(**archived).paper_settings() == plan_with().paper_settings()
