"""A download's values as numbers, though flags and marks such as "no data" made them text."""

import numpy as np
import pandas as pd

from gpdm_jax.exceptions import InputError

# Eurostat's mark after a number or a colon, as in "2.1 p".
FLAG = r"^(.*[0-9]|:) +[A-Za-z@|]{1,4}$"
BLANKS = ("no data", "No data", "No Data")


def numbers(table: pd.DataFrame) -> np.ndarray:
    """The columns as floats. The decimal mark is judged on all the text among them at once."""
    import pyarrow as pa
    import pyarrow.compute as pc

    from gpdm_jax.data.files import numerals
    from gpdm_jax.data.files.columns import distinct_cells

    values = np.empty(table.shape)
    texts = []
    for j, (_, column) in enumerate(table.items()):
        kind = pd.api.types.infer_dtype(column)
        if kind in ("floating", "integer", "mixed-integer-float", "boolean", "decimal", "empty"):
            values[:, j] = column.to_numpy(float, na_value=np.nan)
        else:
            texts.append(j)
    if not texts:
        return values
    cells = pd.concat([table.iloc[:, j].astype("string") for j in texts], ignore_index=True)
    shown, codes = distinct_cells(pa.array(cells, pa.large_string(), from_pandas=True))
    plain = numerals.in_ascii(pc.replace_substring_regex(shown, FLAG, r"\1"))
    plain = numerals.without_marks(plain, BLANKS)

    def refusal(bad: pa.Array, reason: str) -> InputError:
        j, row = divmod(pc.index(bad.take(codes), True).as_py(), len(table))
        cell = str(table.iloc[row, texts[j]])[:80]
        return InputError(
            f"{cell!r} in row {table.index[row]} of the column {table.columns[texts[j]]!r} {reason}"
        )

    if (spelling := numerals.spelling(plain, None, None)) is None:
        fits = [numerals.matches(plain, numerals.pattern(mark)) for mark in ".,"]
        raise refusal(
            pc.invert(max(fits, key=numerals.count)),
            "is not a number. Correct it, or list it in na_values= if it means missing.",
        )
    if len(spelling.marks) == 2 and spelling.two_way:
        raise refusal(
            numerals.matches(plain, numerals.TWO_WAY),
            "may have a decimal mark or a thousands separator. Read the file with decimal=.",
        )
    mark = spelling.marks[0]
    for gap in " '.,".replace(mark, ""):
        plain = pc.replace_substring(plain, gap, "")
    read = pc.utf8_ltrim(pc.replace_substring(plain, ",", "."), "+").cast(pa.float64())
    values[:, texts] = read.take(codes).to_numpy(zero_copy_only=False).reshape(len(texts), -1).T
    return values
