"""The paper's claims, each as a list of checks."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from missingdyn.arrays import Floats
from missingdyn.diagnostics.intervals import Estimate, estimate, resampled
from missingdyn.storage import described
from missingdyn.study.evidence import Evidence
from missingdyn.study.verdicts import Check

_LINEAR = ("averaging", "markov", "memory")
_L96 = ("wilks", "markov", "memory")
_TOLERANCES = {"acv": "correlation", "acf": "correlation", "ccf": "correlation", "pdf": "pdf"}
_WAVES = {"wave_amplitude": "wave amplitude", "wave_variance": "wave variance"}
_LEAD = 2.0  # of the paper's rank histograms
_LEADS = {"linear": 10.0, "l96": 5.0, "tbh": 3.0}  # RMSE is averaged up to these


def memory_errors(evidence: Evidence) -> xr.Dataset:
    """The linear closure's ACV error against m, with exact weights and with fitted ones."""
    exact = evidence.data["linear_large/exact"]["error"]
    fitted = [
        evidence.exact_error(f"convergence/{m}", "linear_large/exact") for m in exact["m"].values
    ]
    band = described(("bound", "m"), np.transpose(fitted), "error of the fitted closure")
    return xr.Dataset({"exact": exact, "fitted": band})


class Claims:
    """Each method named after a claim returns its checks; its docstring states the claim."""

    def __init__(self, evidence: Evidence, job: Mapping[str, Any]) -> None:
        self.evidence, self.criteria, self.runs = (
            evidence,
            job["criteria"],
            job["replicates_per_run"],
        )

    def all(self) -> dict[str, tuple[str, list[Check]]]:
        methods = {f"C{k}": getattr(self, f"c{k}") for k in range(1, 19)}
        return {name: (method.__doc__, method()) for name, method in methods.items()}

    def c1(self) -> list[Check]:
        """Linear model: every closure converges pathwise, with E_sup of order ε"""
        checks, data = [], self.evidence.data
        for name in _LINEAR:
            keys = [k for k in data if k.startswith(f"pathwise/{name}/")]
            keys = [k for k in keys if data[k].attrs["eps"] <= self.criteria["separated_eps"]]
            errors = [
                resampled(data[k]["pathwise.sup_error"].values, i) for i, k in enumerate(keys)
            ]
            x = np.log([data[k].attrs["eps"] for k in keys])
            slope = estimate((x - x.mean()) @ np.log(errors) / (len(x) * x.var()))
            what = f"{name}: slope of log E_sup against log ε"
            checks.append(
                Check(what, slope, ">=", self.criteria["pathwise_slope"], self._lost(*keys))
            )
        return checks

    def c2(self) -> list[Check]:
        """Linear model, small ε: every closure has the right ACV"""
        return self._matches("linear_small", _LINEAR, ["acv"])

    def c3(self) -> list[Check]:
        """Linear model, large ε: only the closure with memory has the right ACV"""
        return self._only("linear_large", _LINEAR[:2], ["acv"])

    def c4(self) -> list[Check]:
        """Linear model, large ε: memory gives a slightly better RMSE than both others"""
        return [self._rmse("linear_large", "memory", other, "<=", 1.0) for other in _LINEAR[:2]]

    def c5(self) -> list[Check]:
        """Linear model: the ACV error vanishes as m grows"""
        errors = memory_errors(self.evidence)
        m, exact = int(errors["m"][-1]), errors["exact"].values
        rise = max(np.diff(exact), default=0.0)
        fitted, limit = (
            Estimate(*errors["fitted"].values[:, -1]),
            self._limit("linear_large", "acv"),
        )
        return [
            Check(
                f"exact weights, m = {m}: ACV error",
                Estimate(*[exact[-1]] * 3),
                "<=",
                self.criteria["vanishing"],
            ),
            Check(
                "exact weights: largest change of the error as m grows",
                Estimate(*[rise] * 3),
                "<=",
                0.0,
            ),
            Check(
                f"fitted weights, m = {m}: ACV error",
                fitted,
                "<=",
                limit,
                self._lost(f"convergence/{m}"),
            ),
        ]

    def c6(self) -> list[Check]:
        """Lorenz-96, small ε: both closures reproduce the PDF and ACF"""
        return self._matches("l96_small", _L96[:2], ["pdf", "acf"])

    def c7(self) -> list[Check]:
        """Lorenz-96, small ε: the Hermite closure forecasts better than Wilks's"""
        return [self._rmse("l96_small", "markov", "wilks", "<=", 1.0)]

    def c8(self) -> list[Check]:
        """Lorenz-96, large ε: only the closure with memory reproduces the (X, B) scatter"""
        checks = []
        for run, where in (("fitted", "along the true path"), ("climate", "in a free run")):
            for name in _L96:
                key, praised = f"l96_large/{name}", name == "memory"
                error = self.evidence.scatter_error(key, run)
                what, relation = (
                    f"{name}: total variation of (X, B) {where}",
                    "<=" if praised else ">=",
                )
                checks.append(
                    Check(
                        what, error, relation, self.criteria["scatter"], praised * self._lost(key)
                    )
                )
        return checks

    def c9(self) -> list[Check]:
        """Lorenz-96, large ε: every closure reproduces the PDF"""
        return self._matches("l96_large", _L96, ["pdf"])

    def c10(self) -> list[Check]:
        """Lorenz-96, large ε: only the closure with memory reproduces the ACF, CCF and waves"""
        return self._only("l96_large", _L96[:2], ["acf", "ccf", *_WAVES])

    def c11(self) -> list[Check]:
        """Lorenz-96, large ε: the closure with memory has clearly better RMSE and ANCR"""
        gain, lead = self.criteria["clear_gain"], self.evidence.useful_lead
        checks = [self._rmse("l96_large", "memory", other, "<=", 1 - gain) for other in _L96[:2]]
        for other in _L96[:2]:
            ratio = estimate(lead("l96_large/memory") / lead(f"l96_large/{other}"))
            checks.append(
                Check(
                    f"memory / {other}: lead at ANCR 0.6",
                    ratio,
                    ">=",
                    1 + gain,
                    self._lost("l96_large/memory"),
                )
            )
        return checks

    def c12(self) -> list[Check]:
        """Lorenz-96, large ε: its rank histogram is close to flat, and the others' U-shaped"""

        def heights(name: str) -> Floats:
            ranks = self.evidence.draws(f"l96_large/{name}", "perturbed", "ranks", _LEAD)
            return ranks * ranks.shape[1]

        uneven = estimate(np.abs(heights("memory") - 1).max(axis=1))
        what = "memory: largest departure of a bin from flat"
        checks = [Check(what, uneven, "<=", self.criteria["flat"], self._lost("l96_large/memory"))]
        for name in _L96[:2]:
            ends = estimate(heights(name)[:, [0, -1]].min(axis=1))
            checks.append(
                Check(f"{name}: lower end bin over flat", ends, ">=", self.criteria["u_shaped"])
            )
        return checks

    def c13(self) -> list[Check]:
        """Lorenz-96, large ε: neighbours or longer history bring no meaningful gain"""
        least = 1 - self.criteria["negligible"]
        return [
            self._rmse("l96_large", n, "memory", ">=", least) for n in ("neighbours", "history")
        ]

    def c14(self) -> list[Check]:
        """Burgers-Hopf: long memory reproduces the PDFs and ACVs"""
        return self._matches("tbh", ("coarse", "memory"), ["pdf", "acv"])

    def c15(self) -> list[Check]:
        """Burgers-Hopf: equal nτ gives equal results, whatever τ"""
        checks = [
            Check(
                f"coarse against memory: {statistic.upper()} gap",
                self.evidence.climate_error("tbh/coarse", statistic, "tbh/memory"),
                "<=",
                self._limit("tbh", statistic),
                self._lost("tbh/coarse", "tbh/memory"),
            )
            for statistic in ("pdf", "acv")
        ]
        return [*checks, self._rmse_range(("coarse", "memory"), self.criteria["negligible"])]

    def c16(self) -> list[Check]:
        """Burgers-Hopf: short memory is less accurate"""
        short, checks = self.evidence.climate_error("tbh/short", "acv"), []
        for name in ("coarse", "memory"):
            long = self.evidence.climate_error(f"tbh/{name}", "acv")
            excess = Estimate(
                short.value - long.value, short.low - long.high, short.high - long.low
            )
            checks.append(
                Check(f"short less {name}: ACV error", excess, ">=", 0.0, self._lost(f"tbh/{name}"))
            )
        return checks

    def c17(self) -> list[Check]:
        """Burgers-Hopf: all three closures have comparable forecast skill"""
        return [self._rmse_range(("coarse", "memory", "short"), self.criteria["comparable"])]

    def c18(self) -> list[Check]:
        """The stated numerical set-ups run as written"""
        from scipy.special import betaincinv

        stated = self.evidence.data["stated"]
        blown, runs = int(stated["blew_up"].sum()), stated.sizes["run"]
        low = betaincinv(blown, runs - blown + 1, 0.025) if blown else 0.0  # Clopper-Pearson
        high = betaincinv(blown + 1, runs - blown, 0.975) if blown < runs else 1.0
        losses = stated["energy_loss"].values
        drift = estimate(np.abs(resampled(losses)) * len(losses))
        return [
            Check(
                "Lorenz-96, small ε: share of runs that blow up",
                Estimate(blown / runs, low, high),
                "<=",
                self.criteria["blow_ups"],
            ),
            Check(
                "Burgers-Hopf: share of the energy lost", drift, "<=", self.criteria["energy_drift"]
            ),
        ]

    def _lost(self, *keys: str) -> int:
        return sum(map(self.evidence.diverged, keys))

    def _limit(self, regime: str, statistic: str) -> float:
        floor = self.evidence.floor(f"{regime}/truth", statistic, self.runs[regime.split("_")[0]])
        return max(floor, self.criteria[_TOLERANCES.get(statistic, "waves")])

    def _matches(
        self, regime: str, names: Sequence[str], statistics: Sequence[str], relation: str = "<="
    ) -> list[Check]:
        return [
            Check(
                f"{name}: {_WAVES.get(statistic, statistic.upper())} error",
                self.evidence.climate_error(f"{regime}/{name}", statistic),
                relation,
                self._limit(regime, statistic),
                self._lost(f"{regime}/{name}") * (relation == "<="),
            )
            for name in names
            for statistic in statistics
        ]

    def _only(self, regime: str, others: Sequence[str], statistics: Sequence[str]) -> list[Check]:
        praised = self._matches(regime, ["memory"], statistics)
        return praised + self._matches(regime, others, statistics, ">=")

    def _rmse(self, regime: str, name: str, other: str, relation: str, threshold: float) -> Check:
        keys = f"{regime}/{name}", f"{regime}/{other}"
        ours, theirs = (self.evidence.mean_rmse(key, _LEADS[regime.split("_")[0]]) for key in keys)
        lost = self._lost(keys[relation == ">="])
        return Check(
            f"{name} / {other}: mean RMSE", estimate(ours / theirs), relation, threshold, lost
        )

    def _rmse_range(self, names: Sequence[str], share: float) -> Check:
        keys = [f"tbh/{name}" for name in names]
        errors = np.array([self.evidence.mean_rmse(key, _LEADS["tbh"]) for key in keys])
        ratio = estimate(errors.max(axis=0) / errors.min(axis=0))
        return Check(
            f"{', '.join(names)}: largest over least mean RMSE",
            ratio,
            "<=",
            1 + share,
            self._lost(*keys),
        )
