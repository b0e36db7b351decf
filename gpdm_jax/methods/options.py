"""The options of a fit that are no part of the model, and checks on settings."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from gpdm_jax.core.checks import whole
from gpdm_jax.core.search import Search
from gpdm_jax.exceptions import InputError, check_choice


def real(name: str, value: Any, least: float = 0, strict: bool = False) -> float:
    """``value`` as a float, if it is finite and at least (or, if strict, above) ``least``."""
    number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    if not (number and least <= value < np.inf) or (strict and value == least):
        bound = f"above {least}" if strict else f"of at least {least}"
        raise InputError(f"{name} must be a finite number {bound}, not {value!r}.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    """``value`` as a bool, if it is one."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def share(name: str, value: Any) -> float:
    """``value`` as a float, if it lies strictly between 0 and 1."""
    if real(name, value, strict=True) >= 1:
        raise InputError(f"{name} must lie between 0 and 1, such as 0.95, not {value!r}.")
    return float(value)


def seed_of(random_state: Any) -> int:
    """A seed from None (zero), a whole number, or a NumPy generator."""
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_state.bytes(4), "little")
    return 0 if random_state is None else whole("random_state", random_state, 0)


def key_of(seed: int) -> np.ndarray:
    """The raw JAX key of a seed, made without a JAX operation, which would compile."""
    return np.array(divmod(seed % 2**64, 2**32), np.uint32)


@dataclass(frozen=True)
class Options:
    """How a fit is computed. Every model takes these, in its constructor or in ``fit``.

    Attributes:
        random_state: The seed of the search; 0 by default.
        criterion: What chooses among candidates. Each model has a default.
        algorithm: The search: "population", "restarts", "vns" or "three_step".
        starts: The fresh starts of a run, and the descents in a round; 16, or 100 for "restarts".
        patience: Rounds without a better value that end a run. By default from G and N·T.
        max_iter: The most steps of a descent, or of an iterative solve.
        tol: The relative fall in the objective at which a descent stops.
        dtype: The precision of everything: "float64" or "float32".
        search_dtype: "float32" to search in single precision and solve in ``dtype``.
        devices: A count, "all" or a list of JAX devices to spread the work over.
        progress: Whether long runs show a progress bar on a terminal or in a notebook.
        runs: The most independent runs of the search; 10. It ends sooner if they agree. With
            this or ``patience``, every candidate of a range gets the full search.
        min_group_size: The least number of units in a group, or their least share.
    """

    random_state: int = 0
    criterion: str | None = None
    algorithm: str = "population"
    starts: int | None = None
    patience: int | None = None
    max_iter: int = 1000
    tol: float = 1e-7
    dtype: str = "float64"
    search_dtype: str | None = None
    devices: Any = None
    progress: bool = True
    runs: int | None = None
    min_group_size: float | None = None

    @property
    def search(self) -> Search:
        """The settings for the pure functions."""
        starts = self.starts or (100 if self.algorithm == "restarts" else Search.starts)
        counts = {
            "patience": self.patience,
            "max_iter": self.max_iter,
            "runs": self.runs or Search.runs,
        }
        limits: dict[str, Any] = {
            n: np.int32(min(v, 2**30)) for n, v in counts.items() if v is not None
        }
        if self.min_group_size is not None:
            limits["min_group_size"] = np.float64(self.min_group_size)
        return Search(
            starts, self.algorithm, self.search_dtype, self.devices, tol=self.tol, **limits
        )


PRECISIONS = ("float64", "float32")
OPTION_NAMES = tuple(field.name for field in fields(Options))
# Those that mean nothing to a model without a search.
SEARCH_OPTIONS = frozenset(OPTION_NAMES) - {"random_state", "criterion", "dtype", "progress"}


def options_of(given: Mapping[str, Any]) -> Options:
    """Checked options from the user's."""
    checks = {
        "random_state": lambda _, value: seed_of(value),
        "starts": whole,
        "runs": whole,
        "patience": lambda name, value: whole(name, value, 0),
        "max_iter": whole,
        "tol": real,
        "dtype": _precision,
        "search_dtype": _precision,
        "progress": flag,
    }
    checked: dict[str, Any] = {
        name: checks[name](name, value) if name in checks else value  # type: ignore[operator]
        for name, value in given.items()
        if value is not None
    }
    return Options(**checked)


def _precision(name: str, value: Any) -> str:
    label = np.dtype(value).name if isinstance(value, type | np.dtype) else value
    check_choice(name, label, PRECISIONS)
    return label
