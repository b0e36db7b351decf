"""An estimator's settings as a frozen dataclass whose fields say what recompiles."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self, TypeVar, dataclass_transform

import numpy as np

from gpdm_jax.core.checks import whole
from gpdm_jax.exceptions import InputError, check_choice
from gpdm_jax.methods.options import flag, real

Check = Callable[[str, Any], Any]
Record = TypeVar("Record")


def static(default: Any, check: Check | None = None) -> Any:
    """A setting that shapes the compiled program."""
    return dataclasses.field(default=default, metadata={"static": True, "check": check})


def traced(default: Any, check: Check | None = None) -> Any:
    """A setting whose new values need no new compilation."""
    return dataclasses.field(default=default, metadata={"static": False, "check": check})


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(static, traced))
def settings_class(cls: type[Record]) -> type[Record]:
    """Make a subclass of `Settings` a frozen dataclass."""
    return dataclasses.dataclass(frozen=True, kw_only=True, eq=False)(cls)


@settings_class
class Settings(Mapping[str, Any]):
    """The base of the built-in estimators' settings. They also read as a mapping, with ``|``.

    Attributes:
        extra: What is kept beside the fields, such as the names of known groups.
    """

    extra: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    @classmethod
    @functools.cache
    def declared(cls) -> dict[str, dataclasses.Field]:
        """The settings' fields by name."""
        return {name: field for name, field in cls.__dataclass_fields__.items() if field.metadata}

    def __getitem__(self, name: str) -> Any:
        field = self.__dataclass_fields__.get(name)
        return getattr(self, name) if field and field.metadata else self.extra[name]

    def __iter__(self) -> Iterator[str]:
        return iter((*self.declared(), *self.extra))

    def __len__(self) -> int:
        return len(self.declared()) + len(self.extra)

    def __or__(self, changes: Mapping[str, Any]) -> Self:
        declared = self.declared()
        own = {name: value for name, value in changes.items() if name in declared}
        extra = {name: value for name, value in changes.items() if name not in declared}
        return dataclasses.replace(self, **own, extra={**self.extra, **extra})

    def checked(self) -> Self:
        """The settings of one candidate, refused if bad, and in plain Python types."""
        checks = {name: field.metadata["check"] for name, field in self.declared().items()}
        return self | {n: c(n, self[n]) for n, c in checks.items() if c and self[n] is not None}

    def arguments(self) -> dict[str, Any]:
        """The fields for the pure function, with each traced number as an array."""

        def argument(value: Any, field: dataclasses.Field) -> Any:
            if field.metadata["static"] or type(value) not in (int, bool):
                return value
            return np.bool_(value) if isinstance(value, bool) else np.int32(value)

        return {name: argument(self[name], field) for name, field in self.declared().items()}


def count(name: str, value: Any) -> int:
    """``value`` as an int, if it is a whole number from zero."""
    return whole(name, value, 0)


def one_of(*choices: str) -> Check:
    """The check of a setting that is one of a few words."""

    def check(name: str, value: Any) -> str:
        check_choice(name, value, choices)
        return str(value)

    return check


def at_most_one(name: str, value: Any) -> float:
    """``value`` as a float, if it lies from 0 to 1."""
    if real(name, value) > 1:
        raise InputError(f"{name} is a share, so it must be from 0 to 1 and cannot exceed 1.")
    return float(value)


def flag_or_terms(name: str, value: Any) -> bool | tuple:
    """``value`` as a bool, or as a tuple of terms."""
    if isinstance(value, str):
        return (value,)
    return tuple(value) if isinstance(value, list | tuple | np.ndarray) else flag(name, value)


@settings_class
class Grouped(Settings):
    """What the estimators with a given number of groups share.

    Attributes:
        G: The number of groups.
        groups: Known groups, as codes from 0, shape (N,).
    """

    G: int | None = static(None, whole)
    groups: np.ndarray | None = traced(None)
