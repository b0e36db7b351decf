"""Data that comes with the package."""

from importlib import resources

import pandas as pd

__all__ = ["castle", "munnell"]


def munnell() -> pd.DataFrame:
    """Output and inputs of the 48 contiguous US states, 1970 to 1986.

    Columns: ``state``, ``year``, ``gsp`` (gross state product), ``public_capital``,
    ``private_capital``, ``employment`` and ``unemployment`` (the rate, in percent).

    The figures are Alicia Munnell's ("Why has productivity growth declined? Productivity and
    public investment", New England Economic Review, 1990), as distributed with linearmodels.
    """
    with (resources.files("gpdm_jax.data") / "munnell.csv").open("rb") as file:
        return pd.read_csv(file)


def castle() -> pd.DataFrame:
    """Crime and castle-doctrine laws in the 50 US states, 2000 to 2010.

    Columns: ``state``, ``year``, the Census ``region``; ``law``, which is 1 from a state's
    first full year with a wider right to use lethal force in self-defence, as 21 had by 2010;
    ``homicide``, ``robbery``, ``assault``, ``burglary``, ``larceny`` and ``vehicle_theft``, each
    per 100,000 residents; ``unemployment`` and ``poverty``, in percent; and ``population``, one
    weight for each state.

    Cheng and Hoekstra ("Does strengthening self-defense law deter crime or escalate violence?",
    Journal of Human Resources, 2013) compiled the figures, with crime from the FBI's Uniform Crime
    Reports. They are taken from Nick Huntington-Klein's package causaldata 0.1.5 (MIT licence),
    rounded, and with names and regions in place of the states' numbers.
    """
    with (resources.files("gpdm_jax.data") / "castle.csv").open("rb") as file:
        return pd.read_csv(file)
