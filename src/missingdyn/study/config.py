"""The schema of the study's settings. config/README.md says what each key means.

`python -m missingdyn.study.config` prints it as JSON, for editors. That form allows more: a file
may give only some keys, since files merge; null takes an entry out; and a number may be text.
"""

import json
from functools import partial
from math import prod
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictInt,
    StringConstraints,
    create_model,
    model_validator,
)

from missingdyn._util.errors import InputError
from missingdyn._util.validation import declared, from_config, number_in
from missingdyn.options import (
    EquationOptions,
    ObservationNoise,
    ReadOptions,
    RecordOptions,
    Settings,
)
from missingdyn.study.grid import text_of

# Limits, far above real use. config/README.md states them.
_MOST_RUNS = 1_000_000
_MOST_REPEATS = 200
_MOST_POINTS = 50_000
_LARGEST_OCEAN = 2048
_MOST_YEARS = 1000

_NUMBER_AS_TEXT = {"type": "string", "pattern": r"^[-+]?[0-9.][0-9.eE+/ -]*$"}


def _number(value: Any) -> Any:
    """YAML leaves `1e-3` and `1/128` as text, and Snakemake every nested value of `--config`."""
    if isinstance(value, bool):
        raise ValueError("must be a number")
    if not isinstance(value, str):
        return value
    try:
        return int(value) if value.lstrip("+-").isdecimal() else number_in(value)
    except ValueError:
        raise ValueError("must be a number, such as 0.5, 1e-3 or 1/128") from None


