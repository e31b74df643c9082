"""The settings that each job depends on. A job reruns only if its own have changed."""

from dataclasses import asdict
from glob import glob
from itertools import product
from typing import Any

from missingdyn.learning.settings import Settings
from missingdyn.study.grids import TESTED, option_value
from missingdyn.study.needs import PAPER_SYSTEMS, Needs
from missingdyn.study.point import LISTED, TRAIN, Point, Run, changes_of
from missingdyn.study.simulators import is_file, simulator
from missingdyn.study.sources import content_of, modules_beside
from missingdyn.support.options import declared


class Plan(Needs):
    """Each method named after a job gives its settings, as data that JSON can hold."""

    def training_runs(self, point: Point) -> list[Run]:
        """One, unless the closure is fitted to several values."""
        fitted_to = self.config.systems[point.system].closures[point.closure].fitted_to
        runs = []
        for values in product(*fitted_to.values()):
            own = dict(zip(fitted_to, values, strict=True))
            others = {k: v for k, v in own.items() if v != self.value_in(point.run, k)}
            runs.append(point.run.at(changes_of(others)))
        return runs

    def value_in(self, run: Run, name: str) -> float | None:
        """Of eps, or of a parameter."""
        if name == "eps":
            return run.eps
        return self.system_job(run)["parameters"].get(name)

    def equations_job(self, system: str) -> dict[str, Any]:
        run = Run(system, None)
        job = self.data_job(run, "train")
        return job | {"system": self.system_job(run), "seed": self.config.seed}

    def system_job(self, run: Run) -> dict[str, Any]:
        system = self.config.systems[run.system]
        job = {"name": run.system, "eps": run.eps, "dt": system.dt}
        if system.data:
            file = system.data.dynamics
            return job | {"dynamics": file, "content": file and content_of(*modules_beside(file))}
        parameters = dict(system.parameters)
        for name, text in run.changes:
            if name != TRAIN:
                counts = isinstance(parameters.get(name), int) and text.lstrip("-").isdigit()
                parameters[name] = int(text) if counts else float(text)
        if is_file(system.model):
            job["content"] = content_of(*modules_beside(system.model))
        return job | {"model": system.model, "parameters": parameters}

    def length(self, run: Run, role: str) -> float:
        """Of a simulated training or test record."""
        return float(dict(run.changes).get(role, getattr(self.config.systems[run.system], role)))

    def data_job(self, run: Run, role: str) -> dict[str, Any]:
        """The settings that decide one record: its `role` is train, test or climate."""
        system = self.config.systems[run.system]
        job: dict[str, Any] = {"role": role}
        if role == "climate":
            job |= system.climate.model_dump(include={"length", "every"})
            job["replicates"] = system.climate.truth_replicates
        elif system.model or role in dict(run.changes):
            job["length"] = self.length(run, role)
        if system.data:
            source = system.data.at(run.eps)
            files = [file for name in source["files"] for file in sorted(glob(name)) or [name]]
            return job | {"source": source, "content": content_of(*files), "dt": system.dt}
        return job | {
            "system": self.system_job(run),
            "seed": self.config.seed + run.repeat,
            "spinup": system.spinup,
        }

    def fit_job(self, point: Point) -> dict[str, Any]:
        closure = self.config.systems[point.system].closures[point.closure]
        settings = closure.model_dump(include=set(declared(Settings)) - {"cores"})
        settings |= {name: option_value(name, text) for name, text in point.options}
        settings |= {
            name: lags for name, lags in (("m", point.m), ("n", point.n)) if lags != LISTED
        }
        job = self._job(point, self.training_runs(point)) | {"settings": settings}
        if choose := {k: v for k, v in closure.choose.items() if k not in dict(point.options)}:
            job |= {"choose": choose, "lead": self.config.systems[point.system].score_lead}
        return job

    def searches(self, point: Point) -> bool:
        job = self.fit_job(point)
        if job["settings"]["basis"] == "averaging":
            return False
        first = {name: values[0] for name, values in job.get("choose", {}).items()}
        return Settings(**job["settings"] | first).automatic

    def cores_for(self, point: Point) -> int:
        """One, unless a closure that searches asks for more. Other jobs keep the rest busy."""
        asked = self.config.systems[point.system].closures[point.closure].cores
        if asked and self.searches(point):
            return int(asked)
        return 1

    def run_job(self, point: Point) -> dict[str, Any]:
        system = self.config.systems[point.system]
        closure = system.closures[point.closure]
        forecasts = {
            name: forecast.model_dump() | {"starts": closure.starts or forecast.starts}
            for name, forecast in system.forecasts.items()
            if closure.forecasts is None or name in closure.forecasts
        }
        free = system.climate.model_dump(include={"length", "every", "spinup"})
        free["replicates"] = closure.replicates or system.climate.replicates
        job = self._job(point, [point.tested_run])
        return job | {"forecasts": forecasts, "free": free, "history": system.history}

    def diagnostics_job(self, place: Point | Run) -> dict[str, Any]:
        job = self.config.systems[place.system].climate.model_dump(include={"max_lag", "every"})
        job["seed"] = self.config.seed + place.repeat
        if isinstance(place, Run):
            return job | {"data": self.data_job(place, "climate")}
        point = {key: value for key, value in asdict(place).items() if value is not None}
        for kind, prefix in (("changes", ""), ("options", ""), ("tested", TESTED)):
            point |= {prefix + name: text for name, text in point.pop(kind)}
        forecasts = list(self.run_job(place)["forecasts"])
        return job | {"identity": str(place), "point": point, "forecasts": forecasts}

    def exact_job(self, eps: float) -> dict[str, Any]:
        return {
            "system": self.system_job(Run("linear", eps)),
            "tau": self.point("linear", "memory").tau,
            "max_lag": self.config.systems["linear"].climate.max_lag,
            "m": sorted(set(self.config.paper.convergence_m)),
        }

    def stated_job(self) -> dict[str, Any]:
        paper = self.config.paper
        return {
            "system": self.system_job(Run("l96", paper.l96_small_eps)),
            "length": self.config.systems["l96"].train,
            "seed": self.config.seed,
            "step": paper.stated_step,
            "runs": paper.stated_runs,
        }

    def claims_job(self) -> dict[str, Any]:
        systems = {name: self.config.systems[name] for name in PAPER_SYSTEMS}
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
            others = set(self.config.systems[name].closures) - used
            unused: Any = {"sweep": True, "eps": True, "closures": others}
            systems[name] = self.config.systems[name].model_dump(exclude=unused, exclude_unset=True)
        rest = self.config.model_dump(include={"paper", "criteria"}, exclude_none=True)
        return {"systems": systems, **rest}

    def transfer_job(self) -> dict[str, Any]:
        transfer = self.config.transfer
        assert transfer is not None
        system = self.config.systems[transfer.system]
        own = Run(transfer.system, system.eps)
        fitted_to = {
            f"{name}/{key}": closure.fitted_to.get(name, [self.value_in(own, name)])
            for name in transfer.tested_at
            for key, closure in system.closures.items()
        }
        return {
            "yardstick": transfer.refitted,
            "score_lead": system.score_lead,
            "fitted_to": fitted_to,
            "told": [key for key, closure in system.closures.items() if closure.fitted_to],
        }

    def sweep_job(self, system: str) -> dict[str, Any]:
        settings = self.config.systems[system]
        grid = self.sweep_grid(system)
        held = settings.parameters | ({"train": settings.train} if settings.model else {})
        unused: Any = {"sweep": True, "closures": set(settings.closures) - {grid.closure}}
        return {
            "grid": grid.as_job(),
            "score_lead": settings.score_lead,
            "held": held,
            "settings": settings.model_dump(exclude=unused, exclude_unset=True),
        }

    def ocean_job(self, stage: str, grid: int, closure: str | None) -> dict[str, Any]:
        own = self.config.turbulence
        job = {"stage": stage, "seed": self.config.seed}
        if stage == "generate":
            return (
                job
                | own.model_dump(include={"fine", "kept", "years"})
                | {"spinup": own.spinup_years}
            )
        if stage == "diagnose":
            return job | {
                "grid": grid,
                "closures": ["none", "smagorinsky", "backscatter", "learnt"],
            }
        job |= {"grid": grid, "closure": closure}
        if stage == "run":
            return job | {"years": own.run_years}
        if closure == "learnt":
            return job | {"settings": own.model_dump(exclude={"closure": {"cores"}})["closure"]}
        constants = {
            "smagorinsky": [own.smagorinsky],
            "backscatter": [own.backscatter, own.returned],
        }
        return job | {
            "constants": constants.get(str(closure), [[0.0]]),
            "tuning_years": own.tuning_years,
        }

    def width(self, run: Point | Run) -> tuple[int, int]:
        """How many values of x and of y a sample holds; a guess for a user's data."""
        if self.config.systems[run.system].data:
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

    def _job(self, point: Point, runs: list[Run]) -> dict[str, Any]:
        """What fitting to some runs, and running on one, have in common."""
        job = {"system": self.system_job(runs[0]), "tau": point.tau, "identity": str(point)}
        if names := self.config.systems[point.system].closures[point.closure].fitted_to:
            job["told"] = {name: [self.value_in(run, name) for run in runs] for name in names}
        return job | {"seed": self.config.seed + point.repeat}
