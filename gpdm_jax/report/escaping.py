"""Users' labels stay text: in a terminal, in LaTeX, in a plot and in a spreadsheet."""

import csv
import re
import unicodedata
from typing import Any

import pandas as pd

_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "–": "--",
    "²": "$^2$",
    "ł": r"\l{}",
    "Ł": r"\L{}",
    "ı": r"\i{}",
}
_MATHEMATICS = {"−": "-", "′": "'", "×": r"\times", "≤": r"\leq", "≥": r"\geq", "≠": r"\neq"}
_MATHEMATICS |= {"≈": r"\approx", "∞": r"\infty", "√": r"\surd", "→": r"\to", "ς": r"\varsigma"}
_MATHEMATICS |= dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
# LaTeX's default font encoding lacks these. T1 has them, and needs no package.
_T1 = {"ð": "dh", "Ð": "DH", "þ": "th", "Þ": "TH", "đ": "dj", "Đ": "DJ", "ŋ": "ng", "Ŋ": "NG"}
_T1 |= {"«": "guillemotleft", "»": "guillemotright", "‹": "guilsinglleft", "›": "guilsinglright"}
_T1 |= {"„": "quotedblbase", "‚": "quotesinglbase"}
_IN_T1 = r"{\fontencoding{T1}\selectfont%s}"
_LATIN_OR_GREEK = "LATIN|GREEK|MODIFIER|CARON|SYMBOL|SCRIPT|DOUBLE-STRUCK|^COMBINING"
# Each combining mark, and the name of its command.
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0326\u0327\u0328",
        [*"`'^~=u.\"rHvd", "textcommabelow", "c", "k"],
        strict=True,
    )
)
# Windows writes redirected output in cp1252, which lacks these.
_PLAIN = {"−": "-", "≤": "<=", "≥": ">=", r"\bΔ\b": "Diff.", r"\bτ\b": "tau"}


def printable(label: Any) -> str:
    """One line without control characters."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", str(label))


def plain(label: Any) -> str:
    """One line for a terminal, with the symbols of a table spelt out."""
    text = printable(label)
    for symbol, spelling in _PLAIN.items():
        text = re.sub(symbol, spelling, text)
    return text


def latex(label: Any) -> str:
    """LaTeX that typesets the label as it is."""
    return "".join(map(_typeset, unicodedata.normalize("NFC", printable(label))))


def _typeset(character: str) -> str:
    """A character as pdflatex can set it without packages. Other scripts are left to XeLaTeX."""
    if character in _LATEX:
        return _LATEX[character]
    if character in _MATHEMATICS:
        return f"${_MATHEMATICS[character]}$"
    if character in _T1:
        return _IN_T1 % f"\\{_T1[character]}"
    if character.encode("cp1252", "ignore"):
        return character
    name = unicodedata.name(character, "")
    if "α" <= character <= "ω" or "Α" <= character <= "Ω":
        letter = name.split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{letter.title() if character.isupper() else letter}$"
    if unicodedata.category(character)[0] in "LM" and not re.search(_LATIN_OR_GREEK, name):
        return character
    base, *marks = list(unicodedata.normalize("NFD", character))
    if base.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        accented = f"\\{_ACCENTS[marks[0]]}{{{base}}}"
        return _IN_T1 % accented if "OGONEK" in name else accented
    # XeLaTeX and LuaLaTeX get the character itself, and pdflatex the nearest one that it has.
    nearest = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFKD", character))
    if nearest == character:
        stroked = re.match(r"LATIN \w+ LETTER (\w) ", name)
        nearest = "?" if not stroked else stroked[1] if character.isupper() else stroked[1].lower()
    return rf"\ifdefined\Umathcode{{}}{character}\else{{}}{latex(nearest)}\fi{{}}"


def plot_text(label: Any) -> str:
    """Text that matplotlib does not read as mathematics."""
    return printable(label).replace("$", r"\$")


def _inert(cell: Any) -> Any:
    formula = isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell)
    return f"'{cell}" if formula else cell


def csv_text(table: pd.DataFrame) -> str:
    """CSV in which text that a spreadsheet would run as a formula starts with an apostrophe.

    All text is quoted, so that it stays one cell where the separator is taken to be a semicolon.
    """
    safe = table.set_axis(range(table.shape[1]), axis=1)
    for k in safe.select_dtypes(exclude=["number", "bool", "datetime"]):
        safe[k] = safe[k].astype(object).map(_inert)
    header = [_inert(str(name)) for name in table.columns]
    return safe.to_csv(
        index=False, header=header, lineterminator="\r\n", quoting=csv.QUOTE_NONNUMERIC
    )
