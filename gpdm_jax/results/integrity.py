"""Whether the parts of a saved result belong together. A fault raises a ValueError."""

import dataclasses
import types
import typing
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from gpdm_jax.methods.options import PRECISIONS

# What may stand in a field of each declared type. Fields of other types are not checked.
STORED_AS: dict[Any, Any] = {
    Array: (np.ndarray, int, float),
    np.ndarray: (np.ndarray, int, float),
    bool: (int, np.ndarray),
    int: (int, float, np.ndarray),
    float: (int, float, np.ndarray),
    str: (str, int, float, tuple),  # A column's name need not be text.
    tuple: (tuple, list),
    **{kind: kind for kind in (dict, type(None), pd.Index, pd.DataFrame)},
}


def _is_record(kind: Any) -> bool:
    return dataclasses.is_dataclass(kind) or hasattr(kind, "_fields")


def check_types(value: Any, declared: Any, name: str) -> None:
    """Compare a value with its declared type, and so the members of its records and tuples."""
    union = typing.get_origin(declared) in (types.UnionType, typing.Union)
    choices = typing.get_args(declared) if union else (declared,)
    for choice in choices:
        kind = typing.get_origin(choice) or choice
        if not isinstance(value, kind if _is_record(kind) else STORED_AS.get(kind, object)):
            continue
        if _is_record(kind):
            for field, hint in _fields(value).items():
                check_types(getattr(value, field), hint, field)
        elif kind is tuple and typing.get_args(choice)[1:] == (...,):
            for item in value:
                check_types(item, typing.get_args(choice)[0], name)
        return
    raise ValueError(f"its {name.lstrip('_')!r} is of the wrong type")


def _fields(record: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(record):
        return {field.name: field.type for field in dataclasses.fields(record)}
    return type(record).__annotations__


def check(results: Any) -> None:
    """Check the types of a `Results`, the sizes of its parts, and that its model describes it."""
    check_types(results, type(results), "results")
    estimate = results._estimate
    data, fit = estimate.data, estimate.fit
    N, T, K = data.shape
    shapes = {
        "outcome": (data.y.shape, (N, T)),
        "mask": (data.mask.shape, (N, T)),
        "residuals": (fit.resid.shape, (N, T)),
        "labels": ((len(data.units), len(data.periods), len(data.terms)), (N, T, K)),
        "groups": (fit.groups.shape, (N,)),
        "names": (len(results._names or fit.beta), len(fit.beta)),
    }
    for name, (found, expected) in shapes.items():
        if found != expected:
            raise ValueError(f"the size of its {name} is {found}, and not {expected}")
    for precision in (estimate.options.dtype, estimate.options.search_dtype or "float64"):
        if precision not in PRECISIONS:
            raise ValueError(f"its precision is {precision!r}")
    # A user's own estimator is not held to its annotations.
    if type(results._method).__module__.startswith("gpdm_jax."):
        returned = getattr(results._method.estimator, "__annotations__", {}).get("return", Any)
        check_types(fit, returned, "fit")
    results.tidy()
