"""A damaged model file is refused. One that is also forged must at least do no harm."""

import json
import pickle
import pickletools
import re
import warnings
from contextlib import suppress

import numpy as np
import pytest
import xarray as xr

import missingdyn as md
from missingdyn._util import netcdf
from missingdyn.model import file
from tests.examples import oscillation
from tests.processes import ROOT

FIXED = {"m": 1, "n": 0, "basis": "pod"}
WRONG = (-1, 0, 10**9, 2.5, "x", None, [])


@pytest.fixture(scope="module", params=["hermite", "kernel"])
def whole(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.nc"
    options = {"basis": request.param, "ridge": 1e-6, "period": 9}
    if request.param == "kernel":
        options |= {"width": 1, "centres": 20}
    md.save(md.fit(oscillation(), **FIXED | options), path)
    return netcdf.read(path, "model")


def leaves(node):
    for key, child in node.items() if isinstance(node, dict) else enumerate(node):
        yield from leaves(child) if isinstance(child, dict | list) else [(node, key)]


def damaged(dataset, rng):
    dataset, kind = dataset.copy(deep=True), rng.integers(3)
    name = rng.choice([n for n, v in dataset.data_vars.items() if v.size and v.dtype.kind in "if"])
    if kind == 0:
        dataset[name].values.flat[rng.integers(dataset[name].size)] += rng.choice(
            [-(10**6), 3, 10**6]
        )
    elif kind == 1:
        dataset = dataset.isel({rng.choice(dataset[name].dims): slice(1, None)})
    else:
        structure = json.loads(dataset.attrs["structure"])
        node, key = (found := list(leaves(structure)))[rng.integers(len(found))]
        node[key] = next(WRONG[k] for k in rng.permutation(len(WRONG)) if WRONG[k] != node[key])
        dataset.attrs["structure"] = json.dumps(structure)
    return dataset


@pytest.fixture
def load(monkeypatch):
    """Load a dataset as if a file held it. Writing hundreds of files would take a minute."""

    def loaded(dataset):
        monkeypatch.setattr(netcdf, "read", lambda *_: dataset)
        return md.load("model.nc")

    return loaded


def forged(dataset):
    return dataset.assign_attrs(checksum=file.checksum(dataset))


@pytest.mark.parametrize("seed", range(25))
def test_random_damage_is_refused_and_a_forgery_raises_only_our_error(whole, seed, load):
    dataset = damaged(whole, np.random.default_rng(seed))
    with pytest.raises(md.InputError, match="damaged"):
        load(dataset)
    with suppress(md.InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        md.forecast(load(forged(dataset)), oscillation(), 3, members=2)


@pytest.mark.parametrize("index", [-(10**6), 10**6])
@pytest.mark.slow
def test_a_forged_index_never_reaches_a_kernel(whole, index, load):
    """The kernels check no bounds, so each of these would read or write beyond an array."""
    load(forged(whole))
    names = [name for name in whole if name.endswith((".taps", ".outputs")) and whole[name].size]
    assert len(names) > 5
    for name in names:
        for place in range(whole[name].shape[-1]):
            dataset = whole.copy(deep=True)
            dataset[name].values[..., place] = index
            with pytest.raises(md.InputError, match="damaged"):
                load(forged(dataset))


@pytest.mark.parametrize(("name", "value"), [("x", '["u"]'), ("y", '["v"]'), ("dt", 0.25)])
def test_the_checksum_covers_the_names_and_the_step(whole, name, value, tmp_path):
    whole.assign_attrs({name: value}).to_netcdf(tmp_path / "model.nc")
    with pytest.raises(md.InputError, match="damaged"):
        md.load(tmp_path / "model.nc")


def test_format_1_with_other_names_is_refused(tmp_path):
    old = xr.load_dataset(ROOT / "tests/stored/format-1/automatic.nc", decode_cf=False)
    old.assign_attrs(x='["u", "v", "w"]').to_netcdf(tmp_path / "model.nc")
    with pytest.raises(md.InputError, match="damaged"):
        md.load(tmp_path / "model.nc")


def test_the_schema_names_every_part_and_field():
    page = (ROOT / "docs/reference/model-file.md").read_text("utf-8")
    rows = dict(re.findall(r"^\| `([\w ]+)` \|(.*)", page, re.MULTILINE))
    for kind, cls in netcdf.PARTS.items():
        if cls.__module__.startswith("missingdyn") and kind != "origin":
            names = {
                field.metadata["name"]
                for field in cls.__dataclass_fields__.values()
                if field.metadata
            }
            assert names <= set(re.findall(r"`(\w+)`", rows[kind])), kind


def test_dynamics_files_keep_their_own_modules_and_their_models_pickle(tmp_path):
    data, forecasts = oscillation(), []
    for rate in (0.1, 0.7):
        folder = tmp_path / str(rate)
        folder.mkdir()
        (folder / "params.py").write_text(f"RATE = {rate}")
        (folder / "known.py").write_text("import params\ndef drift(x): return -params.RATE * x")
        model = pickle.loads(pickle.dumps(md.fit(data, dynamics=folder / "known.py", **FIXED)))
        direct = md.fit(data, dynamics=lambda x, k=rate: -k * x, **FIXED)
        xr.testing.assert_equal(md.expectation(model, data), md.expectation(direct, data))
        forecasts.append(md.expectation(model, data))
    assert not np.allclose(*forecasts)


def test_a_pickle_is_the_file_and_names_nothing_inside_the_package():
    model = md.fit(oscillation(), dynamics=np.negative, **FIXED)
    words = [word for _, word, _ in pickletools.genops(pickle.dumps(model))]
    assert [w for w in words if isinstance(w, str) and "missingdyn" in w] == ["missingdyn"]
    copy = pickle.loads(pickle.dumps(model))
    xr.testing.assert_identical(*(md.forecast(m, oscillation(), 3) for m in (model, copy)))


def test_a_model_shows_itself_and_keeps_names_as_text():
    model = md.fit(oscillation().rename(u="<b>"), **FIXED)
    assert repr(model).startswith("<missingdyn.Model of <b>, v; dt = 0.5, history = 2>")
    assert "Model of &lt;b&gt;, v" in model._repr_html_()
