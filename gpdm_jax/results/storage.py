"""Saved results: a zip archive of one JSON manifest and plain arrays, with nothing to execute."""

import dataclasses
import json
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from gpdm_jax.core.fit import Fit, SearchReport
from gpdm_jax.data.dataset import Dataset, Rows, Source, Treated
from gpdm_jax.data.encoding import Codec
from gpdm_jax.data.new_rows import is_plain
from gpdm_jax.exceptions import InputError
from gpdm_jax.inference.covariance import Covariance
from gpdm_jax.inference.draws import Resampled
from gpdm_jax.methods.cautions import Caution, as_caution
from gpdm_jax.methods.estimate import Errors, Estimate, Tried
from gpdm_jax.methods.method import METHODS
from gpdm_jax.methods.options import Options
from gpdm_jax.report.staging import staged
from gpdm_jax.results import integrity
from gpdm_jax.version import __version__

Loaded = TypeVar("Loaded")

FORMAT = "gpdm_jax results"
# Records are stored by the names of their classes and fields. Renaming one, or adding a field
# without a default, needs a new version here and a migration of the manifest in `read`.
VERSION = 2
MANIFEST = "manifest.json"
# What an older file may lack, and what then stands in.
OPTIONAL = {"automatic": False, "tried": None, "names": None}
PARTS = ("estimate", "errors", "cov", "selection", "cautions", "stamp", "boot", *OPTIONAL)


class Stamp(NamedTuple):
    """The class that made a fit, when, and in how many seconds."""

    name: str
    time: float
    duration: float


def _records() -> dict[str, type]:
    """The only classes that a file may name: these, every `Fit`, and the records inside a fit."""
    found: list[Any] = [Dataset, Rows, Source, Estimate, Options, Errors, Covariance, Resampled]
    found += [Stamp, SearchReport, Caution, Tried, Treated]
    fits = [Fit]
    for fit in fits:
        fits += fit.__subclasses__()
        for field in dataclasses.fields(fit):
            kinds = (field.type, *getattr(field.type, "__args__", ()))
            found += [kind for kind in kinds if hasattr(kind, "_fields")]
    return {kind.__name__: kind for kind in (*found, *fits)}


def save(results: Any, path: str | os.PathLike[str]) -> None:
    """Write the results to ``path``. A failure leaves an earlier file there whole."""
    path, estimate = Path(path).expanduser().resolve(), results._estimate
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"{path} must be the name of a file in a folder that exists.")
    estimate = dataclasses.replace(
        estimate,
        data=dataclasses.replace(estimate.data, frame=None),
        settings=dict(estimate.settings),
        options=dataclasses.replace(estimate.options, devices=None),
    )
    parts = {name: getattr(results, f"_{name}") for name in PARTS} | {"estimate": estimate}
    with (
        staged(path.parent) as stage,
        zipfile.ZipFile(stage / path.name, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        codec = Codec(archive, _records())
        head = {"format": FORMAT, "version": VERSION, "written_by": __version__}
        body = {name: codec.encode(part) for name, part in parts.items()}
        archive.writestr(MANIFEST, json.dumps(head | {"model": results.model} | body))


def read(path: str | os.PathLike[str], trusted: bool, build: Callable[..., Loaded]) -> Loaded:
    """The results in a file, which ``build`` makes of their members."""
    with Path(path).expanduser().open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                codec = Codec(archive, _records())
                manifest = json.loads(codec.read(MANIFEST))
                _check(manifest, path)
                manifest = OPTIONAL | manifest
                parts = {f"_{name}": codec.decode(manifest[name]) for name in PARTS}
            method, estimate = METHODS[manifest["model"]], parts["_estimate"]
            estimate = dataclasses.replace(estimate, settings=method.typed(estimate.settings))
            # Version 1 had sentences for cautions.
            parts["_cautions"] = tuple(map(as_caution, parts["_cautions"]))
            if (source := estimate.data.source) is not None:
                source = source._replace(trusted=trusted or is_plain(source))
                estimate = dataclasses.replace(
                    estimate, data=dataclasses.replace(estimate.data, source=source)
                )
            results = build(**parts | {"_method": method, "_estimate": estimate})
            integrity.check(results)
        except (InputError, MemoryError):
            raise
        except Exception as error:
            raise InputError(
                f"{path} is damaged, or was not written by Results.save ({error})."
            ) from error
    return results


def _check(manifest: dict[str, Any], path: Any) -> None:
    if manifest["format"] != FORMAT or manifest["version"] < 1:
        raise ValueError("it is of another format")
    if manifest["version"] > VERSION:
        raise InputError(
            f"{path} has format version {manifest['version']}, from a newer gpdm_jax"
            f" ({manifest.get('written_by')}); this one reads up to {VERSION}. Upgrade gpdm_jax."
        )
    if manifest["model"] not in METHODS:
        raise InputError(
            f"{path} holds the model {manifest['model']!r}. Register it before loading."
        )
