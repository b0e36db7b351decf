"""A fit as dicts of arrays, under the names of ``groupedpaneldatamodels`` 0.1.2."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpdm_jax.data.dataset import Dataset
from gpdm_jax.inference import effects
from gpdm_jax.methods.description import Description
from gpdm_jax.methods.estimate import Layout
from gpdm_jax.results import tables


def before_fit(data: Dataset, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The members that a model has before it is fitted."""
    y = np.where(data.mask, data.y, np.nan)[..., None]
    sizes = dict(zip("NTK", data.shape, strict=True))
    own = {n: settings[n] for n in ("G", "R", "GF", "heterogeneous_beta") if n in settings}
    return sizes | own | {"dependent": y, "exog": data.x.copy()}


def slope_rows(record: Description, by_group: np.ndarray) -> np.ndarray:
    """Values in the shape of ``fit.beta``, with one row only if all slopes are common."""
    return by_group[:1] if record.estimate.common else by_group


def params(record: Description) -> dict[str, Any]:
    """The slopes, each group's unit positions, and the model's effects."""
    members: dict[str, Any] = {"beta": slope_rows(record, record.estimated_slopes)}
    if record.grouped:
        order = np.argsort(record.fit.groups, kind="stable")
        ends = np.cumsum(np.bincount(record.fit.groups, minlength=record.G))
        members["g"] = dict(enumerate(part.tolist() for part in np.split(order, ends[:-1])))
    return members | dict(record.params)


def standard_errors(record: Description) -> dict[str, np.ndarray]:
    """The errors of each member of `params` that has them."""
    beta = record.fit.beta
    each_slope = Layout({}, np.arange(beta.size)[:, None], np.ones((beta.size, 1)))
    errors = dict(record.boot.effect_errors) if record.boot else _analytical_errors(record)
    if "alpha" in errors and record.estimate.settings.get("time_effects") is False:
        # The groups' intercepts were drawn as flat paths.
        errors["alpha"] = errors["alpha"][:, :1]
    if "eta" in errors and "eta" not in record.params:
        errors["alpha"] = errors.pop("eta")
    members = record.params
    known = {
        n: e.reshape(members[n].shape) for n, e in errors.items() if members.get(n) is not None
    }
    slopes = tables.row_errors(record, each_slope)[0].reshape(beta.shape)
    return {"beta": slope_rows(record, slopes)} | known


def _analytical_errors(record: Description) -> dict[str, np.ndarray]:
    eta = record.unit_errors()
    return ({} if eta is None else {"eta": eta}) | record.path_errors()


def inference(record: Description, level: float = 0.95) -> dict[str, dict[str, np.ndarray]]:
    """The columns of a tidy table, for each member of `params` that has errors."""
    N, T, _ = record.data.shape
    members = params(record)
    columns = {}
    for name, errors in standard_errors(record).items():
        dof: Any = N - 1
        if name == "beta":
            dof = slope_rows(record, record.dof)
        elif errors.shape == (record.G, T):
            dof = effects.path_dof(effects.across_units(record) if record.time_effects else record)
        elif errors.shape in ((N,), (N, 1)):
            dof = effects.unit_dof(record).reshape(errors.shape)
        columns[name] = tables.inference_columns(members[name], errors, dof, level)
    return columns
