"""The data frame in an R file. A column is converted by its class, or left out by name."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from rdata.parser import CharFlags, RObject, RObjectType

from gpdm_jax.data.files import dates, decoding, r_objects
from gpdm_jax.data.files.options import Options
from gpdm_jax.data.files.r_objects import tagged, words
from gpdm_jax.exceptions import InputError, listing, suggestion

NUMBERS = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL)
# Classes that can wrap any vector, and so say nothing of what its numbers mean.
WRAPPERS = {"AsIs", "labelled", "pseries", "vctrs_vctr", "matrix", "array"}
# Classes whose stored numbers are their values.
PLAIN = {"numeric", "double", "integer", "logical", "haven_labelled", "labelled_spss"}
PLAIN |= {"difftime", "ts", "table", "poly", "basis", "units", "yearmon", "yearqtr"}
# Classes that count days from 1970. The last three are tsibble's.
DAYS = {"Date", "yearquarter", "yearmonth", "yearweek"}
NA_INTEGER64 = np.iinfo(np.int64).min
# How R prints the level that addNA() makes, which is a category and not a missing value.
NA_LEVEL = "<NA>"


def read(data: bytes, options: Options) -> pd.DataFrame:
    """The one data frame of the file, or the one that ``sheet`` names."""
    try:
        parsed = r_objects.parse(data)
    except (NotImplementedError, KeyError, RecursionError) as error:
        raise InputError(
            f"The R file holds objects that cannot be parsed ({error}). Save the table alone, as"
            " in saveRDS(table, file)."
        ) from error
    reader = _Reader(options, options.encoding or parsed.extra.encoding or "utf-8")
    columns = list(reader.columns("", reader.only_frame(parsed.object)))
    if len({len(values) for _, values in columns}) > 1:
        raise ValueError("its columns differ in length")
    frame = pd.DataFrame({k: values for k, (_, values) in enumerate(columns)})
    return frame.set_axis([name for name, _ in columns], axis=1)


@dataclass
class _Reader:
    """``native`` is the encoding of the strings that are not marked with one."""

    options: Options
    native: str

    def only_frame(self, root: RObject) -> RObject:
        if "data.frame" in words(root, "class"):
            return root
        members = dict(self.members(root)) if root.info.type is RObjectType.VEC else tagged(root)
        frames = [name for name, item in members.items() if "data.frame" in words(item, "class")]
        if not frames:
            raise InputError(
                "The R file holds no data frame. Save one, as in saveRDS(table, file)."
            )
        sheet = self.options.sheet
        if sheet is None and len(frames) > 1:
            raise InputError(
                f"The file holds the data frames {listing(frames)}. Choose one, as in"
                f' sheet="{frames[0]}".'
            )
        if sheet is not None and str(sheet) not in frames:
            raise InputError(f"There is no data frame {sheet!r}. {suggestion(sheet, frames)}")
        return members[frames[0] if sheet is None else str(sheet)]

    def members(self, item: RObject) -> Iterator[tuple[str, RObject]]:
        names = self.names(tagged(item.attributes).get("names"), len(item.value))
        return zip(names, item.value, strict=True)

    def names(self, strings: RObject | None, count: int) -> list[str]:
        if strings is None or strings.info.type is not RObjectType.STR:
            return [str(k + 1) for k in range(count)]
        return [name or "" for name in self.text(strings)]

    def columns(self, name: str, item: RObject) -> Iterator[tuple[str, Any]]:
        """A table or matrix inside a table is spread as R writes it, into ``name.part``."""
        classes = words(item, "class")
        if "data.frame" in classes:
            for part, member in self.members(item):
                yield from self.columns(f"{name}.{part}" if name else part, member)
            return
        attributes = tagged(item.attributes)
        shape = list(attributes["dim"].value) if "dim" in attributes else []
        width = int(np.prod(shape[1:]))
        values = self.values(name, item) if len(shape) <= 2 else None
        if values is None:
            kind = "list" if item.info.type is RObjectType.VEC else "array, complex or raw"
            self.options.notes.append(
                f"Column {name!r} is left out: its R class ({', '.join(classes) or kind}) is not"
                " read. To use it, convert it in R with as.numeric() or as.character()."
            )
        elif width == 1:
            yield name, values
        else:
            heads = attributes["dimnames"].value[1] if "dimnames" in attributes else None
            for k, part in enumerate(self.names(heads, width)):
                yield f"{name}.{part}", values[k * shape[0] : (k + 1) * shape[0]]

    def values(self, name: str, item: RObject) -> Any:
        """A vector's values as an array, or None if its class does not tell what they mean."""
        classes = set(words(item, "class")) - WRAPPERS
        attributes = tagged(item.attributes)
        if "POSIXlt" in classes:
            return _clock_times({part: _floats(member) for part, member in self.members(item)})
        if item.info.type is RObjectType.STR:
            cells = pd.array(self.text(item), "string")
            if "na_values" in attributes:
                cells[cells.isin(self.text(attributes["na_values"]))] = None
            return cells
        if item.info.type not in NUMBERS:
            return None
        if "factor" in classes:
            levels = [
                NA_LEVEL if text is None else text for text in self.text(attributes["levels"])
            ]
            places, distinct = pd.factorize(np.array(levels, object))
            codes = np.append(-1, places)[np.ma.filled(item.value, 0)]
            return pd.Categorical.from_codes(codes, distinct, "ordered" in classes)
        if "integer64" in classes:
            integers = item.value.view(np.int64)
            return pd.arrays.IntegerArray(integers, integers == NA_INTEGER64)
        numbers = _floats(item)
        # haven keeps the codes that SPSS declares missing, with their list or range beside them.
        if "na_values" in attributes:
            numbers[np.isin(numbers, _floats(attributes["na_values"]))] = np.nan
        if "na_range" in attributes:
            low, high = _floats(attributes["na_range"])
            numbers[(low <= numbers) & (numbers <= high)] = np.nan
        if "POSIXct" in classes:
            return self.instants(name, numbers, "".join(words(item, "tzone")[:1]))
        if classes & DAYS:
            return dates.from_seconds(numbers * dates.DAY)
        if classes and not classes & PLAIN:
            return None
        return pd.array(numbers, "boolean") if item.info.type is RObjectType.LGL else numbers

    def instants(self, name: str, seconds: np.ndarray, zone: str) -> pd.DatetimeIndex:
        """Times in their zone. R stores none for times in the zone of the computer itself."""
        stamps = dates.from_seconds(seconds)
        if zone:
            with contextlib.suppress(LookupError, ValueError):
                return stamps.tz_localize("UTC").tz_convert(zone)
        hours = ((stamps - stamps.round("D")).dropna() / pd.Timedelta(hours=1)).to_numpy()
        if not hours.any():
            return stamps.tz_localize("UTC")
        # Midnights in one zone differ in UTC by no more than the hour of summer time.
        midnights = np.ptp(hours) <= 1 and not (4 * hours % 1).any() and np.abs(hours).max() < 12
        stamps = stamps.round("D") if midnights else stamps.tz_localize("UTC")
        reading = f"as midnights at UTC{-hours[0]:+g}" if midnights else "in UTC"
        self.options.notes.append(
            f"Column {name!r} has no known time zone. Its times were read {reading}, so the first"
            f" is {stamps.dropna()[0]}. If that is wrong, set its attribute tzone in R."
        )
        return stamps

    def text(self, strings: RObject) -> list[str | None]:
        """Each string in the encoding that R states for it, or else in the likeliest one."""
        cells: list[str | None] = []
        undecoded = {}
        for row, string in enumerate(strings.value):
            encoding = "utf-8" if string.info.gp & CharFlags.UTF8.value else self.native
            if string.info.gp & CharFlags.LATIN1.value:
                encoding = "cp1252"  # R reads its latin1 as Windows does.
            try:
                cells.append(None if string.value is None else string.value.decode(encoding))
            except (UnicodeDecodeError, LookupError):
                cells.append(None)
                undecoded[row] = string.value
        decoded = decoding.decode_cells(undecoded.values(), self.options)
        for row, raw in undecoded.items():
            cells[row] = decoded[raw]
        return cells


def _floats(item: RObject) -> np.ndarray:
    if item.info.type not in NUMBERS:
        return np.empty(0)
    return np.ma.filled(item.value.astype(float), np.nan)


def _clock_times(fields: dict[str, np.ndarray]) -> pd.DatetimeIndex:
    """What strptime() gives: the fields of a clock, with years from 1900 and months from 0."""
    months = 12 * (fields["year"] - 70) + fields["mon"]
    first_days = np.nan_to_num(months).astype("datetime64[M]").astype("datetime64[D]")
    days = np.where(np.isnan(months), np.nan, first_days.astype(float)) + fields["mday"] - 1
    seconds = 3600 * fields["hour"] + 60 * fields["min"] + fields["sec"]
    return dates.from_seconds(days * dates.DAY + seconds)
