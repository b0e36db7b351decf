"""The errors and warnings that the package raises."""

import difflib
from collections.abc import Collection, Iterable


class InputError(ValueError):
    """The data or a setting cannot be used. The message names the cause and the way out."""


class GpdmWarning(UserWarning):
    """The result stands, but something about it needs the reader's attention."""


class ConvergenceWarning(GpdmWarning):
    """A fit stopped at its iteration limit."""


# What other packages call the things that have another name here.
ALIASES = {
    "G": "n_groups ngroups num_groups n_clusters k",
    "R": "n_factors nfactors factors",
    "random_state": "seed rng key",
    "starts": "n_init n_starts nstart restarts",
    "cov_type": "vcov vce se_type",
    "entity_effects": "unit_effects fixed_effects fe",
    "lam": "lambda lambda_ penalty",
    "min_group_size": "min_size",
    "tidy": "coef coefs coefficients coef_",
    "groups": "labels labels_",
    "params_standard_errors": "bse se std_errors",
    "get_confidence_intervals": "conf_int confint",
    "t_values": "tvalues tstats",
}
# Longer lists of choices, such as a table's columns, are cut to the nearest few.
MOST_CHOICES = 40


def suggestion(word: object, choices: Iterable[object]) -> str:
    """A sentence that offers the choice nearest to ``word``, or else lists the choices."""
    names = {str(choice).casefold(): str(choice) for choice in choices}
    word = str(word).casefold()
    meant = [name.casefold() for name in ALIASES if word in ALIASES[name].split()]
    if close := [name for name in meant if name in names] or difflib.get_close_matches(word, names):
        return f"Did you mean {names[close[0]]!r}?"
    if len(names) <= MOST_CHOICES:
        return f"Choose from {listing(list(names.values()), MOST_CHOICES)}."
    nearest = [names[name] for name in difflib.get_close_matches(word, names, 8, 0)]
    return f"The nearest of the {len(names)} choices are {listing(nearest, 8)}."


def listing(items: Collection[object], most: int = 5) -> str:
    """The first few items, quoted, with a count of the rest."""
    shown = ", ".join(repr(str(item)) for item, _ in zip(items, range(most), strict=False))
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def check_choice(option: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value of ``option`` that is not among ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {option} {value!r}. {suggestion(value, choices)}")
