"""A formula's parts and terms, from formulaic's tokens."""

import ast
import re
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import pandas as pd

from gpdm_jax.data.formula.expressions import Column, Expression, Shift, of_code, of_column
from gpdm_jax.exceptions import InputError

FORMS = ("~", "~|", "~|~", "~||~")


class Side(NamedTuple):
    """Terms as they were written, and in ``code`` with a key of ``factors`` for each factor."""

    text: str
    code: str
    factors: dict[str, Expression]

    def labelled(self, text: Any) -> str:
        """Text with the factors' labels in place of their keys."""
        labels = {key: factor.label for key, factor in self.factors.items()}
        return re.sub(r"_factor\d+_", lambda key: labels.get(key[0], key[0]), str(text))


class Effect(NamedTuple):
    """An effect for each combination of the levels of some factors, such as ``sector^year``.

    With a ``slope`` it is each combination's coefficient on that variable, as in ``state[year]``.
    """

    name: str
    factors: tuple[Expression, ...]
    slope: Expression | None = None

    @property
    def inputs(self) -> tuple[Expression, ...]:
        """The factors, and any slope's variable."""
        return self.factors if self.slope is None else (*self.factors, self.slope)


class Formula(NamedTuple):
    """``outcome ~ exogenous | effects | endogenous ~ excluded``, bound to a table's columns.

    Attributes:
        outcome: The left side.
        regressors: The exogenous and the endogenous terms.
        effects: The effects to absorb.
        instruments: The exogenous terms and the excluded instruments, or None.
        intercept: Whether ``1`` is one of the regressors' terms.
    """

    outcome: Side
    regressors: Side
    effects: tuple[Effect, ...]
    instruments: Side | None
    intercept: bool

    def expressions(self) -> Iterator[Expression]:
        """All the code that the formula holds."""
        sides = filter(None, (self.outcome, self.regressors, self.instruments))
        factors = [factor for side in sides for factor in side.factors.values()]
        for factor in (*factors, *(f for effect in self.effects for f in effect.inputs)):
            yield from factor.walk()

    def has_shifts(self) -> bool:
        """Whether there is a ``lag()`` or a ``diff()``."""
        return any(isinstance(s, Shift) for e in self.expressions() for s in e.inputs.values())


def columns_in(*expressions: Expression) -> list[Hashable]:
    """The names of the columns that the expressions read."""
    inputs = (s for whole in expressions for part in whole.walk() for s in part.inputs.values())
    return list(dict.fromkeys(source.name for source in inputs if isinstance(source, Column)))


def parse(formula: str, frame: pd.DataFrame) -> Formula:
    """Read a formula. Nothing in it is run."""
    if not isinstance(formula, str):
        raise InputError(f"The formula must be text such as 'y ~ a + b', not {formula!r}.")
    cuts = [
        place
        for token, depth in _tokens(formula)
        if _kind(token) == "operator" and depth == 0
        for place in range(token.source_start, token.source_end + 1)
        if formula[place] in "~|"
    ]
    form = "".join(formula[cut] for cut in cuts)
    bounds = zip([-1, *cuts], [*cuts, len(formula)], strict=True)
    parts = [formula[start + 1 : end].strip() for start, end in bounds]
    if "|" not in form and (len(parts) < 2 or not all(parts)):
        raise InputError(
            f"The formula {formula!r} must read 'outcome ~ regressors'; 'y ~ 1' has no regressors."
        )
    if form not in FORMS or not all(parts):
        raise InputError(
            f"The formula {formula!r} must have one '~', or read 'y ~ w | effects', 'y ~ w | x ~ z'"
            " or 'y ~ w | effects | x ~ z', where z instruments x."
        )
    left, right, *rest = parts
    # As in R. Read as a list of terms, "y - x" would be y alone.
    if any(_kind(t) == "operator" and re.search("[-*/^<>=]", t.token) for t, _ in _tokens(left)):
        left = f"I({left})"
    outcome = side_of(left, frame)
    effects = _effects(rest[0], frame) if len(rest) % 2 else ()
    if len(rest) < 2:
        return Formula(outcome, side_of(right, frame), effects, None, _has_one(right))
    exogenous = "" if right == "1" else f"{right} + "
    regressors = side_of(exogenous + rest[-2], frame)
    # A term that is listed among the exogenous ones too is instrumented all the same.
    endogenous = {_factors_in(term, frame) for term in _summands(rest[-2])} - {frozenset()}
    included = [term for term in _summands(exogenous) if _factors_in(term, frame) not in endogenous]
    instruments = side_of(" + ".join([*included, rest[-1]]), frame)
    twice = any(_factors_in(term, frame) in endogenous for term in _summands(rest[-1]))
    if twice or _factors_in(rest[-2], frame) <= _factors_in(instruments.text, frame):
        raise InputError(
            f"In {formula!r}, {rest[-2]!r} would be its own instrument. Write an endogenous"
            " regressor once, between the last '|' and '~'."
        )
    return Formula(outcome, regressors, effects, instruments, _has_one(exogenous))


