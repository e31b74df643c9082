"""The numbers of a closure, and the statements of its parts, for templates/closure.c."""

import textwrap
import zlib
from typing import Any

import numpy as np

from missingdyn.data import cycles
from missingdyn.models.fitted import Fitted
from missingdyn.stepping.set_up import input_places
from missingdyn.support.c_source import CSource, literal

_COUNTERS = 7  # the values at the start of a state, before its arrays


class Tables:
    """Works out what fills each gap in the template, for one model."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted = fitted
        self.c = CSource(fitted.layout.sites)
        self.code = self._statements() | {"functions": "".join(self.c.functions)}
        self.constants = self._shape() | self._drivers()

    @property
    def state_size(self) -> int:
        size = self.constants
        of_y = (4 + size["AHEAD"]) * size["NY"]  # the white numbers, and three arrays like y
        arrays = (of_y + size["SLOTS"] * size["CHANNELS"]) * size["SITES"]
        return _COUNTERS + arrays + self.c.own_size + self.c.scratch_size

    def source(self) -> str:
        lines = []
        for name, value in self.constants.items():
            lines.append(f"#define {name} {value if isinstance(value, str) else literal(value)}")
        text = "\n".join([*lines, "", *self.c.tables])
        fingerprint = zlib.crc32("".join([text, *self.code.values()]).encode())
        heading = "/* The numbers of a closure that missingdyn fitted. */"
        return f"{heading}\n#define FINGERPRINT {fingerprint}.0\n{text}"

    def _statements(self) -> dict[str, str]:
        closure = self.fitted.closure
        c = self.c
        noise = closure.noise
        constraints = closure.constraints
        return {
            "mean": _indented([closure.mean.c_code(c), *(k.c_on_mean(c) for k in constraints)]),
            "signals": _indented([signal.c_code(c) for signal in closure.signals]),
            "residual": _indented([noise.c_residual(c)] if noise else [], depth=2),
            "remember": _indented([noise.c_remember(c)] if noise else []),
            "draw": _indented([constraint.c_on_draw(c) for constraint in constraints]),
        }

    def _shape(self) -> dict[str, Any]:
        layout = self.fitted.layout
        closure = self.fitted.closure
        shares = closure.rule.weights
        return {
            "DT": self.fitted.dt,
            "NX": layout.nx,
            "NY": layout.ny,
            "SITES": layout.sites,
            "CHANNELS": len(self.fitted.channel_names),
            "AHEAD": closure.rule.ahead,
            "SLOTS": closure.depth + 1 + closure.rule.ahead,
            "OWN_SIZE": self.c.own_size,
            "HAS_NOISE": closure.noise is not None,
            "WARM_UP": closure.warm_up,
            "SHARE_COUNT": len(shares),
            "SHARE_LAGS": self.c.table(list(shares)),
            "SHARES": self.c.table(np.array(list(shares.values()), dtype=float)),
        }

    def _drivers(self) -> dict[str, Any]:
        """The template's constants for the angles, the inputs, the cycles and the trend."""
        layout = self.fitted.layout
        prepared = self.fitted.preparation
        frequencies = cycles.frequencies(prepared.periods, self.fitted.dt)
        trend = prepared.trend
        first_input = layout.nx + layout.ny + self.fitted.known.features
        turns = np.zeros(layout.nx)
        for angle in prepared.rules.angles:
            turns[angle.channel] = angle.turn
        return {
            "TURNS": self.c.table(turns),
            "INPUTS": len(layout.input_names),
            "INPUT_PLACES": self.c.table(input_places(layout)),
            "ORIGIN": float(self.fitted.clock.zero),
            "FIRST_CYCLE": first_input + len(layout.input_names),
            "HARMONICS": len(frequencies),
            "FREQUENCIES": self.c.table(np.array(frequencies, dtype=float)),
            "TREND_POWERS": len(trend.coefficients) if trend else 0,
            "TREND": self.c.table(trend.coefficients if trend else [0.0]),
            "TREND_MIDDLE": trend.middle if trend else 0.0,
            "TREND_LENGTH": trend.length if trend else 1.0,
            "TWO_PI": 2 * np.pi,
        }


def _indented(statements: list[str], depth: int = 1) -> str:
    lines = "\n".join(statements).splitlines()
    return textwrap.indent("\n".join(filter(None, lines)), "    " * depth)
