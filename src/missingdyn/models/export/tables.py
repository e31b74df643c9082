"""The numbers of a closure, laid out as templates/closure.c reads them."""

import textwrap
import zlib
from typing import Any

import numpy as np

from missingdyn.closures.noise import SCALE_RANGE
from missingdyn.closures.terms import Term
from missingdyn.closures.terms.gaussian import GaussianTerm
from missingdyn.closures.terms.linear import LinearTerm
from missingdyn.closures.terms.polynomial import STEMS_AT_ONCE, HermiteTerm
from missingdyn.closures.terms.products import ProductTerm
from missingdyn.data import cycles
from missingdyn.models.fitted import Fitted
from missingdyn.stepping.known import input_places
from missingdyn.support import vector_constants as constants
from missingdyn.support.errors import InputError, spelled
from missingdyn.support.schema import kind_of

_COUNTERS = 7  # the values at the start of a state, before its arrays


class Tables:
    def __init__(self, fitted: Fitted) -> None:
        self.fitted, self.scratch = fitted, 1
        # Place 0 is left empty, so that it can stand for "none".
        self.stored: dict[str, list[Any]] = {"int": [0], "double": [0.0]}
        closure = fitted.closure
        regressions = {"MEAN": closure.mean, "SCALE": closure.noise and closure.noise.scale}
        self.terms = [
            {"regression": name} | self._entry(term)
            for name, regression in regressions.items()
            if regression
            for term in regression.terms
        ]
        self.constants = self._shape() | self._guards() | self._noise() | self._drivers()
        self.constants |= self._exponential()

    @property
    def state_size(self) -> int:
        size = self.constants
        of_y = (4 + size["AHEAD"]) * size["NY"]  # the white numbers, and three arrays like y
        return _COUNTERS + (of_y + size["SLOTS"] * size["CHANNELS"]) * size["SITES"] + self.scratch

    def source(self) -> str:
        lines = [f"#define {name} {_literal(value)}" for name, value in self.constants.items()]
        for kind, name in (("int", "integers"), ("double", "reals")):
            numbers = ", ".join(map(_literal, self.stored[kind]))
            wrapped = textwrap.fill(numbers, 100, break_on_hyphens=False)
            lines.append(f"\nstatic const {kind} {name}[] = {{\n{wrapped}\n}};")
        entries = (", ".join(f".{key} = {value}" for key, value in t.items()) for t in self.terms)
        lines += ["\nstatic const term terms[] = {", *(f"    {{{e}}}," for e in entries), "};"]
        text = "\n".join(lines)
        heading = "/* The numbers of a closure that missingdyn fitted. */"
        return f"{heading}\n#define FINGERPRINT {zlib.crc32(text.encode())}.0\n{text}\n"

    def _place(self, values: Any) -> int:
        array = np.asarray(values)
        table = self.stored["double" if array.dtype.kind == "f" else "int"]
        table += array.ravel().tolist()
        return len(table) - array.size

    def _entry(self, term: Term) -> dict[str, Any]:
        if type(term) not in _LAYOUTS:
            raise InputError(
                f"This model cannot be exported, because C has no {kind_of(term)}. Fit with a "
                f"built-in {spelled('basis')}."
            )
        z = term.embedding
        entry = {"taps": len(z), "outputs": len(term.outputs), "targets": term.outputs}
        entry |= {
            "lags": z.lags,
            "channels": z.channels,
            "sources": z.sources(self.fitted.grid.sites),
        }
        fields: dict[str, Any] = entry | _LAYOUTS[type(term)](term)
        tables = fields.get("axes", 0) * fields.get("width", 1) + fields.get("count", 0)
        self.scratch = max(self.scratch, len(z) + tables)
        return {k: self._place(v) if isinstance(v, np.ndarray) else v for k, v in fields.items()}

    def _shape(self) -> dict[str, Any]:
        layout, closure = self.fitted.layout, self.fitted.closure
        shares = closure.rule.weights
        return {
            "DT": self.fitted.dt,
            "NX": layout.nx,
            "NY": layout.ny,
            "SITES": layout.sites,
            "CHANNELS": len(self.fitted.channel_names),
            "TERMS": len(self.terms),
            "AHEAD": closure.rule.ahead,
            "SLOTS": closure.depth + 1 + closure.rule.ahead,
            "SHARE_COUNT": len(shares),
            "SHARE_LAGS": self._place(list(shares)),
            "SHARES": self._place(np.array(list(shares.values()), dtype=float)),
        }

    def _guards(self) -> dict[str, Any]:
        limits, fence = self.fitted.closure.y_range, self.fitted.closure.fence
        unlimited = np.outer([-np.inf, np.inf], np.ones(self.fitted.layout.ny))
        return {
            "Y_RANGE": self._place(unlimited if limits is None else limits),
            "FENCED": int(fence is not None),
            "FENCE": self._place(fence.limits if fence else unlimited),
            "FENCE_RATE": fence.rate if fence else 0.0,
        }

    def _noise(self) -> dict[str, Any]:
        noise, zeros = self.fitted.closure.noise, np.zeros(self.fitted.layout.ny)
        return {
            "HAS_NOISE": int(noise is not None),
            "SOURCES": len(noise.factor) if noise else 1,
            "FACTOR": self._place(noise.factor if noise else zeros),
            "AR": self._place(noise.ar if noise else zeros),
            "MA": self._place(noise.ma if noise else zeros),
            "WARM_UP": self.fitted.closure.warm_up,
            "SCALED": int(bool(noise and noise.scale)),
            "LEAST_SCALE": SCALE_RANGE[0],
            "LARGEST_SCALE": SCALE_RANGE[1],
        }

    def _drivers(self) -> dict[str, Any]:
        layout, prepared = self.fitted.layout, self.fitted.preparation
        frequencies, trend = cycles.frequencies(prepared.periods, self.fitted.dt), prepared.slow
        return {
            "INPUTS": len(layout.input_names),
            "INPUT_PLACES": self._place(np.append(input_places(layout), 0)),
            "ORIGIN": float(self.fitted.clock.zero),
            "HARMONICS": len(frequencies),
            "FREQUENCIES": self._place(np.append(frequencies, 0.0)),
            "TREND_POWERS": len(trend.coefficients) if trend else 0,
            "TREND": self._place(trend.coefficients if trend else [0.0]),
            "TREND_MIDDLE": trend.middle if trend else 0.0,
            "TREND_LENGTH": trend.length if trend else 1.0,
        }

    def _exponential(self) -> dict[str, Any]:
        names = ("LEAST_EXPONENT", "LOG2_E", "ROUNDER", "LOG_2_HIGH", "LOG_2_LOW")
        series = {"TAYLOR": self._place(constants.TAYLOR), "TAYLOR_TERMS": len(constants.TAYLOR)}
        return {name: getattr(constants, name) for name in names} | series | {"TWO_PI": 2 * np.pi}


