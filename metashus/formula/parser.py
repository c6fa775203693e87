"""A recursive-descent parser that turns the text of one expression into nodes of a `Graph`.

From the weakest binding to the strongest, the operators are: or, and, not, comparisons, + and −, *
and /, signs, and powers. Each level has a method that parses its operands with the next level.
`Formula` uses the parser for users' text, and `derivatives` uses it for the rules of
differentiation.
"""

import math
import re
from collections.abc import Callable, Collection

from metashus.base.errors import SettingError, shown, suggestion
from metashus.formula.graph import Graph
from metashus.formula.operations import ALIASES, FUNCTIONS

#: Each level of brackets takes about eight nested calls, and Python allows 1,000 by default.
MAX_NESTING = 50
NAME = re.compile(r"[^\W\d]\w*")
#: A name that a formula can read. PLUMED's names have dots, and its automatic labels start with @.
READABLE = re.compile(rf"(?:@\w+|{NAME.pattern})(?:\.\w+)*")
KEYWORDS = ("and", "or", "not")
NO_PREFIX = "Write functions and constants with no prefix: exp(x), not np.exp(x)."
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_TOKEN = rf"{_NUMBER}|{READABLE.pattern}|\*\*|[<>=!]=|\S"
#: Signs that appear in formulas copied from a document, with their ASCII forms.
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="})
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


def raw_names(names: Collection[str]) -> list[str]:
    """Return the `names` that the tokenizer would split, such as ``cv.moment-2``, longest first.

    The parser must match these names literally. A name is left out if it is already valid as a
    number or as a formula of the other names.
    """
    raw = []
    for name in names:
        words = [token for token in re.findall(_TOKEN, name) if READABLE.fullmatch(token)]
        if not READABLE.fullmatch(name) and not set(words) <= {*names, "pi", "π", *KEYWORDS}:
            raw.append(name)
    return sorted(raw, key=len, reverse=True)


