"""A formula's terms as a reader would write them."""

import re
from collections.abc import Mapping
from typing import Any

NAME = r"[^\W\d][\w.]*"


def readable(term: Any, labels: Mapping[str, str] | None = None) -> str:
    """``log(real_wage)`` as "Log real wage". ``labels`` name whole terms or their variables."""
    term, labels = str(term), labels or {}
    if term in labels:
        return str(labels[term])
    text = _words(term, labels)
    # A symbol such as x1 or y keeps its case.
    return text[0].upper() + text[1:] if re.match(r"[a-z]{3,}\b", text) else text


def factors(term: str) -> list[str]:
    """The parts of an interaction such as ``x:C(region)[T.West]``; or else the term alone."""
    depth = 0
    for k, character in enumerate(term):
        depth += (character in "([") - (character in ")]")
        if character == ":" and not depth:
            return [term[:k], *factors(term[k + 1 :])]
    return [term]


def _words(term: str, labels: Mapping[str, str]) -> str:
    term = term.strip()
    if term in labels:
        return str(labels[term])
    if re.fullmatch(NAME, term):
        return term.replace("_", " ").strip() or term
    if len(parts := factors(term)) > 1:
        return " × ".join(_words(part, labels) for part in parts)
    if found := re.fullmatch(rf"(?:C\(({NAME}).*\)|({NAME}))\[(?:T\.)?(.*)\]", term):
        return f"{_words(found[1] or found[2], labels)}: {found[3]}"
    if found := re.fullmatch(rf"i\(({NAME})(?:, ({NAME}))?(?:,.*)?\)(?:\[(.*)\])?", term):
        level = _words(found[1], labels) + f": {found[3]}" * bool(found[3])
        return f"{_words(found[2], labels)} × {level}" if found[2] else level
    if found := re.fullmatch(rf"C\(({NAME}), Treatment.*\)", term):
        return _words(found[1], labels)
    if found := re.fullmatch(rf"I\(({NAME})\s*\*\*\s*([23])\)", term):
        return f"{_words(found[1], labels)} {'squared' if found[2] == '2' else 'cubed'}"
    single = rf"(?:\w+\()*{NAME}(?:,\s*-?\d+|\))*?"
    if found := re.fullmatch(rf"(?:np\.)?(log|diff|lag)\(({single})(?:,\s*(-?\d+))?\)", term):
        inner, steps = _words(found[2], labels), int(found[3] or 1)
        if found[1] == "lag":
            return f"{inner} (t {'−' if steps > 0 else '+'} {abs(steps)})"
        if steps == 1:
            return f"{'log' if found[1] == 'log' else 'Δ'} {inner}"
    return term
