"""Released import paths of modules that now stand elsewhere. Each gives the module itself."""

import importlib
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Under each new parent, the old paths whose last name stayed. Their submodules move with them.
_PARENTS = {
    "estimators": "core.factors core.fused core.mahalanobis core.quantile",
    "estimators.factors": (
        "estimators.ando_bai estimators.bai estimators.grouped_loadings estimators.su_ju"
    ),
    "estimators.fused": "estimators.fuse_time estimators.pagfl",
    "estimators.quantile": "estimators.grouped_quantile",
    "inference": "models.hypotheses",
    "methods": "models.estimate models.method models.options",
    "results": (
        "models.diagnosis models.explain models.prediction models.presentation"
        " models.resampling models.results models.storage models.tables"
    ),
    "runtime": "models.cache models.progress",
}
MOVED = {
    old: f"{new}.{old.partition('.')[2]}" for new, olds in _PARENTS.items() for old in olds.split()
} | {
    "models.methods": "methods",
    "models.runtime": "runtime.compiled",
    "results.fitted": "results.storage",
}


class _Redirect:
    """An import hook, so that an old path costs nothing until a program asks for it."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        for old, new in MOVED.items():
            if f"{name}.".startswith(f"gpdm_jax.{old}."):
                target = name.replace(old, new, 1)
                if importlib.util.find_spec(target):
                    return ModuleSpec(name, self, loader_state=target)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        sys.modules[module.__name__] = importlib.import_module(module.__spec__.loader_state)


def install() -> None:
    """Make the old paths importable."""
    sys.meta_path.insert(0, _Redirect())
    # Importing these later would put a module in the place of the function of the same name.
    for old, new in MOVED.items():
        if old.startswith("estimators."):
            sys.modules[f"gpdm_jax.{old}"] = sys.modules[f"gpdm_jax.{new}"]
