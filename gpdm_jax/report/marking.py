"""Labels for maketables, which escapes nothing in LaTeX and does not say which format it wants.

It does replace the entries of its table of symbols in each format. So a special character gets an
invisible mark, and the pair an entry in that table.
"""

import re
import sys
from collections.abc import Iterable

from gpdm_jax.report.escaping import latex
from gpdm_jax.report.names import factors

MARK = "\N{SOFT HYPHEN}"


def marked(text: str) -> str:
    """Text that maketables escapes in LaTeX, and shows as it is in other formats."""
    symbols = getattr(sys.modules.get("maketables.symbols"), "SYMBOLS", None)
    if symbols is None:
        return text
    # maketables finds a category's level by its brackets.
    for character in set(text) - set(symbols) - set("[]"):
        if latex(character) != character:
            unchanged = dict.fromkeys(("html", "docx", "typst", "plain"), character)
            symbols[MARK + character] = unchanged | {"tex": latex(character)}
    return "".join(MARK + c if MARK + c in symbols else c for c in text)


def row_name(term: str) -> str:
    """A term with marks only where no label can reach, so that users still find it by name."""
    parts = []
    for part in factors(term):
        variable, bracket, level = part.partition("[")
        if bracket and part.endswith("]"):
            parts.append(f"{variable}[{marked(level)}")
        else:
            parts.append(marked(part) if bracket or "C(" in part else part)
    return ":".join(parts)


def variable_labels(outcome: str, rows: Iterable[str]) -> dict[str, str]:
    """The default labels of the outcome and of the variables in the rows' names."""
    variables = [part.partition("[")[0] for row in rows for part in factors(row)]
    names = [re.sub(r"^C\(([^,]+)(,.*)?\)$", r"\1", variable) for variable in variables]
    return {name: marked(name) for name in (outcome, *names) if marked(name) != name}