class Parser:
    """Parses one expression, and adds its nodes to `graph`.

    ``resolve(name)`` returns the node of a name. Each name in `raw`, which comes from `raw_names`,
    is read as one token wherever it appears.
    """

    def __init__(
        self, text: str, graph: Graph, resolve: Callable[[str], int], raw: Collection[str] = ()
    ) -> None:
        self._text, self._graph, self._resolve = text.strip(), graph, resolve
        self._raw_names = {name.translate(_TYPOGRAPHY): name for name in raw}
        token = "".join(rf"{re.escape(name)}(?![\w.])|" for name in self._raw_names) + _TOKEN
        self._tokens = [*re.findall(token, self._text.translate(_TYPOGRAPHY)), ""]
        self._position = self._depth = 0

    def parse(self) -> int:
        """Return the node of the whole expression."""
        node = self._disjunction()
        if self._next:
            operand = self._next == "(" or self._next[0].isalnum()
            raise self._unexpected("Write * to multiply." if operand else "")
        return node

    @property
    def _next(self) -> str:
        """The next token, which is empty at the end of the text."""
        return self._tokens[self._position]

    def _take(self, *options: str) -> str:
        """Consume and return the next token if it is one of `options`. Otherwise return ""."""
        if self._next not in options:
            return ""
        self._position += 1
        return self._tokens[self._position - 1]

    def _error(self, problem: str) -> SettingError:
        return SettingError(f"In the formula {shown(self._text)}: {problem}".strip())

    def _unexpected(self, hint: str) -> SettingError:
        """Return the error for an unexpected next token. It quotes up to four tokens before it."""
        before = shown(" ".join(self._tokens[max(self._position - 4, 0) : self._position]))
        what = shown(self._next) if self._next else "the end"
        where = f"after {before}" if self._position else "at the start"
        return self._error(f"did not expect {what} {where}. {hint}")

    def _disjunction(self) -> int:
        node = self._conjunction()
        while self._take("or", "|"):
            left = self._as_condition(node)
            node = self._graph.apply("max", left, self._as_condition(self._conjunction()))
        return node

    def _conjunction(self) -> int:
        node = self._comparison()
        while self._take("and", "&"):
            left = self._as_condition(node)
            node = self._graph.apply("min", left, self._as_condition(self._comparison()))
        return node

    def _as_condition(self, node: int) -> int:
        """Return a node that is 0 where `node` is 0, and 1 elsewhere."""
        graph = self._graph
        if graph.is_condition(node):
            return node
        return graph.apply("select", node, graph.number(1), graph.number(0))

    def _comparison(self) -> int:
        """Parse any "not" and a chain of comparisons. ``a < b < c`` means ``a < b and b < c``."""
        negations = 0
        while self._take("not"):
            negations += 1
        result = left = self._sum()
        chained = False
        while sign := self._take(*_COMPARISONS):
            right = self._sum()
            holds = self._compare(sign, left, right)
            result = self._graph.apply("min", result, holds) if chained else holds
            left, chained = right, True
        if negations % 2:
            return self._negation(result)
        return self._as_condition(result) if negations else result

    def _compare(self, sign: str, left: int, right: int) -> int:
        """Return the node of one comparison, written with only <, <= and ==."""
        if sign in ("==", "!="):
            equal = self._graph.apply("equal", left, right)
            return equal if sign == "==" else self._negation(equal)
        if sign[0] == ">":
            left, right = right, left
        return self._graph.apply("at_most" if sign[-1] == "=" else "less", left, right)

    def _negation(self, node: int) -> int:
        return self._graph.apply("equal", node, self._graph.number(0))

    def _sum(self) -> int:
        node = self._product()
        while sign := self._take("+", "-"):
            node = self._graph.apply("add" if sign == "+" else "sub", node, self._product())
        return node

    def _product(self) -> int:
        node = self._signed_power()
        while sign := self._take("*", "/"):
            node = self._graph.apply("mul" if sign == "*" else "div", node, self._signed_power())
        return node

    def _signed_power(self) -> int:
        """Parse a sign or a power. Every nested expression passes here, so count the depth."""
        if self._depth > MAX_NESTING:
            raise self._error(
                f"it nests deeper than the limit of {MAX_NESTING}. Name its parts: 'u^2; u = ...'."
            )
        self._depth += 1
        if sign := self._take("+", "-"):
            node = self._signed_power()
            node = self._graph.apply("neg", node) if sign == "-" else node
        else:
            node = self._atom()
            if self._take("^", "**"):
                node = self._graph.apply("pow", node, self._signed_power())
        self._depth -= 1
        return node

    def _atom(self) -> int:
        """Parse a number, a name, a function call or an expression in brackets."""
        token = self._next
        if self._take(*self._raw_names):
            return self._resolve(self._raw_names[token])
        if self._take("("):
            node = self._disjunction()
            self._close_bracket()
            return node
        if re.match(r"\.?[0-9]", token):
            self._position += 1
            return self._graph.number(float(token))
        if not READABLE.fullmatch(token) or token in KEYWORDS:
            raise self._unexpected("Expected a number, a name or an opening bracket.")
        self._position += 1
        if ("." in token and self._next == "(") or token in ("np.pi", "numpy.pi", "math.pi"):
            raise self._error(f"{token!r} is not known. {NO_PREFIX}")
        return self._call(token) if self._take("(") else self._resolve(token)

    def _close_bracket(self) -> None:
        if not self._take(")"):
            raise self._unexpected("A ) or an operator is missing.")

    def _call(self, written: str) -> int:
        """Parse the arguments of the function named `written`, after its opening bracket."""
        name = ALIASES.get(written, written)
        if name not in FUNCTIONS:
            raise self._error(f"{written!r} is not a function. {suggestion(written, FUNCTIONS)}")
        args = [self._disjunction()]
        while self._take(","):
            args.append(self._disjunction())
        self._close_bracket()
        # min and max take any number of arguments, which are combined two at a time.
        while name in ("min", "max") and len(args) > 2:
            args.append(self._graph.apply(name, args.pop(), args.pop()))
        wanted = len(FUNCTIONS[name].pullbacks)
        if len(args) != wanted:
            raise self._error(f"{written} takes {wanted} argument(s), and got {len(args)}.")
        return self._graph.apply(name, *args)


def leaf(graph: Graph, name: str) -> int:
    """Return the node of a name that has no definition: the constant π, or a variable."""
    return graph.number(math.pi) if name in ("pi", "π") else graph.name(name)
