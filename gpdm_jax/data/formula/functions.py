"""The functions that a formula may call by name."""

import builtins
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from gpdm_jax.data.formula import levels
from gpdm_jax.data.grid import check_size

SHIFTS = ("lag", "diff")
CONTRASTS = ("Treatment", "Sum", "Helmert", "Poly", "Diff")
MODULES = ("np", "contr")
TYPES = ("int", "float", "bool", "str")
# These make as many columns as an argument says.
BASES = ("poly", "bs", "cr", "cs", "cc", "hashed")
# These give a value where their argument has none.
MISSING_AWARE = frozenset(
    {"fillna", "combine_first", "isna", "notna", "isnull", "notnull"}
    | {"nan_to_num", "isnan", "isfinite"}
)


@functools.cache
def scope() -> dict[str, Any]:
    """Python's own functions, formulaic's transforms and a few more."""
    from formulaic.transforms import TRANSFORMS

    # formulaic's exp10 raises its argument to the tenth power.
    own = {"sqrt": np.sqrt, "ln": np.log, "exp10": lambda x: np.power(10.0, x), "i": levels.i}
    bounded = {name: _bounded(TRANSFORMS[name]) for name in BASES}
    public = {name: value for name, value in vars(builtins).items() if not name.startswith("_")}
    return public | TRANSFORMS | own | bounded


def is_stateful(name: str) -> bool:
    """Whether a function takes a ``_state``, in which it keeps what it learns from a sample."""
    return hasattr(scope().get(name), "__is_stateful_transform__")


def _bounded(basis: Callable[..., Any]) -> Callable[..., Any]:
    """The basis, refused before it is built if it would have too many columns."""

    @functools.wraps(basis)
    def build(x: Any, *args: Any, **kwargs: Any) -> Any:
        for size in (*args[:3], *map(kwargs.get, ("degree", "df", "knots", "levels"))):
            if isinstance(size, int | np.integer):
                check_size(len(x), 1, 1 + int(size))
            elif isinstance(size, list | tuple | np.ndarray | range):
                check_size(len(x), 1, 1 + len(size))
        return basis(x, *args, **kwargs)

    return build
