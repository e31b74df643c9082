"""The form of an unknown term: a sum of formulas, and perhaps a polyharmonic spline.

    y = Σ c_j f_j(z) + Σ w_k |s(z) − knot_k|³

The library of formulas is that of Brunton, Proctor and Kutz, PNAS 113 (2016) 3932. Formulas are
text, which is checked and interpreted here, and never run as Python code.
"""

import ast
import json
import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from math import comb
from typing import Any, cast

import numpy as np

from missingdyn._util.arrays import Floats, evenly
from missingdyn._util.errors import InputError
from missingdyn._util.netcdf import part, require, stored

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
# SymPy takes about 900 words for its own objects, but none of this form.
_PLAIN_SYMBOL = re.compile(r"[a-z][0-9]*")
_QUOTED_OR_WORD = re.compile(r"""'([^']*)'|"([^"]*)"|(?<![\w.])[^\W\d][^\s'"()*/^+,-]*""")
_LONGEST_TEXT = 1000

_MOST_MONOMIALS = 60  # cubics in five variables, or quadratics in nine
_KNOTS = (12, 30)  # for one variable, and for more
_SAMPLES_FOR_KNOTS = 2000
_SIGN_WIDTH = 0.02  # of a variable's spread; a sharper switch would make the equations stiff
_BEYOND_ZERO = 0.05  # of its range; with less on one side, only noise may change a variable's sign
_LEAST_KNEE = 0.05  # of its largest value; below that, an amount counts as it is
_ANGLE_RANGE = (1.0, 100.0)  # radians; over less, a sine is a cubic, and over more it is noise


@part("expression")
@dataclass(frozen=True)
class Expression:
    """A formula in z0, z1 and so on, which stand for the variables that a term reads."""

    text: str = stored("text")

    @classmethod
    def of_user(cls, text: str, names: Sequence[str]) -> "Expression":
        """A name that is no plain word goes in quotes."""

        def placed(found: re.Match[str]) -> str:
            """Before Python parses it, which would turn the micro sign into a Greek mu."""
            name = found[1] or found[2] or found[0]
            is_called = text[found.end() :].lstrip().startswith("(")
            return found[0] if is_called else f"z{list(names).index(name)}"

        if len(text) > _LONGEST_TEXT:
            raise InputError(f"A term has over {_LONGEST_TEXT:,} characters. Put it in the drift.")
        try:
            plain = _QUOTED_OR_WORD.sub(placed, text).strip().replace("^", "**")
            return cls(ast.unparse(_checked(ast.parse(plain, mode="eval").body, len(names))))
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
        tree = self._tree
        text = ast.unparse(tree).replace(" ** ", "**").replace(" * ", "*").replace(" / ", "/")
        text = re.sub(r"\bz(\d+)", lambda found: names[int(found[1])], text)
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
        _checked(self._tree, variables)

    @cached_property
    def _tree(self) -> ast.expr:
        return ast.parse(self.text, mode="eval").body


def symbol(name: str) -> str:
    """A variable as SymPy must be given it."""
    if _PLAIN_SYMBOL.fullmatch(name):
        return name
    return f"Symbol({json.dumps(name, ensure_ascii=False)})"


def _checked(node: ast.expr, variables: int) -> ast.expr:
    """A copy. Raises ValueError for anything that is not arithmetic in so many variables."""
    match node:
        case ast.Name(id=name) if name in [f"z{k}" for k in range(variables)]:
            return node
        case ast.Constant(value=int(number) | float(number)) if np.isfinite(float(number)):
            return node
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return ast.UnaryOp(node.op, _checked(operand, variables))
        case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _OPERATORS:
            return ast.BinOp(_checked(left, variables), sign, _checked(right, variables))
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]):
            name = "Abs" if name == "abs" else name
            if name in FUNCTIONS:
                return ast.Call(ast.Name(name), [_checked(argument, variables)], [])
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


ONE = Expression("1")


@part("spline")
@dataclass(frozen=True)
class Spline:
    """The bends of a smooth curve: sum_k w_k |s - knot_k|^3, with w = mixing @ a.

    The coordinates s are formulas, the `axes`, with one for each variable. In one variable this is
    the natural cubic spline. `mixing` makes the curve straight in s far from its knots, and makes
    the sum of the squares of a its roughness.
    """

    axes: tuple[Expression, ...] = stored("axes")
    knots: Floats = stored("knots", "knot", "axis")
    mixing: Floats = stored("mixing", "knot", "bend")

    @classmethod
    def through(cls, z: Floats) -> "Spline | None":
        """With knots all over the samples z, (variable, sample). None if too few are distinct."""
        from scipy.linalg import null_space
        from scipy.spatial.distance import cdist

        z = z[:, evenly(np.arange(z.shape[1]), _SAMPLES_FOR_KNOTS)]
        if not len(z) or not np.ptp(z, axis=1).all():
            return None
        axes = tuple(_axis(f"z{k}", values) for k, values in enumerate(z))
        knots = _spread_out(np.column_stack([axis(z) for axis in axes]), _KNOTS[len(z) > 1])
        straight = np.column_stack([np.ones(len(knots)), knots - knots.mean(axis=0)])
        bends = null_space(straight.T)
        if not bends.shape[1]:
            return None
        roughness, shapes = np.linalg.eigh(bends.T @ cdist(knots, knots) ** 3 @ bends)
        return cls(axes, knots, bends @ shapes / np.sqrt(np.abs(roughness)))

    def features(self, z: Floats) -> Floats:
        """(bend, member) from (variable, member)."""
        from scipy.spatial.distance import cdist

        distance = cdist(self.knots, np.column_stack([axis(z) for axis in self.axes]))
        return self.mixing.T @ (distance * distance * distance)


