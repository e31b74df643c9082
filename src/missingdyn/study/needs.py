"""Which grid points each figure, table and sweep needs."""

from dataclasses import replace
from itertools import product
from typing import Any

from missingdyn.equations.options import EquationOptions
from missingdyn.study.config import Config
from missingdyn.study.grids import TESTED, SweepGrid, axis_of, swept_value
from missingdyn.study.point import LISTED, Point, Run, changes_of, text_of
from missingdyn.study.simulators import parameters_of
from missingdyn.support.errors import InputError

PAPER_SYSTEMS = ("linear", "l96", "tbh")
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
        parts.append(at("tbh", "noiseless"))
        return {key: point for part in parts for key, point in part.items()}

    def summary_needs(self, system: str) -> dict[str, Point | Run]:
        settings = self.config.systems[system]
        points = {c: self.point(system, c, settings.eps) for c in settings.closures}
        return {"truth": Run(system, settings.eps), **points}

    def sweep_grid(self, system: str) -> SweepGrid:
        """The values along each axis of a system's sweep. An axis that is not listed has one."""
        settings = self.config.systems[system]
        if (sweep := settings.sweep) is None:
            raise InputError(f"{system} has no sweep. Add one to the config.")
        base = self.point(system, sweep.closure)
        parameters = self.parameters(system)
        axes: dict[str, list[Any]] = {
            "eps": sweep.eps or [settings.eps],
            "tau": sweep.tau or [base.tau],
            "m": sweep.m or [base.m],
            "n": sweep.n or [0 if sweep.m else base.n],
        }
        for name, values in sweep.other_axes.items():
            axes[name] = [swept_value(name, value, parameters) for value in values]
        for name, values in sweep.tested_at.items():
            if name != "eps" and name not in parameters:
                raise InputError(f"tested_at.{name} is no parameter of the model. Remove it.")
            fitted_at = [
                each for each in axes.get(name, [parameters.get(name)]) if each is not None
            ]
            axes[TESTED + name] = fitted_at + values
        axes = {name: axis_of(values) for name, values in axes.items()}
        return SweepGrid(system, sweep.closure, axes, parameters)

    def sweep_points(self, system: str) -> list[Point]:
        grid = self.sweep_grid(system)
        return [grid.point_at(place) for place in grid.places()]

    def parameters(self, system: str) -> dict[str, float | None]:
        """All that its model takes besides eps. One that the config does not give is None."""
        settings = self.config.systems[system]
        names = parameters_of(settings.model) if settings.model else []
        return {name: settings.parameters.get(name) for name in names if name != "eps"}

    def transfer_needs(self) -> dict[str, Point | Run]:
        """Keyed "parameter/value/closure". A closure that is told one value skips the others."""
        if (transfer := self.config.transfer) is None:
            return {}
        if transfer.system not in self.config.systems:
            raise InputError(f"transfer.system is {transfer.system}, which is no system. Add it.")
        system = self.config.systems[transfer.system]
        own_values = self.parameters(transfer.system) | {"eps": system.eps}
        yardstick = self.point(transfer.system, transfer.refitted, system.eps)
        needs: dict[str, Point | Run] = {}
        for name, values in transfer.tested_at.items():
            if own_values.get(name) is None:
                raise InputError(
                    f"transfer.tested_at.{name} needs a value in its system. Give one."
                )
            for value in axis_of([own_values[name], *values]):
                tested = () if value == own_values[name] else changes_of({name: value})
                run = yardstick.run.at(tested)
                folder = f"{name}/{text_of(value)}"
                needs[f"{folder}/truth"] = run
                needs[f"{folder}/refitted"] = replace(yardstick, eps=run.eps, changes=run.changes)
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

    def every_point(self) -> list[Point]:
        needs = [self.needs("claims"), self.needs("fig7_comparison"), self.transfer_needs()]
        needs += [self.summary_needs(system) for system in self.added_systems]
        points = [point for each in needs for point in each.values() if isinstance(point, Point)]
        return points + [p for system in self.swept_systems for p in self.sweep_points(system)]
