"""Which grid points each product needs, and the settings that each job at a point depends on."""

from dataclasses import asdict, replace
from glob import glob
from itertools import product
from typing import Any

from missingdyn.equations.options import EquationOptions
from missingdyn.learning.settings import Settings
from missingdyn.study.config import Config
from missingdyn.study.point import LISTED, Point, Run, simulator
from missingdyn.study.sources import content_of, modules_beside
from missingdyn.support.errors import InputError
from missingdyn.support.options import declared

_PAPER_SYSTEMS = ("linear", "l96", "tbh")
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


class Plan:
    def __init__(self, config: Config) -> None:
        self.config = config

    def point(self, system: str, closure: str, eps: float | None = None) -> Point:
        """A closure at its own tau, m and n."""
        settings = self.config.systems.get(system)
        if settings is None or closure not in settings.closures:
            raise InputError(f"{system}.closures.{closure} is needed. Add it to the config.")
        own = settings.closures[closure]
        m, n = (LISTED if isinstance(lags, list) else lags for lags in (own.m, own.n))
        return Point(system, eps, own.tau or settings.dt, m, n, closure)

    def needs(self, name: str) -> dict[str, Point | Run]:
        """The diagnostics that a figure or a table draws on, keyed "regime/closure"."""
        paper = self.config.paper
        regimes = {
            "linear_small": ("linear", paper.linear_small_eps),
            "linear_large": ("linear", paper.linear_large_eps),
            "l96_small": ("l96", paper.l96_small_eps),
            "l96_large": ("l96", paper.l96_large_eps),
            "tbh": ("tbh", None),
        }

        def at(regime: str, *closures: str) -> dict[str, Point | Run]:
            system, eps = regimes[regime]
            points = {f"{regime}/{c}": self.point(system, c, eps) for c in closures}
            return {f"{regime}/truth": Run(system, eps), **points}

        if name == "fig1_linear":
            pathwise = product(sorted(set(paper.pathwise_eps)), _LINEAR)
            points = {f"pathwise/{c}/{eps}": self.point("linear", c, eps) for eps, c in pathwise}
            return at("linear_small", *_LINEAR) | at("linear_large", *_LINEAR) | points
        if name == "fig2_l96_small_eps":
            return at("l96_small", "wilks", "markov")
        if name in FIGURES[2:5]:
            return at("l96_large", *_L96)
        if name == "fig6_tbh":
            return at("tbh", "coarse", "interpolated", "memory", "short")
        if name == "fig7_comparison":
            needs = at("l96_large", *_L96, "ar1", "narma", "richer", "auto")
            if "recurrent" in self.config.systems["l96"].closures:
                needs |= at("l96_large", "recurrent")
            needs |= at("tbh", "memory", "auto")
            return needs | at("l96_small", "markov", "auto") | at("linear_large", "memory", "auto")
        if name == "memory_convergence":
            longest = self.point("linear", "memory", paper.linear_large_eps)
            markov = self.point("linear", "markov", paper.linear_large_eps)
            each = sorted(set(paper.convergence_m))
            return {f"convergence/{m}": replace(longest, m=m) if m else markov for m in each}
        parts = [self.needs(figure) for figure in (*FIGURES, "memory_convergence")]
        parts.append(at("l96_large", "neighbours", "history", "memory_ranks", "wilks_ranks"))
        return {key: point for part in parts for key, point in part.items()}

    def summary_needs(self, system: str) -> dict[str, Point | Run]:
        settings = self.config.systems[system]
        points = {c: self.point(system, c, settings.eps) for c in settings.closures}
        return {"truth": Run(system, settings.eps), **points}

    def sweep_points(self, system: str) -> list[Point]:
        settings = self.config.systems[system]
        if (sweep := settings.sweep) is None:
            return []
        base = self.point(system, sweep.closure)
        axes: list[Any] = [sweep.eps or [settings.eps], sweep.tau or [base.tau], sweep.m, sweep.n]
        grid = product(*(sorted(set(axis)) for axis in axes))
        return [replace(base, eps=eps, tau=tau, m=m, n=n) for eps, tau, m, n in grid]

    @property
    def swept_systems(self) -> list[str]:
        available = [name for name, system in self.config.systems.items() if system.sweep]
        for name in set(self.config.swept or ()) - set(available):
            raise InputError(f"swept names {name}, which has no sweep. Add one, or remove it.")
        return self.config.swept or available

    @property
    def added_systems(self) -> list[str]:
        """Those that go through the five stages."""
        others = (*_PAPER_SYSTEMS, *self.systems_to_complete)
        return [name for name in self.config.systems if name not in others]

    @property
    def systems_to_complete(self) -> list[str]:
        """Those whose equations have something open, and so are fitted through the solver."""
        sources = {name: each.data for name, each in self.config.systems.items() if each.data}
        return [n for n, data in sources.items() if EquationOptions.among(data.model_dump()).given]

    def equations_job(self, system: str) -> dict[str, Any]:
        run = Run(system, None)
        job = self.data_job(run, "train")
        return job | {"system": self.system_job(run), "seed": self.config.seed}

    def every_point(self) -> list[Point]:
        needs = [self.needs("claims"), self.needs("fig7_comparison")]
        needs += [self.summary_needs(system) for system in self.added_systems]
        points = [point for each in needs for point in each.values() if isinstance(point, Point)]
        return points + [p for system in self.swept_systems for p in self.sweep_points(system)]

    def system_job(self, run: Point | Run) -> dict[str, Any]:
        system = self.config.systems[run.system]
        if system.data:
            file = system.data.dynamics
            known = {"dynamics": file, "content": file and content_of(*modules_beside(file))}
            return {"name": run.system, "eps": None, "dt": 1.0, **known}
        settings = system.model_dump(include={"model", "parameters", "dt"})
        return {"name": run.system, "eps": run.eps, **settings}

    def data_job(self, run: Run, role: str) -> dict[str, Any]:
        system = self.config.systems[run.system]
        job: dict[str, Any] = {"role": role}
        if role == "climate":
            job |= system.climate.model_dump(include={"length", "every"})
            job["replicates"] = system.climate.truth_replicates
        elif system.model:
            job["length"] = getattr(system, role)
        if system.data:
            content = content_of(
                *(file for name in system.data.files for file in sorted(glob(name)) or [name])
            )
            return job | {"source": system.data.model_dump(), "content": content}
        return job | {
            "system": self.system_job(run),
            "seed": self.config.seed + run.repeat,
            "spinup": system.spinup,
        }

    def fit_job(self, point: Point) -> dict[str, Any]:
        closure = self.config.systems[point.system].closures[point.closure]
        settings = closure.model_dump(include=set(declared(Settings)) - {"cores"})
        settings |= {
            name: lags for name, lags in (("m", point.m), ("n", point.n)) if lags != LISTED
        }
        job = self._job(point) | {"settings": settings}
        if closure.choose:
            job |= {"choose": closure.choose, "lead": self.config.systems[point.system].score_lead}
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
        return int(asked) if asked and self.searches(point) else 1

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
        return self._job(point) | {"forecasts": forecasts, "free": free, "history": system.history}

    def diagnostics_job(self, place: Point | Run) -> dict[str, Any]:
        job = self.config.systems[place.system].climate.model_dump(include={"max_lag", "every"})
        job["seed"] = self.config.seed + place.repeat
        if isinstance(place, Run):
            return job | {"data": self.data_job(place, "climate")}
        point = {key: value for key, value in asdict(place).items() if value is not None}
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
        systems = {name: self.config.systems[name] for name in _PAPER_SYSTEMS}
        runs = {name: system.train / system.climate.length for name, system in systems.items()}
        experiments = systems["l96"].forecasts.items()
        sizes = {name: each.perturbation for name, each in experiments if each.perturbation}
        criteria = self.config.criteria.model_dump()
        return {"criteria": criteria, "replicates_per_run": runs, "perturbations": sizes}

    def sweep_job(self, system: str) -> dict[str, Any]:
        settings = self.config.systems[system]
        points = self.sweep_points(system)
        axes = [
            list(dict.fromkeys(getattr(p, a) for p in points)) for a in ("eps", "tau", "m", "n")
        ]
        grid = {"system": system, "closure": points[0].closure, "axes": axes}
        return grid | {"score_lead": settings.score_lead, "seed": self.config.seed}

    def ocean_job(self, stage: str, grid: int, closure: str | None) -> dict[str, Any]:
        own, job = self.config.turbulence, {"stage": stage, "seed": self.config.seed}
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
        layout = simulator(self.system_job(run)).layout
        return layout.nx * layout.sites, layout.ny * layout.sites

    def run_sizes(self, point: Point) -> dict[str, int]:
        """How many numbers each of a point's runs saves."""
        job = self.run_job(point)
        free, values = job["free"], self.width(point)[0]
        sizes = {"climate": free["replicates"] * free["length"] / free["every"]}
        for name, forecast in job["forecasts"].items():
            paths = forecast["members"] + 1  # the truth is saved beside the members
            leads = forecast["lead"] / forecast["every"] + 1  # lead 0 is saved too
            sizes[name] = forecast["starts"] * paths * leads
        return {name: round(size * values) for name, size in sizes.items()}

    def _job(self, point: Point) -> dict[str, Any]:
        identity = {"identity": str(point), "seed": self.config.seed + point.repeat}
        return {"system": self.system_job(point), "tau": point.tau, **identity}
