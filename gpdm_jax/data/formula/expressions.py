"""One factor of a formula, such as ``log(lag(x) + 1)``, as a syntax tree over its inputs."""

import ast
import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from gpdm_jax.data.formula import functions
from gpdm_jax.data.frames import column_named, find_name
from gpdm_jax.exceptions import InputError, suggestion

# Columns may have names that Python cannot take, so each gets a stand-in before Python reads the
# code. Only the tree that results is checked and run: a misreading here cannot get past a check.
WORD = re.compile(
    r"""[rbfu]{0,2}(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")|`(?P<quoted>[^`]+)`
    |(?<![\w.])(?P<word>[^\W\d][\w.]*)(?=\s*(?P<use>\(|=(?!=))|)""",
    re.VERBOSE,
)
STAND_IN = re.compile(r"_x((?:[0-9a-f]{2})+)_(?:levels_|shift_)?")
# The other keywords, such as ``yield`` and ``return``, are good names for columns.
RESERVED = {"and", "or", "not", "in", "is", "if", "else", "for", "lambda", "None", "True", "False"}
STATA = {"l": "lag({}{})", "f": "lag({}, -{})", "d": "diff({})", "i": "C({})", "c": "{}"}


class Column(NamedTuple):
    """A column or index level of the table, and whether its values are wanted as levels."""

    name: Hashable
    levels: bool = False


class Shift(NamedTuple):
    """A ``lag()`` or ``diff()``, which is taken on all rows before any is dropped."""

    label: str
    function: str
    argument: "Expression"
    periods: int


@dataclass(frozen=True, eq=False)
class Expression:
    """Code in which each column and each shift is a plain name.

    Attributes:
        label: The code as it is shown.
        tree: What is evaluated.
        inputs: What the tree's variables stand for.
        optional: The inputs whose missing values the code handles itself, as ``fillna`` does.
    """

    label: str
    tree: ast.expr
    inputs: dict[str, Column | Shift]
    optional: frozenset[str] = frozenset()

    def walk(self) -> Iterator["Expression"]:
        """This expression and the arguments of its shifts, however deep."""
        yield self
        for source in self.inputs.values():
            if isinstance(source, Shift):
                yield from source.argument.walk()


def of_column(name: str, frame: pd.DataFrame, levels: bool = False) -> Expression:
    """The expression that is just a column."""
    key = _stand_in(name)
    return Expression(name, ast.Name(key, ast.Load()), {key: Column(_found(name, frame), levels)})


def of_code(code: str, frame: pd.DataFrame) -> Expression:
    """The expression of Python code, whose variables are the table's columns."""
    source = WORD.sub(lambda match: _with_stand_in(match, frame), code).strip()
    try:
        tree = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError) as error:
        reason = getattr(error, "msg", error)
        raise InputError(f"{code!r} cannot be evaluated: {reason}.") from None
    return _Binder(source, frame).expression(tree)


def _stand_in(name: str) -> str:
    return f"_x{name.encode().hex()}_"


def written(code: str) -> str:
    """Text with the user's own words in place of their stand-ins."""
    return STAND_IN.sub(lambda match: bytes.fromhex(match[1]).decode(errors="replace"), code)


def _with_stand_in(match: re.Match, frame: pd.DataFrame) -> str:
    word, called = match["word"], match["use"] == "("
    if match["quoted"]:
        return _stand_in(match["quoted"])
    if not word or word in RESERVED or match["use"] == "=" or (called and "." not in word):
        return match[0]
    # A dot is part of a name in "gdp.pc", and leads to a method in "x.fillna(0)".
    parts = word.split(".")
    ends = [k for k in range(len(parts) - 1, 0, -1) if called or hasattr(pd.Series, parts[k])]
    if not called and find_name(frame, word) is not None:
        return _stand_in(word)
    if parts[0] in functions.MODULES or word in (*functions.CONTRASTS, *functions.TYPES):
        return word
    known = (k for k in ends if find_name(frame, ".".join(parts[:k])) is not None)
    end = next(known, ends[-1] if ends else len(parts))
    return ".".join([_stand_in(".".join(parts[:end])), *parts[end:]])


