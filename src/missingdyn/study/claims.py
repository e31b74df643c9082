"""The paper's claims, each as a list of checks with intervals, and the verdicts that follow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from missingdyn._util.arrays import Floats
from missingdyn._util.netcdf import described
from missingdyn.scores.intervals import Estimate, estimate, serial_draws
from missingdyn.study.evidence import Evidence
from missingdyn.study.grid import RANK_LEAD

VERDICTS = ("reproduced", "partly reproduced", "not reproduced", "inconclusive")
REPRODUCED, PARTLY, NOT_REPRODUCED, INCONCLUSIVE = VERDICTS

OUR_OWN = "C18"  # a test of ours, which the paper does not claim
_LINEAR = ("averaging", "markov", "memory")
_L96 = ("wilks", "markov", "memory")
_TOLERANCES = {"acv": "correlation", "acf": "correlation", "ccf": "correlation", "pdf": "pdf"}
_WAVES = {"wave_amplitude": "wave amplitude", "wave_variance": "wave variance"}
_LEADS = {"linear": 10.0, "l96": 5.0, "tbh": 3.0}  # as far as the figures show the RMSE
_CLAIMS = 19
_SMALLER_STEP = "a smaller step; the stated one blows up"
_DOES = "the closure with memory does"
_OTHERS_DO_NOT = "the others do not"


@dataclass(frozen=True)
class Check:
    """The claim needs the statistic to be at most, or at least, the threshold."""

    statistic: str
    estimate: Estimate
    relation: str  # "<=" or ">="
    threshold: float
    diverged: int = 0  # members, of any closure that the claim praises here
    counted: bool = True  # otherwise it is shown beside the claim, and the verdict ignores it
    part: str = ""  # the statement that it tests, if its claim makes several

    @property
    def margins(self) -> tuple[float, float]:
        """How far each end of the interval is on the claim's side; the worse end first."""
        _, low, high = self.estimate
        if self.relation == "<=":
            return self.threshold - high, self.threshold - low
        return low - self.threshold, high - self.threshold

    @property
    def outcome(self) -> str:
        worse, better = self.margins
        if self.diverged or better < 0:
            return "fails"
        return "holds" if worse >= 0 else "undecided"

    @property
    def criterion(self) -> str:
        lost = f" ({self.diverged} members diverged)" if self.diverged else ""
        return f"{'at most' if self.relation == '<=' else 'at least'} {self.threshold:.3g}{lost}"


def verdict(checks: Sequence[Check]) -> str:
    outcomes = {check.outcome for check in checks if check.counted}
    if "fails" in outcomes:
        return PARTLY if "holds" in outcomes else NOT_REPRODUCED
    if "undecided" in outcomes:
        return INCONCLUSIVE
    return REPRODUCED


def deciding(checks: Sequence[Check]) -> Check:
    """The check that goes worst for the claim."""
    order = ("fails", "undecided", "holds")
    counted = (check for check in checks if check.counted)
    return min(counted, key=lambda c: (order.index(c.outcome), c.margins[0] / (c.threshold or 1)))


@dataclass(frozen=True)
class Claim:
    """`departure` says how we ran what cannot run as stated, and `remark` what a variant gives."""

    text: str
    checks: list[Check]
    departure: str = ""
    remark: str = ""

    @property
    def verdict(self) -> str:
        return verdict(self.checks)

    @property
    def parts(self) -> dict[str, list[Check]]:
        statements = dict.fromkeys(check.part for check in self.checks if check.part)
        return {text: [c for c in self.checks if c.part == text] for text in statements}


def memory_errors(evidence: Evidence) -> xr.Dataset:
    """The linear closure's ACV error against m, with exact weights and with fitted ones."""
    exact = evidence.data["linear_large/exact"]["error"]
    fitted = [
        evidence.exact_error(f"convergence/{m}", "linear_large/exact") for m in exact["m"].values
    ]
    band = described(("bound", "m"), np.transpose(fitted), "error of the fitted closure")
    return xr.Dataset({"exact": exact, "fitted": band})


def _not_counted(checks: Sequence[Check]) -> list[Check]:
    return [replace(check, counted=False) for check in checks]


def _part(statement: str, checks: Sequence[Check]) -> list[Check]:
    return [replace(check, part=statement) for check in checks]


