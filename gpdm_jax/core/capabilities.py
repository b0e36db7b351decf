"""What each estimator can take. The pure functions and the classes refuse from this one table."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from gpdm_jax.core.panel import Panel
from gpdm_jax.exceptions import InputError

PARTS = {
    "common": "slopes that are all common",
    "partial": "slopes of which only some differ by group",
    "row_weights": "weights that change within a unit",
    "absorbed": "further effects after '|' in the formula",
    "instruments": "instruments",
    "family": "family= or offset=",
    "treatment": "treatment=",
}


class Capabilities(NamedTuple):
    """The parts of the specification that an estimator takes.

    Attributes:
        refused: The `PARTS` that it does not take, each with the reason.
        differenced: Whether it uses instruments by GMM on first differences, rather than by 2SLS.
        likelihood: The estimator that fits the same model when it is given a ``family``.
    """

    refused: Mapping[str, str]
    differenced: bool = False
    likelihood: str | None = None

    def check(self, name: str, used: Collection[str]) -> None:
        """Refuse the parts in use that the estimator ``name`` does not take, alone or together."""
        for part in used:
            if part in self.refused:
                raise self.refusal(name, part)
        if self.differenced and "instruments" in used and {"row_weights", "absorbed"} & set(used):
            raise InputError(
                "GMM on first differences takes no row weights or absorbed effects, since a"
                " difference spans two rows. Use bonhomme_manresa, whose 2SLS takes both."
            )

    def refusal(self, name: str, part: str) -> InputError:
        """The error for a part that is not taken: why, and which estimators do take it."""
        able = [other for other, takes in CAPABILITIES.items() if part not in takes.refused]
        reason = f": {self.refused[part]}" if self.refused.get(part) else ""
        return InputError(f"{name} takes no {PARTS[part]}{reason}. These do: {', '.join(able)}.")


_CONTINUOUS = {"family": "it is a model of a continuous outcome"}
_BY_SLOPES = {"common": "it groups units by their slopes"}
_UNGROUPED = dict.fromkeys(("common", "partial"), "it has no groups")
_FACTORS = _CONTINUOUS | {
    "absorbed": "its factors take the place of such effects",
    "instruments": "its factors are estimated by least squares",
}
_LIKELIHOOD = {
    "instruments": "a likelihood has no 2SLS, so enter a first stage's residual as a regressor",
    "treatment": "a treatment's effect is a gap to a linear prediction",
}
_FURTHER = ("partial", "row_weights", "absorbed", "instruments", "treatment")
_BY_UNIT = Capabilities(
    _CONTINUOUS | _UNGROUPED | dict.fromkeys(_FURTHER[2:], "each unit has a regression of its own")
)

# Least squares with slopes that are all common or all by group, and nothing more.
PLAIN = Capabilities(_CONTINUOUS | dict.fromkeys(_FURTHER, ""))
CAPABILITIES = {
    "bonhomme_manresa": Capabilities({}, likelihood="grouped_likelihood"),
    "su_shi_phillips": Capabilities(_BY_SLOPES, differenced=True, likelihood="classo_likelihood"),
    "pagfl": Capabilities(_CONTINUOUS | _BY_SLOPES, differenced=True),
    "grouped_likelihood": Capabilities(_LIKELIHOOD),
    "grouped_mixture": Capabilities(
        _LIKELIHOOD | {"absorbed": "its groups take the place of such effects"}
    ),
    "classo_likelihood": Capabilities(
        _LIKELIHOOD | _BY_SLOPES | {"absorbed": "its penalty needs each unit's own fit"}
    ),
    "ando_bai": Capabilities(_FACTORS),
    "grouped_loadings": Capabilities(_FACTORS),
    "su_ju": Capabilities(_FACTORS | _BY_SLOPES),
    "bai": Capabilities(_FACTORS | _UNGROUPED),
    "fuse_time": Capabilities(
        _CONTINUOUS
        | _BY_SLOPES
        | {
            "absorbed": "its intercept is a spline in time",
            "partial": "its slopes are paths over time",
            "instruments": "its paths are estimated by least squares",
            "treatment": "its splines would have to be carried into the treated periods",
        }
    ),
    "mahalanobis": Capabilities(
        _CONTINUOUS | dict.fromkeys(_FURTHER, "it compares whole paths, net of common slopes")
    ),
    "grouped_quantile": Capabilities(
        _CONTINUOUS | dict.fromkeys(("common", *_FURTHER), "it is no least-squares model")
    ),
    "unit_slopes": _BY_UNIT,
    "mean_group": _BY_UNIT,
    "two_step": Capabilities(
        _CONTINUOUS
        | {
            "partial": "its slopes are common",
            "instruments": "its clusters and slopes are estimated by least squares",
            "treatment": "a unit's effect in a cluster of treated periods could not be estimated",
        }
    ),
}
# Pure functions that no class offers.
_FUNCTIONS = {
    "soft_bonhomme_manresa": PLAIN,
    "grouped_loss": Capabilities({"instruments": "it minimises the loss that you give"}),
}


def check_panel(name: str, panel: Panel, absorbed: Any = None, instruments: Any = None) -> None:
    """Refuse what a pure function was given and does not take."""
    given = {
        "row_weights": panel.row_weights,
        "absorbed": absorbed,
        "instruments": panel.instruments if instruments is None else instruments,
    }
    used = [part for part, value in given.items() if value is not None]
    (CAPABILITIES | _FUNCTIONS)[name].check(name, used)