def _found(name: str, frame: pd.DataFrame) -> Hashable:
    stata = re.fullmatch(r"(?i)([lfdic])(\d*)\.(.+)", name)
    if stata and find_name(frame, name) is None:
        letter, steps, variable = stata[1].lower(), stata[2], stata[3]
        steps = (steps or "1") if letter == "f" else steps and f", {steps}"
        ours = STATA[letter].format(variable, steps)
        if letter == "d" and stata[2] == "2":
            ours = f"diff({ours})"
        raise InputError(f"There is no column {name!r}. For Stata's operator, write {ours}.")
    column_named(frame, name)
    return find_name(frame, name)


class _Binder(ast.NodeTransformer):
    """Finds the inputs of a tree, and puts a name in the place of each shift."""

    def __init__(self, source: str, frame: pd.DataFrame) -> None:
        self.source, self.frame = source, frame
        self.inputs: dict[str, Column | Shift] = {}
        self.optional: set[str] = set()
        self.local: set[str] = set()

    def expression(self, tree: ast.expr) -> Expression:
        for node in ast.walk(tree):
            if isinstance(node, ast.arg):
                self.local.add(node.arg)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                self.local.add(node.id)
        tree = ast.fix_missing_locations(self.visit(tree))
        optional = frozenset(self.optional & set(self.inputs))
        return Expression(written(ast.unparse(tree)), tree, self.inputs, optional)

    def visit_Name(self, node: ast.Name) -> ast.Name:
        if node.id in self.local:
            return node
        if STAND_IN.fullmatch(node.id):
            self.inputs[node.id] = Column(_found(written(node.id), self.frame))
        elif node.id not in functions.scope():
            usual = ("log", "exp", "sqrt", "abs", "lag", "diff", "center", "scale", "poly", "bs")
            hint = suggestion(node.id, (*usual, "C", "I"))
            raise InputError(f"A formula has no function {node.id!r}. {hint}")
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = getattr(node.func, "id", None)
        if name in functions.SHIFTS:
            return self._shift(name, node)
        if name == "Q":
            return self._quoted(node)
        method = getattr(node.func, "attr", None)
        if method in ("shift", "diff", "pct_change") and "groupby" not in ast.unparse(node.func):
            raise InputError(
                f"{written(ast.unparse(node))} would run on from one unit into the next. Write"
                " lag(x) or diff(x)."
            )
        before = set(self.inputs)
        self.generic_visit(node)
        if name in ("C", "i") and node.args and isinstance(first := node.args[0], ast.Name):
            column = self.inputs.get(first.id)
            if isinstance(column, Column):
                if first.id not in before:
                    del self.inputs[first.id]
                first.id += "levels_"
                self.inputs[first.id] = column._replace(levels=True)
        if method in functions.MISSING_AWARE:
            self.optional |= {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
        return node

    def _quoted(self, node: ast.Call) -> ast.Name:
        name = getattr(node.args[0], "value", None) if len(node.args) == 1 else None
        if node.keywords or not isinstance(name, str):
            raise InputError("Q() takes a column's name in quotes, and nothing else.")
        key = _stand_in(ast.unparse(node))
        self.inputs[key] = Column(_found(name, self.frame))
        return ast.Name(key, ast.Load())

    def _shift(self, function: str, node: ast.Call) -> ast.Name:
        label = written(ast.get_source_segment(self.source, node) or "")
        counts = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
        if not node.args or len(counts) > 1 or any(k.arg != "periods" for k in node.keywords):
            raise InputError(f"{label} must read {function}(x) or {function}(x, periods).")
        try:
            periods = ast.literal_eval(counts[0]) if counts else 1
        except (ValueError, TypeError):
            periods = None
        if not isinstance(periods, int) or abs(periods) > 2**53:
            raise InputError(f"{label}: the number of periods must be a whole number.")
        for inner in ast.walk(node.args[0]):
            name = getattr(inner.func, "id", "") if isinstance(inner, ast.Call) else ""
            if name not in ("Q", *functions.SHIFTS) and functions.is_stateful(name):
                raise InputError(
                    f"{label}: {name}() depends on the whole sample, so it goes outside, as in"
                    f" {name}(lag(x))."
                )
        argument = _Binder(self.source, self.frame).expression(node.args[0])
        key = _stand_in(label) + "shift_"
        self.inputs[key] = Shift(label, function, argument, periods)
        return ast.Name(key, ast.Load())
