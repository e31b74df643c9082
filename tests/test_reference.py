"""The docstrings of the public names are whole, and their examples run."""

import doctest
import inspect
import re
from typing import Any

import pandas as pd
import pytest

import missingdyn as md
from missingdyn.model.online import Online
from tests.processes import ROOT

PUBLIC = [getattr(md, name) for name in md.__all__] + [Online]


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__name__)
def test_the_example_runs(public, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(public.__doc__, {}, public.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


@pytest.mark.parametrize("function", [each for each in PUBLIC if inspect.isfunction(each)])
def test_each_argument_has_a_type_and_an_entry_with_its_default(function):
    text = inspect.getdoc(function)
    entries = dict(re.findall(r"^(\w+) : (.*)$", text, re.MULTILINE))
    parameters = inspect.signature(function).parameters
    assert list(entries) == list(parameters)
    for name, parameter in parameters.items():
        assert parameter.annotation not in (Any, parameter.empty), name
        if parameter.default is None:
            assert entries[name].endswith("optional"), name
        elif parameter.default is not parameter.empty:
            assert entries[name].replace('"', "'").endswith(f"default {parameter.default!r}"), name
    assert "Raises\n" in text


def test_the_manual_gives_the_verdicts_of_the_reference():
    page = (ROOT / "docs/replication.md").read_text("utf-8")
    shown = dict(re.findall(r"^\| (C\d+[a-z]?) \|.*\| (.*) \|$", page, re.MULTILINE))
    claims = pd.read_csv(ROOT / "results/reference/claims.csv", index_col="id")
    words = claims["verdict"] + claims["rests_on_departure"].map(
        {True: ", on a departure", False: ""}
    )
    assert shown.items() <= words.to_dict().items()
    assert set(claims.index[claims["part_of"].isna()]) <= set(shown)


def test_the_page_for_contributors_names_every_module_and_no_other():
    page = (ROOT / "CONTRIBUTING.md").read_text("utf-8")
    rows = dict(re.findall(r"^\| `([\w/]+)/` \| (.*) \|$", page, re.MULTILINE))
    named = {f"{folder}/{n}" for folder, row in rows.items() for n in re.findall(r"`(\w+)`", row)}
    package = ROOT / "src/missingdyn"
    modules = {str(path.relative_to(package))[:-3] for path in package.glob("*/**/*.py")}
    assert named <= modules
    assert all(module.endswith("__init__") for module in modules - named)
