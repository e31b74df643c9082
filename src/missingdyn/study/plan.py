"""From the config to jobs: the grid points that each target needs, and the settings of each job.

A job reruns only if its own settings have changed.
"""

import json
from collections.abc import Mapping
from dataclasses import asdict, replace
from glob import glob
from itertools import product
from math import remainder
from pathlib import Path
from typing import Any

from missingdyn._util.errors import InputError
from missingdyn._util.validation import declared
from missingdyn.options import EquationOptions, Settings
from missingdyn.study.check_config import blame, checked_system
from missingdyn.study.config import Config, Sweep, SystemSection
from missingdyn.study.grid import (
    LISTED,
    OWN,
    RANK_LEAD,
    TESTED,
    TRAIN,
    Point,
    SweepGrid,
    TruthRun,
    axis_of,
    changes_of,
    coordinates_of,
    option_value,
    swept_value,
    text_of,
)
from missingdyn.study.systems import is_file, parameters_of, simulator
from missingdyn.study.tracking import content_of, modules_beside

PAPER_SYSTEMS = ("linear", "l96", "tbh")
_IN_LEGENDS = ("m", "n", "first_lag", "basis", "degree", "neighbours", "noise", "stepper")
_LINEAR = ("averaging", "markov", "memory")
_L96 = ("wilks", "markov", "memory")
FIGURES = (
    "fig1_linear",
    "fig2_l96_small_eps",
    "fig3_l96_statistics",
    "fig4_l96_forecast",
    "fig5_l96_ranks",
    "fig6_tbh",
)


