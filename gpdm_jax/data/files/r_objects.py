"""R's serialised objects. rdata parses them, and only those of one table are looked into.

Converting a whole file would fail on the functions, models and notes that stand beside the table.
"""

import re
from typing import Any

import numpy as np
from rdata import parser
from rdata.parser import RObject, RObjectType
from rdata.parser._xdr import ParserXDR

from gpdm_jax.data.files import limits

# Types that rdata lacks, and those that it has with the same layout: a raw vector and a string,
# a pairlist and a call in byte code, a package and a namespace, and base R or an unbound value and
# the global environment.
SAME_LAYOUT = {24: 9, 239: 240, 248: 249, 250: 253, 252: 253}
# The types that byte code writes in a way of its own. rdata takes others within it for such too.
BYTE_CODE = {2, 6, 21, 239, 240, 243, 244}


class _Parser(ParserXDR):
    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None
    ) -> RObject:
        if info_int in BYTE_CODE:
            kind = SAME_LAYOUT.get(info_int, info_int)
            return super().parse_R_object(reference_list, bytecode_rep_list, kind)
        content = self.file.getbuffer()
        place = self.file.tell() + 3
        content[place] = SAME_LAYOUT.get(content[place], content[place])
        return super().parse_R_object(reference_list)


def _integer_sequence(state: RObject) -> tuple[Any, np.ndarray]:
    """R's compact ``a:b``, which rdata cuts short if it counts down."""
    length, start, step = map(int, state.value)
    limits.check_shape(length, 1)
    info = parser.RObjectInfo(RObjectType.INT, False, False, False, 0, 0)
    return info, start + step * np.arange(length)


def _numbers_as_text(state: RObject) -> tuple[Any, list[RObject]]:
    """R's deferred ``as.character``, in which rdata spells out NA."""
    numbers = state.value[0]
    numbers.value = np.ma.filled(numbers.value.astype(float), np.nan)
    info, strings = parser.DEFAULT_ALTREP_MAP[b"deferred_string"](state)
    for row in np.flatnonzero(np.isnan(numbers.value)):
        strings[row].value = None
    return info, strings


COMPACT_FORMS = {
    **parser.DEFAULT_ALTREP_MAP,
    b"compact_intseq": _integer_sequence,
    b"deferred_string": _numbers_as_text,
    b"wrap_list": parser.DEFAULT_ALTREP_MAP[b"wrap_real"],
}


def parse(data: bytes) -> parser.RData:
    """The tree of objects in an unpacked .rds or .RData file."""
    head = re.match(rb"(RDX.\n)?X\n", data)
    if head is None:
        return parser.parse_data(data, altrep_constructor_dict=COMPACT_FORMS)
    body = memoryview(data)[head.end() :]
    reader = _Parser(body, expand_altrep=True, altrep_constructor_dict=COMPACT_FORMS)
    parsed = reader.parse_all()
    reader.check_complete()
    return parsed


def tagged(pairs: RObject | None) -> dict[str, RObject]:
    """The members of a pairlist by name: an object's attributes, or the objects of a workspace."""
    members = {}
    while pairs is not None and pairs.info.type is RObjectType.LIST:
        symbol: Any = pairs.tag
        name = (symbol.referenced_object or symbol).value.value.decode(errors="replace")
        members[name], pairs = pairs.value
    return members


def words(item: RObject, attribute: str) -> list[str]:
    """An attribute in R's own vocabulary, such as ``class``. Empty if there is none."""
    strings = tagged(item.attributes).get(attribute)
    if strings is None or strings.info.type is not RObjectType.STR:
        return []
    return [(string.value or b"").decode(errors="replace") for string in strings.value]
