"""Collect the tables and the functions that the parts of a closure need in C."""

import textwrap
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_WIDTH = 100


class CSource:
    """Each part adds what it needs here, and returns the statements that use it.

    Those may use what `models/export/templates/closure.c` declares: the state `s`, the sizes NX,
    NY, SITES and Y_VALUES, and the functions `slot`, `clip` and `dot`.
    """

    def __init__(self, sites: int) -> None:
        self.sites = sites
        self.tables: list[str] = []
        self.functions: list[str] = []
        self.scratch_size = 1
        self.own_size = 0

    def table(self, values: ArrayLike) -> str:
        """The name of a constant array that holds the values, flattened."""
        array = np.asarray(values)
        kind = "double" if array.dtype.kind == "f" else "int"
        name = f"table_{len(self.tables)}"
        numbers = ", ".join(map(literal, array.ravel().tolist() or [0]))  # C has no empty array
        wrapped = textwrap.fill(numbers, _WIDTH, break_on_hyphens=False)
        self.tables.append(f"static const {kind} {name}[] = {{\n{wrapped}\n}};\n")
        return name

    def define(self, functions: str) -> None:
        if functions not in self.functions:
            self.functions.append(functions)

    def scratch(self, size: int) -> str:
        """A pointer to so many numbers, which the next statement may overwrite."""
        self.scratch_size = max(self.scratch_size, size)
        return "(s + SCRATCH)"

    def own(self, size: int) -> str:
        """A pointer to so many numbers that last from step to step, and begin as zeros."""
        self.own_size += size
        return f"(s + OWN + {self.own_size - size})"

    def call(self, function: str, *arguments: Any) -> str:
        """A statement. Arrays become tables, and text is C as it stands."""
        words = []
        for argument in arguments:
            if isinstance(argument, np.ndarray):
                words.append(self.table(argument))
            else:
                words.append(argument if isinstance(argument, str) else literal(argument))
        return f"{function}({', '.join(words)});"


def literal(number: Any) -> str:
    if isinstance(number, bool | np.bool_):
        return "1" if number else "0"
    text = str(number).replace("inf", "INFINITY").replace("nan", "NAN")
    return f"({text})" if number < 0 else text


def block(heading: str, *statements: str) -> str:
    """The statements in braces, after a heading such as that of a loop."""
    body = textwrap.indent("\n".join(statements), "    ")
    return f"{heading} {{\n{body}\n}}".lstrip()