def side_of(text: str, frame: pd.DataFrame) -> Side:
    """Terms whose code is taken out, so that formulaic is left with names and operators alone."""
    keys: dict[str, str] = {}
    factors, code = {}, []
    for token, _ in _tokens(text):
        word = token.token
        if _kind(token) in ("name", "python"):
            factor = _factor(token, frame)
            word = keys.setdefault(ast.dump(factor.tree), f"_factor{len(keys)}_")
            factors[word] = factor
        elif word == "in":
            word = "%in%"
        elif word == ".":
            raise InputError(f"{text!r} must list its regressors, without '.'.")
        elif not re.fullmatch(r"[-+*/:^]+|[0-9.]+|[()\[\]]", word):
            raise InputError(
                f"{text!r} cannot be evaluated: {word!r} has no meaning among terms. Wrap"
                " arithmetic and comparisons in I(), and a name with odd characters in backticks."
            )
        code.append(word)
    return Side(text, " ".join(code), factors)


def _summands(text: str) -> list[str]:
    """The parts of a side between its outermost plus signs."""
    cuts = [
        token.source_start for token, depth in _tokens(text) if token.token == "+" and not depth
    ]
    bounds = zip([-1, *cuts], [*cuts, len(text)], strict=True)
    parts = [text[start + 1 : end].strip() for start, end in bounds]
    return [part for part in parts if part]


def _factors_in(text: str, frame: pd.DataFrame) -> frozenset[str]:
    return frozenset(factor.label for factor in side_of(text, frame).factors.values())


def _factor(token: Any, frame: pd.DataFrame, levels: bool = False) -> Expression:
    if _kind(token) == "name":
        return of_column(token.token, frame, levels)
    return of_code(token.token, frame)


def _effects(text: str, frame: pd.DataFrame) -> tuple[Effect, ...]:
    if text == "0":
        return ()
    tokens = [token for token, _ in _tokens(text)]
    shape = "".join("a" if _kind(t) in ("name", "python") else f"<{t.token}>" for t in tokens)
    if not re.fullmatch(r"a(<[+^:]>a)*", shape):
        raise InputError(
            f"The effects {text!r} must be columns joined by '+', or by '^' for each combination"
            " of their values, as in 'sector^year + region'. A trend for each is 'region[year]'."
        )
    effects: list[Effect] = []
    for joint, token in zip(["+", *(t.token for t in tokens[1::2])], tokens[::2], strict=True):
        factor, slopes = _with_slopes(token, frame)
        name, factors, slope = ("", (), None) if joint == "+" else effects.pop()
        if slope is not None:
            raise InputError(f"In {text!r}, a slope goes after the last of the joined columns.")
        name, factors = (name + joint) * bool(name) + factor.label, (*factors, factor)
        effects.append(Effect(name, factors))
        effects += [Effect(f"{name}[{slope.label}]", factors, slope) for slope in slopes]
    distinct = {
        (frozenset(f.label for f in effect.factors), effect.slope and effect.slope.label): effect
        for effect in effects
    }
    return tuple(distinct.values())


def _with_slopes(token: Any, frame: pd.DataFrame) -> tuple[Expression, list[Expression]]:
    """A factor of an effect, and the variables in the brackets after it."""
    found = re.fullmatch(r"([^\[\]]+)\[(.*)\]", token.token) if _kind(token) == "python" else None
    if found is None:
        return _factor(token, frame, levels=True), []
    if found[2].startswith("["):
        raise InputError(
            f"{token.token!r} would give slopes without intercepts, which is not offered. Write"
            f" {found[1]}{found[2]}."
        )
    variables = re.split(r",(?![^()]*\))", found[2])
    factor = _factor(_tokens(found[1])[0][0], frame, levels=True)
    return factor, [of_code(variable, frame) for variable in variables]


def _has_one(text: str) -> bool:
    outline = (t.token if depth == 0 and _kind(t) != "name" else "_" for t, depth in _tokens(text))
    words = ["+", *outline, "+"]
    return any(words[k : k + 3] == ["+", "1", "+"] for k in range(len(words)))


def _kind(token: Any) -> str:
    return str(token.kind.value)


def _tokens(text: str) -> list[tuple[Any, int]]:
    """formulaic's tokens, each with the number of brackets that are open around it."""
    from formulaic.errors import FormulaicError
    from formulaic.parser.algos import tokenize

    try:
        tokens = list(tokenize(text))
    except FormulaicError as error:
        reason = str(error).splitlines()[0]
        if "quote context" in reason:
            raise InputError(f"A bracket or a quote is not closed in {text!r}.") from None
        raise InputError(f"{text!r} cannot be evaluated: {reason}") from None
    found, depth = [], 0
    for token in tokens:
        found.append((token, depth))
        if _kind(token) == "context":
            depth += 1 if token.token in "([" else -1
    return found