class Needs:
    """The places on the grid that a config asks for."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self._checked: dict[str, SystemSection] = {}

    def system(self, name: str) -> SystemSection:
        if name not in self.config.systems:
            raise InputError(f"systems.{name} is needed. Add it to the config.")
        if name not in self._checked:
            self._checked[name] = checked_system(name, self.config.systems[name])
        return self._checked[name]

    def point(self, system: str, closure: str, eps: float | None = None) -> Point:
        """A closure at its own tau, m and n."""
        settings = self.system(system)
        if closure not in settings.closures:
            raise InputError(f"{system}.closures.{closure} is needed. Add it to the config.")
        own = settings.closures[closure]
        m, n = (LISTED if isinstance(lags, list) else lags for lags in (own.m, own.n))
        return Point(system, eps, own.tau or settings.dt, m, n, closure)

    def needs(self, name: str) -> dict[str, Point | TruthRun]:
        """The diagnostics that a figure or a table draws on, keyed "regime/closure"."""
        paper = self.config.paper
        regimes = {
            "linear_small": ("linear", paper.linear_small_eps),
            "linear_large": ("linear", paper.linear_large_eps),
            "l96_small": ("l96", paper.l96_small_eps),
            "l96_large": ("l96", paper.l96_large_eps),
            "tbh": ("tbh", None),
        }

        def at(regime: str, *closures: str) -> dict[str, Point | TruthRun]:
            system, eps = regimes[regime]
            points = {f"{regime}/{c}": self.point(system, c, eps) for c in closures}
            return {f"{regime}/truth": TruthRun(system, eps), **points}

        if name == "fig1_linear":
            pathwise = product(sorted(set(paper.pathwise_eps)), _LINEAR)
            points = {f"pathwise/{c}/{eps}": self.point("linear", c, eps) for eps, c in pathwise}
            return at("linear_small", *_LINEAR) | at("linear_large", *_LINEAR) | points
        if name == "fig2_l96_small_eps":
            return at("l96_small", "wilks", "markov")
        if name in ("fig5_l96_ranks", "fig7_comparison"):
            self._check_rank_lead("perturbed")
        if name in FIGURES[2:5]:
            return at("l96_large", *_L96)
        if name == "fig6_tbh":
            return at("tbh", "coarse", "interpolated", "memory", "short")
        if name == "fig7_comparison":
            self._check_rank_lead("ensemble")
            needs = at("l96_large", *_L96, "ar1", "narma", "richer", "auto")
            if "recurrent" in self.system("l96").closures:
                needs |= at("l96_large", "recurrent")
            needs |= at("tbh", "memory", "auto")
            return needs | at("l96_small", "markov", "auto") | at("linear_large", "memory", "auto")
        if name == "memory_convergence":
            longest = self.point("linear", "memory", paper.linear_large_eps)
            markov = self.point("linear", "markov", paper.linear_large_eps)
            each = sorted(set(paper.convergence_m))
            return {f"convergence/{m}": replace(longest, m=m) if m else markov for m in each}
        parts = [self.needs(figure) for figure in (*FIGURES, "memory_convergence")]
        parts.append(at("l96_large", "neighbours", "history"))
        parts.append(at("tbh", "noiseless"))
        return {key: point for part in parts for key, point in part.items()}

    def _check_rank_lead(self, experiment: str) -> None:
        forecast = self.system("l96").forecasts.get(experiment)
        with blame(f"systems.l96.forecasts.{experiment}"):
            if forecast is None or forecast.members < 2 or forecast.lead < RANK_LEAD:
                raise InputError(f"The ranks need an ensemble that reaches lead {RANK_LEAD:g}.")
            if abs(remainder(RANK_LEAD, forecast.every)) > 1e-9:
                raise InputError(f"The ranks need lead {RANK_LEAD:g} to be saved. Change every.")

    def summary_needs(self, system: str) -> dict[str, Point | TruthRun]:
        settings = self.system(system)
        points = {c: self.point(system, c, settings.eps) for c in settings.closures}
        return {"truth": TruthRun(system, settings.eps), **points}

    def sweep_grid(self, system: str) -> SweepGrid:
        """The values along each axis of a system's sweep. An axis that is not listed has one."""
        settings = self.system(system)
        if (sweep := settings.sweep) is None:
            raise InputError(f"{system} has no sweep. Add one to the config.")
        with blame(f"systems.{system}.sweep"):
            closures = {name: self.point(system, name) for name in sweep.closures}
            axes = self._axes(system, sweep, list(closures.values()))
        parameters = self.parameters(system)
        of_runs = parameters | {TRAIN: settings.train if settings.model else None}
        usual = {}
        for name in closures:
            closure = settings.closures[name]
            values = closure.model_dump(exclude=set(closure.choose)) | of_runs
            usual[name] = {key: text_of(value) for key, value in values.items()}
        return SweepGrid(closures, axes, parameters, usual)

    def _axes(self, system: str, sweep: Sweep, closures: list[Point]) -> dict[str, list[Any]]:
        def shared(name: str) -> list[Any]:
            values = list({getattr(closure, name) for closure in closures})
            return values if len(values) == 1 else [OWN]

        parameters = self.parameters(system)
        axes: dict[str, list[Any]] = {
            "eps": sweep.eps or [self.system(system).eps],
            "tau": sweep.tau or shared("tau"),
            "m": sweep.m or shared("m"),
            "n": sweep.n or ([0] if sweep.m else shared("n")),
        }
        if axes["tau"] == [OWN]:
            raise InputError(
                "Its closures differ in tau. Give the values at which to compare them."
            )
        if isinstance(sweep.closure, list):
            axes["closure"] = sweep.closures
        for name, values in sweep.other_axes.items():
            axes[name] = [swept_value(name, value, parameters) for value in values]
        for name, values in sweep.tested_at.items():
            if name != "eps" and name not in parameters:
                raise InputError(f"tested_at.{name} is no parameter of the model. Remove it.")
            # A parameter may be called m, n or tau, and those axes are the closure's.
            is_swept = name == "eps" or name in sweep.other_axes
            fitted_at = axes[name] if is_swept else [parameters[name]]
            axes[TESTED + name] = [each for each in fitted_at if each is not None] + values
        for name in (*sweep.other_axes, *sweep.tested_at):
            if name in parameters and (name == TRAIN or name.startswith(TESTED)):
                raise InputError(f"A parameter named {name} cannot be varied. Rename it.")
        return {name: axis_of(values) for name, values in axes.items()}

    def sweep_points(self, system: str) -> list[Point]:
        grid = self.sweep_grid(system)
        return [grid.point_at(place) for place in grid.places()]

    def parameters(self, system: str) -> dict[str, float | None]:
        """All that its model takes besides eps. One that the config does not give is None."""
        settings = self.system(system)
        names = parameters_of(settings.model) if settings.model else []
        return {name: settings.parameters.get(name) for name in names if name != "eps"}

    def transfer_needs(self) -> dict[str, Point | TruthRun]:
        """Keyed "parameter/value/closure". One conditioned on a parameter skips the others."""
        if (transfer := self.config.transfer) is None:
            return {}
        if transfer.system not in self.config.systems:
            raise InputError(f"transfer.system is {transfer.system}, which is no system. Add it.")
        system = self.system(transfer.system)
        own_values = self.parameters(transfer.system) | {"eps": system.eps}
        reference = self.point(transfer.system, transfer.refitted, system.eps)
        needs: dict[str, Point | TruthRun] = {}
        for name, values in transfer.tested_at.items():
            if own_values.get(name) is None:
                raise InputError(
                    f"transfer.tested_at.{name} needs a value in its system. Give one."
                )
            for value in axis_of([own_values[name], *values]):
                tested = () if value == own_values[name] else changes_of({name: value})
                run = reference.run.at(tested)
                folder = f"{name}/{text_of(value)}"
                needs[f"{folder}/truth"] = run
                needs[f"{folder}/refitted"] = replace(reference, eps=run.eps, changes=run.changes)
                for key, closure in system.closures.items():
                    if not closure.fitted_to or name in closure.fitted_to:
                        point = self.point(transfer.system, key, system.eps)
                        needs[f"{folder}/{key}"] = replace(point, tested=tested)
        return needs

    @property
    def swept_systems(self) -> list[str]:
        available = [name for name, system in self.config.systems.items() if system.sweep]
        for name in set(self.config.swept or ()) - set(available):
            raise InputError(f"swept names {name}, which has no sweep. Add one, or remove it.")
        return self.config.swept or available

    @property
    def added_systems(self) -> list[str]:
        """Those that go through the five stages."""
        others = [*PAPER_SYSTEMS, *self.systems_to_complete]
        if self.config.transfer:
            others.append(self.config.transfer.system)
        return [name for name in self.config.systems if name not in others]

    @property
    def systems_to_complete(self) -> list[str]:
        """Those whose equations have something open, and so are fitted through the solver."""
        sources = {name: each.data for name, each in self.config.systems.items() if each.data}
        return [n for n, data in sources.items() if EquationOptions.among(data.model_dump()).given]