def _listed(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(value)
    return [value]


Number = Annotated[float, BeforeValidator(_number), Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
NotNegative = Annotated[Number, Field(ge=0)]
Whole = Annotated[int, BeforeValidator(_number)]
# A user's function gets a whole number as it was written, since it may count with it.
Parameter = Annotated[
    StrictInt | Number, Field(union_mode="left_to_right"), BeforeValidator(_number)
]
Count = Annotated[Whole, Field(ge=1, le=_MOST_RUNS)]
Several = Annotated[Whole, Field(ge=2, le=_MOST_RUNS)]
Size = Annotated[Whole, Field(ge=8, le=_LARGEST_OCEAN, multiple_of=2)]
Years = Annotated[Number, Field(gt=0, le=_MOST_YEARS)]
Name = Annotated[str, StringConstraints(pattern=r"^[A-Za-z][A-Za-z0-9_-]*$")]
Texts = Annotated[list[str], BeforeValidator(_listed)]
Paths = Annotated[Texts, Field(min_length=1)]
Positives = Annotated[list[Positive], BeforeValidator(_listed), Field(min_length=1)]
Wholes = Annotated[list[Whole], BeforeValidator(_listed), Field(min_length=1)]
Numbers = Annotated[list[Number], BeforeValidator(_listed), Field(min_length=1)]
Target = Literal[
    "figures",
    "claims",
    "comparison",
    "summaries",
    "sweep",
    "robustness",
    "turbulence",
    "transfer",
    "archive",
]


class Section(BaseModel):
    """A mapping in the config. A key that it does not declare is refused."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, coerce_numbers_to_str=True, validate_default=True
    )


def _keys_of(*groups: Any) -> Any:
    """A section with a key for each declared option. The groups themselves check the values."""
    keys: dict[str, Any] = {
        name: (
            Annotated[Any, BeforeValidator(partial(from_config, kind=option.kind))],
            Field(option.default, description=option.help),
        )
        for group in groups
        for name, option in declared(group).items()
    }
    return create_model("Options", __base__=Section, **keys)


class DataSection(_keys_of(ReadOptions, RecordOptions, EquationOptions)):  # type: ignore[misc]
    """A user's own data."""

    files: Annotated[dict[Positive, Paths] | Paths, Field(union_mode="left_to_right")]
    x: Annotated[Texts, Field(min_length=1)]
    y: Texts = []  # noqa: RUF012
    dynamics: str | None = None
    observation_noise: ObservationNoise | None = Field(None, description="for equations only")
    test_share: Annotated[Number, Field(gt=0, lt=1)] = 0.3

    def at(self, eps: float | None) -> dict[str, Any]:
        """Its keys, with the files of that eps if each has its own."""
        if not isinstance(self.files, dict):
            if eps is not None:
                raise InputError("Your data have no eps. Remove it, or give files for each eps.")
            return self.model_dump()
        files = {text_of(value): paths for value, paths in self.files.items()}
        if text_of(eps) not in files:
            raise InputError(f"data.files has no eps of {eps}. Choose from {', '.join(files)}.")
        return self.model_dump() | {"files": files[text_of(eps)]}


class Climate(Section):
    """The long runs, true and closed, whose statistics are compared."""

    truth_replicates: Several = 4
    replicates: Several = 16
    length: Positive = 2000
    every: Positive = 1
    max_lag: Positive = 24
    spinup: NotNegative = 100


class Forecast(Section):
    """One experiment: forecasts from many starts in the test record."""

    starts: Several = 500
    lead: Positive = 12
    every: Positive = 1
    members: Count = 1
    perturbation: NotNegative = 0
    shared_noise: bool = False
    noise: bool | None = None


class ClosureSection(_keys_of(Settings)):  # type: ignore[misc]
    """The options of `fit`, with a time step and the runs that this closure gets."""

    tau: Positive | None = None
    choose: dict[str, Annotated[list[Any], Field(min_length=1)]] = {}  # noqa: RUF012
    fitted_to: dict[str, Numbers] = {}  # noqa: RUF012
    forecasts: Texts | None = None
    starts: Several | None = None
    replicates: Several | None = None


class Sweep(Section):
    """Any other key is an axis too: a parameter, `train`, or an option of the closure."""

    model_config = ConfigDict(extra="allow")

    closure: str | Annotated[list[str], Field(min_length=1)] = "auto"
    eps: Positives | None = None
    tau: Positives | None = None
    m: Wholes | None = None
    n: Wholes | None = None
    tested_at: dict[str, Numbers] = {}

    @property
    def other_axes(self) -> dict[str, list[Any]]:
        return {name: _listed(values) for name, values in (self.model_extra or {}).items()}

    @property
    def closures(self) -> list[str]:
        return list(dict.fromkeys(_listed(self.closure)))

    @model_validator(mode="after")
    def _is_bounded(self) -> "Sweep":
        axes = [self.eps, self.tau, self.m, self.n, *self.other_axes.values()]
        axes += [self.closures, *self.tested_at.values()]
        points = prod(len(values) for values in axes if values)
        if points > _MOST_POINTS:
            raise ValueError(f"has {points:,} points; the limit is {_MOST_POINTS:,}")
        return self


class SystemSection(Section):
    """A model or a user's data, with its records, experiments and closures."""

    model: str | None = None
    data: DataSection | None = None
    parameters: dict[str, Parameter] = {}
    eps: Positive | None = None
    dt: Positive = 1
    spinup: NotNegative = 0
    train: Positive = 10000
    test: Positive = 5000
    history: NotNegative = 0
    score_lead: Positive = 6
    climate: Climate = Climate()
    forecasts: dict[Name, Forecast] = {"single": Forecast(), "ensemble": Forecast(members=9)}
    closures: dict[Name, ClosureSection] = {"auto": ClosureSection()}
    sweep: Sweep | None = None


class Transfer(Section):
    """A system whose closures are tested at other values, one parameter at a time."""

    system: str
    refitted: str
    tested_at: Annotated[dict[str, Numbers], Field(min_length=1)]


class Paper(Section):
    """The grid points of the paper's figures and claims."""

    linear_small_eps: Positive
    linear_large_eps: Positive
    pathwise_eps: Positives
    convergence_m: Wholes
    l96_small_eps: Positive
    l96_large_eps: Positive
    stated_step: Positive
    stated_runs: Count
    repeats: Annotated[Whole, Field(ge=2, le=_MOST_REPEATS)]


class Criteria(Section):
    """The thresholds of the verdicts. config.yaml gives the reason for each."""

    correlation: Positive
    pdf: Positive
    waves: Positive
    scatter: Positive
    pathwise_slope: Positive
    separated_eps: Positive
    vanishing: Positive
    clear_gain: Positive
    negligible: Positive
    comparable: Positive
    flat: Positive
    u_shaped: Positive
    blow_ups: Positive


class OceanClosure(_keys_of(Settings)):  # type: ignore[misc]
    """The options of `fit` for the ocean model."""

    aim: str = "climate"


class Turbulence(Section):
    """The ocean model's grids and run lengths, and the coefficients that its baselines try."""

    fine: Size = 256
    kept: Size = 64
    grids: Annotated[list[Size], BeforeValidator(_listed), Field(min_length=1)] = [48]
    spinup_years: Annotated[NotNegative, Field(le=_MOST_YEARS)] = 4
    years: Years = 5
    run_years: Years = 7.5
    tuning_years: Years = 3
    closure: OceanClosure = OceanClosure()
    smagorinsky: Positives = [0.01, 0.03, 0.1, 0.2]
    backscatter: Positives = [0.04, 0.084, 0.17]
    returned: Positives = [0.8, 1.0, 1.2, 1.5]

    @model_validator(mode="after")
    def _sizes_rise(self) -> "Turbulence":
        if not max(self.grids) <= self.kept <= self.fine:
            raise ValueError("needs grids that are at most kept, and kept at most fine")
        return self


def all_keys() -> set[str]:
    sections: list[Any] = [DataSection, ClosureSection, *Section.__subclasses__()]
    return {key for section in sections for key in section.model_fields}


class Config(Section):
    """All the settings of the study."""

    seed: Annotated[int, Field(ge=0)]
    targets: Annotated[list[Target], BeforeValidator(_listed)]
    swept: Texts | None = None
    systems: dict[Name, SystemSection]
    paper: Paper
    criteria: Criteria
    turbulence: Turbulence = Turbulence()
    transfer: Transfer | None = None


def json_schema() -> dict[str, Any]:
    schema = Config.model_json_schema()
    sections = {name: _section(section) for name, section in schema.pop("$defs").items()}
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return dialect | _section(schema) | {"$defs": sections}


def _section(section: dict[str, Any]) -> dict[str, Any]:
    keys = {name: _key(key) for name, key in section["properties"].items()}
    others = section["additionalProperties"]
    return {"type": "object", "properties": keys, "additionalProperties": others}


def _key(key: dict[str, Any]) -> dict[str, Any]:
    notes = {name: key[name] for name in ("description", "default") if key.get(name) is not None}
    if isinstance(notes.get("default"), dict):  # a whole section, which says its own defaults
        del notes["default"]
    return notes | _or_null(_forms(key))


def _or_null(forms: list[dict[str, Any]]) -> dict[str, Any]:
    if {} in forms:
        return {}
    return {"anyOf": [*forms, {"type": "null"}]}


def _forms(rule: dict[str, Any]) -> list[dict[str, Any]]:
    """Every way in which a value may be written. An empty one allows anything."""
    kind = rule.get("type")
    if "anyOf" in rule:
        return [form for each in rule["anyOf"] for form in _forms(each)]
    if kind in ("number", "integer"):
        return [{"type": kind}, _NUMBER_AS_TEXT]
    if kind == "array":  # one item may stand for a list of it
        items = _forms(rule.get("items", {}))
        return [{"type": "array", "items": {"anyOf": items}}, *items]
    if kind == "object":
        entries = [*rule.get("patternProperties", {}).values(), rule.get("additionalProperties")]
        entry = entries[0] if isinstance(entries[0], dict) else {}
        return [{"type": "object", "additionalProperties": _or_null(_forms(entry))}]
    if kind == "null":
        return []
    return [{name: rule[name] for name in ("$ref", "type", "enum") if name in rule}]


if __name__ == "__main__":
    print(json.dumps(json_schema(), indent=1))