@part("unknown term")
@dataclass(frozen=True)
class UnknownTerm:
    """One entry of y, as a sum of features, each with a coefficient that is kept elsewhere.

    Attributes:
        reads: The places of its variables among the states, then the inputs, then the time.
        formulas: Its first features.
        spline: Its other features, if it is a smooth curve.
        ridge: The penalty on the curve's roughness.
    """

    name: str = stored("name")
    reads: tuple[int, ...] = stored("reads")
    formulas: tuple[Expression, ...] = stored("formulas", default=())
    spline: Spline | None = stored("spline", default=None)
    ridge: float = stored("ridge", default=0.0)

    @property
    def bends(self) -> int:
        return self.spline.mixing.shape[1] if self.spline else 0

    @property
    def size(self) -> int:
        return len(self.formulas) + self.bends

    @property
    def ridges(self) -> Floats:
        """One for each coefficient."""
        return np.repeat([0.0, self.ridge], [len(self.formulas), self.bends])

    def features(self, z: Floats) -> Floats:
        """(feature, member) from the variables that it reads, (variable, member)."""
        features = np.empty((self.size, z.shape[1]))
        for row, formula in zip(features, self.formulas, strict=False):
            row[:] = _value(formula._tree, z)
        if self.spline:
            features[len(self.formulas) :] = self.spline.features(z)
        return features

    def check(self, variables: int) -> None:
        require(isinstance(self.name, str), "the name of a term")
        require(all(type(k) is int and 0 <= k < variables for k in self.reads), "a term")
        axes = self.spline.axes if self.spline else ()
        require(not self.spline or len(axes) == self.spline.knots.shape[1], "a spline")
        for formula in self.formulas + axes:
            formula.check(len(self.reads))


@dataclass(frozen=True)
class Library:
    """All that a term could be made of.

    Attributes:
        whole: A term with every formula, and a spline. The constant is its first formula, and
            the spline's axes are its last.
        is_usual: For each formula but those axes, whether it is a monomial or one of the user's.
    """

    whole: UnknownTerm
    is_usual: np.ndarray

    @classmethod
    def of(cls, term: UnknownTerm, z: Floats, own: Sequence[Expression]) -> "Library":
        """For the samples z, (variable, sample), of what the term reads."""
        for formula in own:
            with np.errstate(all="ignore"):
                if not np.isfinite(formula(z)).all():
                    raise InputError(
                        f"A formula offered for {term.name!r} is NaN or infinite at some of the "
                        "measured values. Guard it, as sqrt(Abs(h)) guards sqrt(h)."
                    )
        usual = list(dict.fromkeys([*_monomials(len(z)), *own]))
        rarer = [each for k, values in enumerate(z) for each in _of_one_variable(f"z{k}", values)]
        formulas = tuple(dict.fromkeys(usual + rarer))
        spline = Spline.through(z)
        whole = UnknownTerm(
            term.name, term.reads, formulas + (spline.axes if spline else ()), spline
        )
        return cls(whole, np.arange(len(formulas)) < len(usual))

    @property
    def straight(self) -> tuple[int, ...]:
        """The features of a curve that have no penalty: the constant and the axes."""
        return (0, *range(len(self.is_usual), len(self.whole.formulas)))

    @property
    def bends(self) -> tuple[int, ...]:
        return tuple(range(len(self.whole.formulas), self.whole.size))


def _changes_sign(values: Floats) -> bool:
    return bool(min(-values.min(), values.max()) > _BEYOND_ZERO * np.ptp(values))


def _axis(z: str, values: Floats) -> Expression:
    """A coordinate in which the values span about 1.

    Laws of an amount bend most near zero, so above its median an amount counts by its logarithm.
    """
    if _changes_sign(values):
        return Expression(f"{z} / {float(f'{np.ptp(values):.2g}')}")
    knee = float(f"{max(np.median(np.abs(values)), _LEAST_KNEE * np.abs(values).max()):.2g}")
    return Expression(f"asinh({z} / {knee}) / {float(f'{np.ptp(np.arcsinh(values / knee)):.2g}')}")


def _monomials(variables: int) -> list[Expression]:
    """Up to the third degree, or a lower one if there would be too many."""
    monomials = [ONE]
    for degree in (1, 2, 3):
        if degree > 1 and comb(variables + degree, degree) > _MOST_MONOMIALS:
            break
        for factors in combinations_with_replacement(range(variables), degree):
            powers = [f"z{k} ** {factors.count(k)}" for k in dict.fromkeys(factors)]
            monomials.append(Expression(" * ".join(powers).replace(" ** 1", "")))
    return monomials


def _of_one_variable(z: str, values: Floats) -> list[Expression]:
    """Common laws that are no polynomials: drag, dry friction, outflow and pendulums."""
    texts = []
    if _changes_sign(values):
        width = float(f"{_SIGN_WIDTH * values.std():.1g}")
        texts += [f"{z} * Abs({z})", f"tanh({z} / {width})"]
    if values.min() > 0:
        texts.append(f"sqrt(Abs({z}))")
    if _ANGLE_RANGE[0] < np.ptp(values) < _ANGLE_RANGE[1]:
        texts += [f"sin({z})", f"cos({z})"]
    return [Expression(text) for text in texts]


def _spread_out(points: Floats, count: int) -> Floats:
    """Each is the farthest from those before it. `points` is (sample, variable)."""
    chosen = [points[points[:, 0].argmin()]]
    distance = np.linalg.norm(points - chosen[0], axis=1)
    while len(chosen) < count and distance.max() > 0.1 / count:  # nearer ones would add nothing
        chosen.append(points[distance.argmax()])
        distance = np.minimum(distance, np.linalg.norm(points - chosen[-1], axis=1))
    return np.array(chosen)
