"""Formulas as text. They are checked and interpreted here, and never run as Python code."""

import ast
import json
import keyword
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from missingdyn.support.arrays import Floats
from missingdyn.support.errors import InputError
from missingdyn.support.schema import part, stored

# By the names that SymPy has for them.
FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "Abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "tanh": np.tanh,
    "atan": np.arctan,
    "asinh": np.arcsinh,
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
}
_C_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/"}
# Names that SymPy would take for its own objects, and not for symbols.
_SYMPYS_OWN = {
    *("E", "I", "N", "O", "Q", "S", "Ci", "Si", "Li", "Ei", "LC", "LM", "LT", "Chi", "Lambda"),
    *("beta", "gamma", "zeta", "pi", "re", "im", "ff", "rf", "li", "yn", "jn", "oo", "nan"),
    *("input", "root", "floor", "product", "content", "degree", "series", "sign", "sum", "total"),
    *FUNCTIONS,
}
_LONGEST_TEXT = 400


@part("expression")
@dataclass(frozen=True)
class Expression:
    """A formula in z0, z1 and so on, which stand for the variables that a term reads."""

    text: str = stored("text")

    @classmethod
    def of_user(cls, text: str, names: Sequence[str]) -> "Expression":
        """A name that is no plain word goes in quotes."""
        try:
            tree = ast.parse(text.strip().replace("^", "**")[:_LONGEST_TEXT], mode="eval").body
            return cls(ast.unparse(_renamed(tree, lambda name: f"z{list(names).index(name)}")))
        except (SyntaxError, ValueError, OverflowError, RecursionError):
            raise InputError(
                f"The term {text!r} is no formula of {', '.join(names) or 'numbers'}. It may hold "
                f"those, numbers, + - * / **, and {', '.join(FUNCTIONS)}."
            ) from None

    def __call__(self, z: Floats) -> Floats:
        """(member,) from (variable, member)."""
        return np.broadcast_to(_value(self._tree, z), z.shape[1:])

    def in_terms_of(self, names: Sequence[str]) -> str:
        """As a factor of a product, so a sum gets brackets."""
        tree = _renamed(self._tree, lambda name: names[int(name[1:])])
        text = ast.unparse(tree).replace(" ** ", "**").replace(" * ", "*").replace(" / ", "/")
        is_sum = isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add | ast.Sub)
        if is_sum or text.startswith("-"):
            return f"({text})"
        return text

    def variables(self, names: Sequence[str]) -> tuple[str, ...]:
        """Those of the names that it holds."""
        held = {node.id for node in ast.walk(self._tree) if isinstance(node, ast.Name)}
        return tuple(name for k, name in enumerate(names) if f"z{k}" in held)

    def c_code(self) -> str:
        """Of an array z."""
        return _c_code(self._tree)

    def check(self, variables: int) -> None:
        """Raises ValueError unless it is a formula of so many."""
        names = [f"z{k}" for k in range(variables)]
        if Expression.of_user(self.text, names).text != ast.unparse(self._tree):
            raise ValueError(self.text)

    @cached_property
    def _tree(self) -> ast.expr:
        return ast.parse(self.text, mode="eval").body


def symbol(name: str) -> str:
    """A variable as SymPy must be given it."""
    is_plain = name.isidentifier() and not keyword.iskeyword(name) and name not in _SYMPYS_OWN
    if is_plain:
        return name
    return f"Symbol({json.dumps(name, ensure_ascii=False)})"


def _renamed(node: ast.expr, rename: Callable[[str], str]) -> ast.expr:
    """A copy with other names. Raises ValueError for anything that is not arithmetic."""
    match node:
        case ast.Name(id=name) | ast.Constant(value=str(name)):
            return ast.Name(rename(name))
        case ast.Constant(value=int(number) | float(number)) if np.isfinite(float(number)):
            return node
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return ast.UnaryOp(node.op, _renamed(operand, rename))
        case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _OPERATORS:
            return ast.BinOp(_renamed(left, rename), sign, _renamed(right, rename))
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]):
            name = "Abs" if name == "abs" else name
            if name in FUNCTIONS:
                return ast.Call(ast.Name(name), [_renamed(argument, rename)], [])
    raise ValueError(node)


def _value(node: Any, z: Floats) -> Any:
    match node:
        case ast.Name():
            return z[int(node.id[1:])]
        case ast.Constant():
            return np.float64(cast(float, node.value))
        case ast.UnaryOp():
            return -_value(node.operand, z)
        case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=3)):  # NumPy's power is slow
            base = _value(node.left, z)
            return base * base * base
        case ast.BinOp():
            return _OPERATORS[type(node.op)](_value(node.left, z), _value(node.right, z))
    return FUNCTIONS[node.func.id](_value(node.args[0], z))


def _c_code(node: Any) -> str:
    match node:
        case ast.Name():
            return f"z[{node.id[1:]}]"
        case ast.Constant():
            return repr(float(cast(float, node.value)))
        case ast.UnaryOp():
            return f"(-{_c_code(node.operand)})"
        case ast.BinOp(op=ast.Pow()):
            return f"pow({_c_code(node.left)}, {_c_code(node.right)})"
        case ast.BinOp():
            return f"({_c_code(node.left)} {_C_OPERATORS[type(node.op)]} {_c_code(node.right)})"
    name = "fabs" if node.func.id == "Abs" else node.func.id
    return f"{name}({_c_code(node.args[0])})"
