"""The table of all the operations that a formula may use.

Each entry says how to evaluate the operation with NumPy, how to write it in compiled code, and how
to differentiate it. The parser refuses every function that is not listed here.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Operation(NamedTuple):
    """One operation with up to three arguments, which are called a, b and c.

    Attributes
    ----------
    evaluate
        The NumPy function that computes it.
    code
        The template of its compiled code. ``{0}``, ``{1}`` and ``{2}`` are the arguments, and
        ``m`` is `metashus.jit.vmath`.
    pullbacks
        For each argument, the formula of w·∂f/∂(that argument). Here f is the result, and w is the
        derivative of the whole formula with respect to f. An empty formula means zero.
    """

    evaluate: Callable[..., Any]
    code: str
    pullbacks: tuple[str, ...]


def _scipy_special(name: str) -> Callable[[Any], Any]:
    """Return a function of `scipy.special` that imports this slow module only when it is called."""

    def evaluate(a: Any) -> Any:
        from scipy import special

        return getattr(special, name)(a)

    return evaluate


def _comparison(compare: Callable[[Any, Any], Any], sign: str) -> Operation:
    """Return an operation that gives 1 where a comparison is true, and 0 elsewhere."""
    code = f"m.where({{0}} {sign} {{1}}, 1.0, 0.0)"
    return Operation(lambda a, b: compare(a, b) * 1.0, code, ("", ""))


def _function(name: str, evaluate: Callable[[Any], Any], pullback: str) -> dict[str, Operation]:
    """Return the table entry of a function of one argument that has the same name in `vmath`."""
    return {name: Operation(evaluate, f"m.{name}({{0}})", (pullback,))}


#: The operations that a formula writes with a sign, such as + or <.
OPERATORS = {
    "add": Operation(np.add, "{0} + {1}", ("w", "w")),
    "sub": Operation(np.subtract, "{0} - {1}", ("w", "-w")),
    "mul": Operation(np.multiply, "{0} * {1}", ("w*b", "w*a")),
    "div": Operation(np.divide, "{0} / {1}", ("w/b", "-(w/b)*f")),
    "neg": Operation(np.negative, "-{0}", ("-w",)),
    "less": _comparison(np.less, "<"),
    "at_most": _comparison(np.less_equal, "<="),
    "equal": _comparison(np.equal, "=="),
}

#: The operations that a formula calls by name.
FUNCTIONS = {
    **_function("exp", np.exp, "w*f"),
    **_function("log", np.log, "w/a"),
    **_function("sqrt", np.sqrt, "0.5*w/f"),
    **_function("sin", np.sin, "w*cos(a)"),
    **_function("cos", np.cos, "-w*sin(a)"),
    **_function("tan", np.tan, "w*(1 + f^2)"),
    **_function("asin", np.arcsin, "w/sqrt(1 - a^2)"),
    **_function("acos", np.arccos, "-w/sqrt(1 - a^2)"),
    **_function("atan", np.arctan, "w/(1 + a^2)"),
    **_function("sinh", np.sinh, "w*cosh(a)"),
    **_function("cosh", np.cosh, "w*sinh(a)"),
    **_function("tanh", np.tanh, "w*(1 - f^2)"),
    **_function("erf", _scipy_special("erf"), "w*(2/sqrt(pi))*exp(-a^2)"),
    **_function("erfc", _scipy_special("erfc"), "w*(-2/sqrt(pi))*exp(-a^2)"),
    **_function("floor", np.floor, ""),
    **_function("ceil", np.ceil, ""),
    "abs": Operation(np.abs, "m.fabs({0})", ("w*((a > 0) - (a < 0))",)),
    "step": Operation(lambda a: np.heaviside(a, 1.0), "m.step({0})", ("",)),
    "pow": Operation(
        np.power,
        "m.power({0}, {1})",
        ("select(b, w*b*a^(b - 1), 0)", "select(f, w*f*log(a), 0)"),
    ),
    "atan2": Operation(np.arctan2, "m.atan2({0}, {1})", ("w*b/(a^2 + b^2)", "-w*a/(a^2 + b^2)")),
    "min": Operation(
        np.minimum, "m.minimum({0}, {1})", ("select(a < b, w, 0)", "select(a < b, 0, w)")
    ),
    "max": Operation(
        np.maximum, "m.maximum({0}, {1})", ("select(a > b, w, 0)", "select(a > b, 0, w)")
    ),
    "select": Operation(
        lambda a, b, c: np.where(a != 0, b, c),
        "m.where({0} != 0.0, {1}, {2})",
        ("", "select(a, w, 0)", "select(a, 0, w)"),
    ),
}

#: Other spellings of functions.
ALIASES = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2"}

OPERATIONS = OPERATORS | FUNCTIONS