class Claims:
    """Each method named after a claim returns its checks; its docstring states the claim."""

    def __init__(self, evidence: Evidence, job: Mapping[str, Any]) -> None:
        self.evidence = evidence
        self.criteria = job["criteria"]
        self.runs = job["replicates_per_run"]
        self.perturbations = job["perturbations"]

    def all(self) -> dict[str, Claim]:
        methods = {f"C{k}": getattr(self, f"c{k}") for k in range(1, _CLAIMS + 1)}
        claims = {name: Claim(method.__doc__, method()) for name, method in methods.items()}
        if claims[OUR_OWN].verdict == NOT_REPRODUCED:
            for name in ("C6", "C7"):
                claims[name] = replace(claims[name], departure=_SMALLER_STEP)
        variants = {"C14": self._long_memory, "C15": self._like_fine_step}
        for name, checks in variants.items():
            remark = f"with y interpolated over the step: {verdict(checks('interpolated'))}"
            claims[name] = replace(claims[name], remark=remark)
        return claims

    def c1(self) -> list[Check]:
        """Linear model: every closure converges pathwise, with E_sup of order ε"""
        checks = []
        data = self.evidence.data
        for name in _LINEAR:
            keys = [k for k in data if k.startswith(f"pathwise/{name}/")]
            keys = [k for k in keys if data[k].attrs["eps"] <= self.criteria["separated_eps"]]
            errors = [
                serial_draws([data[key]["pathwise.sup_error"].values], True, stream)[0]
                for stream, key in enumerate(keys)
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
        m = int(errors["m"][-1])
        exact = errors["exact"].values
        rise = max(np.diff(exact), default=0.0)
        fitted = Estimate(*errors["fitted"].values[:, -1])
        limit = self._limit("linear_large", "acv")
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
                key = f"l96_large/{name}"
                limit = self.criteria["scatter"]
                error = self.evidence.scatter_error(key, run)
                what = f"{name}: total variation of (X, B) {where}"
                if name == "memory":
                    checks += _part(_DOES, [Check(what, error, "<=", limit, self._lost(key))])
                else:
                    checks += _part(_OTHERS_DO_NOT, [Check(what, error, ">=", limit)])
        return checks

    def c9(self) -> list[Check]:
        """Lorenz-96, large ε: every closure reproduces the PDF"""
        return self._matches("l96_large", _L96, ["pdf"])

    def c10(self) -> list[Check]:
        """Lorenz-96, large ε: only the closure with memory reproduces the ACF, CCF and waves"""
        return self._only("l96_large", _L96[:2], ["acf", "ccf", *_WAVES])

    def c11(self) -> list[Check]:
        """Lorenz-96, large ε: the closure with memory has clearly better RMSE and ANCR"""
        gain = self.criteria["clear_gain"]
        checks = [self._rmse("l96_large", "memory", other, "<=", 1 - gain) for other in _L96[:2]]
        for other in _L96[:2]:
            ratio = estimate(
                self.evidence.useful_lead_ratio("l96_large/memory", f"l96_large/{other}")
            )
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
        """Lorenz-96, large ε: with memory the ranks are close to flat, and the others U-shaped"""
        flat = [self._flat("memory", "perturbed", "memory")]
        u_shaped = [self._u_shaped(name, "perturbed", name) for name in _L96[:2]]
        checks = _part("close to flat with memory", flat) + _part("U-shaped without", u_shaped)
        for experiment, size in self.perturbations.items():
            files = (self.evidence.data[f"l96_large/{name}"] for name in ("memory", "wilks"))
            if experiment != "perturbed" and all(f"{experiment}.ranks" in each for each in files):
                others = (
                    self._flat("memory", experiment, f"memory, perturbed by {size:g}"),
                    self._u_shaped("wilks", experiment, f"wilks, perturbed by {size:g}"),
                )
                checks += _not_counted(others)
        return checks

    def c13(self) -> list[Check]:
        """Lorenz-96, large ε: neighbours or longer history bring no meaningful gain"""
        least = 1 - self.criteria["negligible"]
        parts = {"neighbours": "neighbours bring none", "history": "longer history brings none"}
        return [
            replace(self._rmse("l96_large", name, "memory", ">=", least), part=statement)
            for name, statement in parts.items()
        ]

    def c14(self) -> list[Check]:
        """Burgers-Hopf: long memory reproduces the PDFs and ACVs"""
        interpolated = self._matches("tbh", ["interpolated"], ["pdf", "acv"])
        return self._long_memory("coarse") + _not_counted(interpolated)

    def c15(self) -> list[Check]:
        """Burgers-Hopf: equal nτ gives comparable results, which suggests that τ does not matter"""
        return self._like_fine_step("coarse") + _not_counted(self._like_fine_step("interpolated"))

    def c16(self) -> list[Check]:
        """Burgers-Hopf: short memory is less accurate"""
        short = self.evidence.climate_error("tbh/short", "acv")
        checks = []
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
        return [self._rmse_range(("coarse", "memory", "short"))]

    def c18(self) -> list[Check]:
        """Our own test, not a claim of the paper: its Lorenz-96 step runs at small ε"""
        from scipy.special import betaincinv

        stated = self.evidence.data["stated"]
        blown = int(stated["blew_up"].sum())
        runs = stated.sizes["run"]
        low = betaincinv(blown, runs - blown + 1, 0.025) if blown else 0.0  # Clopper-Pearson
        if blown < runs:
            high = betaincinv(blown + 1, runs - blown, 0.975)
        else:
            high = 1.0
        what = "Lorenz-96, small ε: share of runs that blow up"
        share = blown / runs
        return [Check(what, Estimate(share, low, high), "<=", self.criteria["blow_ups"])]

    def c19(self) -> list[Check]:
        """Burgers-Hopf: POD alone does not recover the climate, and white noise restores it"""
        alone = self._matches("tbh", ["noiseless"], ["pdf", "acv"], ">=")
        with_noise = self._matches("tbh", ["memory"], ["pdf", "acv"])
        return _part("POD alone fails", alone) + _part("with noise it succeeds", with_noise)

    def _long_memory(self, at_coarse_step: str) -> list[Check]:
        return self._matches("tbh", (at_coarse_step, "memory"), ["pdf", "acv"])

    def _heights(self, name: str, experiment: str) -> Floats:
        """The bins of a rank histogram, as multiples of a flat one's."""
        ranks = self.evidence.draws([f"l96_large/{name}"], experiment, "ranks", RANK_LEAD)[0]
        return ranks * ranks.shape[1]

    def _flat(self, name: str, experiment: str, label: str) -> Check:
        uneven = estimate(np.abs(self._heights(name, experiment) - 1).max(axis=1))
        what = f"{label}: largest departure of a bin from flat"
        lost = self._lost(f"l96_large/{name}")
        return Check(what, uneven, "<=", self.criteria["flat"], lost)

    def _u_shaped(self, name: str, experiment: str, label: str) -> Check:
        ends = estimate(self._heights(name, experiment)[:, [0, -1]].min(axis=1))
        return Check(f"{label}: lower end bin over flat", ends, ">=", self.criteria["u_shaped"])

    def _like_fine_step(self, name: str) -> list[Check]:
        checks = [
            Check(
                f"{name} against memory: {statistic.upper()} gap",
                self.evidence.climate_error(f"tbh/{name}", statistic, "tbh/memory"),
                "<=",
                self._limit("tbh", statistic),
                self._lost(f"tbh/{name}", "tbh/memory"),
            )
            for statistic in ("pdf", "acv")
        ]
        # C17 judges the forecasts, so that one gap does not count twice.
        return checks + _not_counted([self._rmse_range((name, "memory"))])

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
                self._lost(f"{regime}/{name}") if relation == "<=" else 0,
            )
            for name in names
            for statistic in statistics
        ]

    def _only(self, regime: str, others: Sequence[str], statistics: Sequence[str]) -> list[Check]:
        praised = self._matches(regime, ["memory"], statistics)
        faulted = self._matches(regime, others, statistics, ">=")
        return _part(_DOES, praised) + _part(_OTHERS_DO_NOT, faulted)

    def _rmse(self, regime: str, name: str, other: str, relation: str, threshold: float) -> Check:
        keys = f"{regime}/{name}", f"{regime}/{other}"
        # Later, each error nears a plateau that the closure's variance sets, and not its skill.
        useful = [self.evidence.useful_lead(key)[0] for key in keys]
        until = np.nanmin([_LEADS[regime.split("_")[0]], *useful])
        ours, theirs = self.evidence.mean_rmses(keys, until)
        lost = self._lost(keys[0] if relation == "<=" else keys[1])  # of the one that is praised
        return Check(
            f"{name} / {other}: mean RMSE", estimate(ours / theirs), relation, threshold, lost
        )

    def _rmse_range(self, names: Sequence[str]) -> Check:
        """Over the whole curves, since it is of those that the paper speaks."""
        keys = [f"tbh/{name}" for name in names]
        errors = self.evidence.mean_rmses(keys, _LEADS["tbh"], "noisy")
        ratio = estimate(errors.max(axis=0) / errors.min(axis=0))
        return Check(
            f"{', '.join(names)}: largest over least mean RMSE",
            ratio,
            "<=",
            1 + self.criteria["comparable"],
            self._lost(*keys),
        )
