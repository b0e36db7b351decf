"""What the reader of a fit is told, as records."""

import enum
import warnings
from collections.abc import Iterable
from typing import NamedTuple

from gpdm_jax.exceptions import ConvergenceWarning, GpdmWarning


class Kind(enum.StrEnum):
    """What a caution is about. A summary shows them in this order."""

    UNCONVERGED = "unconverged"
    FAILED = "failed"
    NARROW = "narrow"
    MISSING = "missing"
    OTHER = "other"
    EDGE = "edge"
    ABSORBED = "absorbed"
    NO_GROUPS = "no_groups"
    BENCHMARK = "benchmark"
    ARTEFACT = "artefact"
    FRAGILE = "fragile"
    OUTLIERS = "outliers"
    UNCLASSIFIED = "unclassified"
    DOUBT = "doubt"
    ERRORS = "errors"
    TIE = "tie"
    SEARCH = "search"


# These are raised as warnings too. The others help to read a result that is sound.
WARNINGS: dict[Kind, type[Warning]] = {Kind.UNCONVERGED: ConvergenceWarning} | dict.fromkeys(
    (Kind.FAILED, Kind.NARROW, Kind.MISSING, Kind.OTHER, Kind.EDGE), GpdmWarning
)


class Caution(NamedTuple):
    """A note on a result: its `Kind`, and a few sentences that end with what to do."""

    kind: Kind
    text: str


def as_caution(note: Caution | str) -> Caution:
    """The record of a caution. An estimator of one's own, or a version 1 file, gives sentences."""
    if isinstance(note, Caution):
        return Caution(Kind(note.kind), note.text)
    return Caution(Kind.UNCONVERGED if "max_iter" in note else Kind.OTHER, note)


def ranked(cautions: Iterable[Caution]) -> list[Caution]:
    """The cautions, the gravest first."""
    return sorted(cautions, key=lambda caution: list(Kind).index(caution.kind))


def warn(cautions: Iterable[Caution], stacklevel: int) -> None:
    """Raise those of the cautions that are warnings."""
    for kind, text in cautions:
        if kind in WARNINGS:
            warnings.warn(text, WARNINGS[kind], stacklevel=stacklevel + 1)