class Plan(Needs):
    """Each method named after a job gives its settings, as data that JSON can hold."""

    def training_runs(self, point: Point) -> list[TruthRun]:
        """One, unless the closure is fitted to several values."""
        fitted_to = self.system(point.system).closures[point.closure].fitted_to
        runs = []
        for values in product(*fitted_to.values()):
            own = dict(zip(fitted_to, values, strict=True))
            others = {k: v for k, v in own.items() if v != self.value_in(point.run, k)}
            runs.append(point.run.at(changes_of(others)))
        return runs

    def value_in(self, run: TruthRun, name: str) -> float | None:
        """Of eps, or of a parameter."""
        if name == "eps":
            return run.eps
        return self.system_job(run)["parameters"].get(name)

    def equations_job(self, system: str) -> dict[str, Any]:
        run = TruthRun(system, None)
        job = self.data_job(run, "train")
        return job | {"system": self.system_job(run), "seed": self.config.seed}

    def user_code(self, name: str) -> tuple[Path, ...]:
        """A system's simulator or its dynamics file, with the files that this reads."""
        system = self.system(name)
        file = system.data.dynamics if system.data else system.model
        if file and (system.data or is_file(file)):
            return modules_beside(file)
        return ()

    def user_data(self, run: TruthRun) -> list[Path]:
        data = self.system(run.system).data
        names = data.at(run.eps)["files"] if data else []
        return [Path(file) for name in names for file in sorted(glob(name)) or [name]]

    def system_job(self, run: TruthRun) -> dict[str, Any]:
        system = self.system(run.system)
        job = {"name": run.system, "eps": run.eps, "dt": system.dt}
        if code := self.user_code(run.system):
            job["content"] = content_of(*code)
        if system.data:
            return job | {"dynamics": system.data.dynamics}
        parameters = dict(system.parameters)
        for name, text in run.changes:
            if name != TRAIN:
                counts = isinstance(parameters.get(name), int) and text.lstrip("-").isdigit()
                parameters[name] = int(text) if counts else float(text)
        return job | {"model": system.model, "parameters": parameters}

    def length(self, run: TruthRun, role: str) -> float:
        """Of a simulated training or test record."""
        return float(dict(run.changes).get(role, getattr(self.system(run.system), role)))

    def data_job(self, run: TruthRun, role: str) -> dict[str, Any]:
        """The settings that decide one record: its `role` is train, test or climate."""
        system = self.system(run.system)
        job: dict[str, Any] = {"role": role}
        if role == "climate":
            job |= system.climate.model_dump(include={"length", "every"})
            job["replicates"] = system.climate.truth_replicates
        elif system.model or role in dict(run.changes):
            job["length"] = self.length(run, role)
        if system.data:
            content = content_of(*self.user_data(run))
            source = system.data.at(run.eps)
            if system.sweep and system.sweep.tested_at:  # each eps would find a trend of its own
                source["trend"] = False
            return job | {"source": source, "content": content, "dt": system.dt}
        return job | {
            "system": self.system_job(run),
            "seed": self.config.seed + run.repeat,
            "spinup": system.spinup,
        }

    def fit_job(self, point: Point) -> dict[str, Any]:
        closure = self.system(point.system).closures[point.closure]
        settings = closure.model_dump(include=set(declared(Settings)) - {"cores"})
        settings |= {name: option_value(name, text) for name, text in point.options}
        settings |= {
            name: lags for name, lags in (("m", point.m), ("n", point.n)) if lags != LISTED
        }
        job = self._job(point, self.training_runs(point)) | {"settings": settings}
        if choose := {k: v for k, v in closure.choose.items() if k not in dict(point.options)}:
            job |= {"choose": choose, "lead": self.system(point.system).score_lead}
        return job

    def is_tested_elsewhere(self, name: str) -> bool:
        """Whether one fit of this system may serve several points."""
        sweep = self.system(name).sweep
        transfer = self.config.transfer
        return bool((sweep and sweep.tested_at) or (transfer and transfer.system == name))

    def searches(self, point: Point) -> bool:
        job = self.fit_job(point)
        if job["settings"]["basis"] == "averaging":
            return False
        first = {name: values[0] for name, values in job.get("choose", {}).items()}
        return Settings(**job["settings"] | first).automatic

    def cores_for(self, point: Point) -> int:
        """One, unless a closure that searches asks for more. Other jobs keep the rest busy."""
        asked = self.system(point.system).closures[point.closure].cores
        if asked and self.searches(point):
            return int(asked)
        return 1

    def run_job(self, point: Point) -> dict[str, Any]:
        system = self.system(point.system)
        closure = system.closures[point.closure]
        forecasts = {
            name: forecast.model_dump() | {"starts": closure.starts or forecast.starts}
            for name, forecast in system.forecasts.items()
            if closure.forecasts is None or name in closure.forecasts
        }
        free = system.climate.model_dump(include={"length", "every", "spinup"})
        free["replicates"] = closure.replicates or system.climate.replicates
        job = self._job(point, [point.tested_run])
        job |= {"forecasts": forecasts, "free": free, "history": system.history}
        return job | {"coordinates": coordinates_of(point)}

    def diagnostics_job(self, place: Point | TruthRun) -> dict[str, Any]:
        job = self.system(place.system).climate.model_dump(include={"max_lag", "every"})
        job |= {"seed": self.config.seed + place.repeat, "coordinates": coordinates_of(place)}
        if isinstance(place, TruthRun):
            return job | {"data": self.data_job(place, "climate")}
        point = {key: value for key, value in asdict(place).items() if value is not None}
        for kind, prefix in (("changes", ""), ("options", ""), ("tested", TESTED)):
            point |= {prefix + name: text for name, text in point.pop(kind)}
        settings = self.fit_job(place)["settings"]
        point["options"] = json.dumps({name: settings[name] for name in _IN_LEGENDS})
        forecasts = list(self.run_job(place)["forecasts"])
        return job | {"identity": str(place), "point": point, "forecasts": forecasts}

    def exact_job(self, eps: float) -> dict[str, Any]:
        return {
            "system": self.system_job(TruthRun("linear", eps)),
            "tau": self.point("linear", "memory").tau,
            "max_lag": self.system("linear").climate.max_lag,
            "m": sorted(set(self.config.paper.convergence_m)),
        }

    def stated_job(self) -> dict[str, Any]:
        paper = self.config.paper
        return {
            "system": self.system_job(TruthRun("l96", paper.l96_small_eps)),
            "length": self.system("l96").train,
            "seed": self.config.seed,
            "step": paper.stated_step,
            "runs": paper.stated_runs,
        }

    def claims_job(self) -> dict[str, Any]:
        systems = {name: self.system(name) for name in PAPER_SYSTEMS}
        runs = {name: system.train / system.climate.length for name, system in systems.items()}
        experiments = systems["l96"].forecasts.items()
        sizes = {name: each.perturbation for name, each in experiments if each.perturbation}
        criteria = self.config.criteria.model_dump()
        job = {"criteria": criteria, "replicates_per_run": runs, "perturbations": sizes}
        return job | {"paper": self.paper_settings()}

    def paper_settings(self) -> dict[str, Any]:
        """All that the verdicts depend on but the seed, as a config file would have it."""
        points = [place for place in self.needs("claims").values() if isinstance(place, Point)]
        systems = {}
        for name in PAPER_SYSTEMS:
            used = {point.closure for point in points if point.system == name}
            others = set(self.system(name).closures) - used
            unused: Any = {"sweep": True, "eps": True, "closures": others}
            systems[name] = self.system(name).model_dump(exclude=unused, exclude_unset=True)
        rest = self.config.model_dump(include={"paper", "criteria"}, exclude_none=True)
        return {"systems": systems, **rest}

    def transfer_job(self) -> dict[str, Any]:
        transfer = self.config.transfer
        assert transfer is not None
        system = self.system(transfer.system)
        own = TruthRun(transfer.system, system.eps)
        fitted_to = {
            f"{name}/{key}": closure.fitted_to.get(name, [self.value_in(own, name)])
            for name in transfer.tested_at
            for key, closure in system.closures.items()
        }
        return {
            "model": system.model,
            "reference": transfer.refitted,
            "score_lead": system.score_lead,
            "fitted_to": fitted_to,
            "conditioned": [key for key, closure in system.closures.items() if closure.fitted_to],
        }

    def sweep_job(self, system: str) -> dict[str, Any]:
        settings = self.system(system)
        grid = self.sweep_grid(system)
        held = settings.parameters | ({"train": settings.train} if settings.model else {})
        unused: Any = {"sweep": True, "closures": set(settings.closures) - set(grid.closures)}
        return {
            "system": system,
            "closures": list(grid.closures),
            "axes": grid.axes,
            "score_lead": settings.score_lead,
            "held": held,
            "settings": settings.model_dump(exclude=unused, exclude_unset=True),
        }

    def archived(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Only those behind the figures and the comparison: a user's systems are private."""
        places = [*self.needs("claims").values(), *self.needs("fig7_comparison").values()]
        used = {(place.system, place.closure) for place in places if isinstance(place, Point)}
        systems = {}
        for system in PAPER_SYSTEMS:
            own = settings["systems"][system]
            closures = own["closures"].items()
            kept = {name: each for name, each in closures if not each or (system, name) in used}
            systems[system] = own | {"closures": kept, "sweep": None}
        return {key: settings[key] for key in ("seed", "paper", "criteria")} | {"systems": systems}

    def ocean_job(self) -> dict[str, Any]:
        own = self.config.turbulence
        return own.model_dump(include={"fine", "kept", "years"}) | {"spinup": own.spinup_years}

    def ocean_fit_job(self, closure: str) -> dict[str, Any]:
        own = self.config.turbulence
        if closure == "learnt":
            return {"settings": own.closure.model_dump(exclude={"cores"})}
        offered = {"smagorinsky": [own.smagorinsky], "backscatter": [own.backscatter, own.returned]}
        return {"constants": offered.get(closure, [[0.0]]), "tuning_years": own.tuning_years}

    def width(self, run: Point | TruthRun) -> tuple[int, int]:
        """How many values of x and of y a sample holds; a guess for a user's data."""
        if self.system(run.system).data:
            return 20, 20
        layout = simulator(self.system_job(run.run if isinstance(run, Point) else run)).layout
        return layout.nx * layout.sites, layout.ny * layout.sites

    def run_sizes(self, point: Point) -> dict[str, int]:
        """How many numbers each of a point's runs saves."""
        job = self.run_job(point)
        free = job["free"]
        values = self.width(point)[0]
        sizes = {"climate": free["replicates"] * free["length"] / free["every"]}
        for name, forecast in job["forecasts"].items():
            paths = forecast["members"] + 1  # the truth is saved beside the members
            leads = forecast["lead"] / forecast["every"] + 1  # lead 0 is saved too
            sizes[name] = forecast["starts"] * paths * leads
        return {name: round(size * values) for name, size in sizes.items()}

    def _job(self, point: Point, runs: list[TruthRun]) -> dict[str, Any]:
        """What fitting to some runs, and running on one, have in common."""
        job = {"system": self.system_job(runs[0]), "tau": point.tau, "identity": str(point)}
        if names := self.system(point.system).closures[point.closure].fitted_to:
            job["conditioned"] = {
                name: [self.value_in(run, name) for run in runs] for name in names
            }
        return job | {"seed": self.config.seed + point.repeat}