def _literal(number: Any) -> str:
    text = str(number).replace("inf", "INFINITY").replace("nan", "NAN")
    return f"({text})" if number < 0 else text


def _linear(term: LinearTerm) -> dict[str, Any]:
    groups = len(term.weights)
    return {"kind": "LINEAR", "groups": groups, "matrix": term.weights, "offset": term.offset}


def _hermite(term: HermiteTerm) -> dict[str, Any]:
    groups, _, count, width = term.coefficients.shape
    idle = (0, -count % STEMS_AT_ONCE)
    return {
        "kind": "HERMITE",
        "groups": groups,
        "axes": term.whitening.shape[1],
        "count": count + idle[1],
        "width": width,
        "structure": np.pad(np.stack(term.stems, axis=1), [idle, (0, 0)]),
        "matrix": term.whitening,
        "offset": term.offset,
        "shape": term.box,
        "weights": np.pad(term.coefficients, [(0, 0), (0, 0), idle, (0, 0)]),
    }


def _gaussian(term: GaussianTerm) -> dict[str, Any]:
    centres, levels, weights, masses = term.padded
    return {
        "kind": "GAUSSIAN",
        "groups": len(weights),
        "axes": len(term.scaling),
        "count": len(centres),
        "matrix": term.scaling,
        "offset": term.offset,
        "shape": np.append(levels, centres),
        "weights": weights,
        "masses": masses if len(masses) else 0,
    }


def _products(term: ProductTerm) -> dict[str, Any]:
    return {
        "kind": "PRODUCTS",
        "groups": len(term.weights),
        "count": len(term.factors),
        "width": term.factors.shape[1],
        "structure": term.factors,
        "matrix": 1 / term.scale,
        "offset": term.mean,
        "weights": term.weights,
    }


_LAYOUTS: dict[type, Any] = {
    LinearTerm: _linear,
    HermiteTerm: _hermite,
    GaussianTerm: _gaussian,
    ProductTerm: _products,
}
