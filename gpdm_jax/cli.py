"""The ``gpdm`` command."""

import argparse
import contextlib
import json
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import gpdm_jax as gpdm
from gpdm_jax import interrupts
from gpdm_jax.data.panel_file import long_table
from gpdm_jax.exceptions import InputError, suggestion
from gpdm_jax.methods.method import METHODS
from gpdm_jax.report.escaping import printable
from gpdm_jax.report.staging import staged
from gpdm_jax.runtime import cache
from gpdm_jax.runtime.progress import abandoned

DEMO_NAMES = ("Slow fall", "Fast fall")
DEMO_LABELS = {"law": "Castle law"}
DEMO_GROUPS = "Larceny in 50 US states, 2000 to 2010. Data: Cheng and Hoekstra (2013).\n"
DEMO_LAW = """\
Homicide in 50 US states, 2000 to 2010. Data: Cheng and Hoekstra (2013).
21 states passed a castle law, from Florida in October 2005 to Montana in 2009.
A state counts as treated from its first full year under the law.
"""
DEMO_READING = """\
The data give no sign that the laws deterred homicide, and they cannot rule out
a rise of 15%. Nor do they show a rise: the interval holds zero, and the states
had left their predicted path a little before their first full year."""
READING = ("encoding", "sep", "decimal", "thousands", "header", "sheet", "dayfirst", "na_values")
NO_SETTINGS = (
    "formula",
    "data",
    "index",
    "dependent",
    "exog",
    "model",
    "cov_type",
    "clusters",
    "bandwidth",
)
TIME_EFFECTS = {"group": "group", "common": True, "none": False}
# How a message's Python spelling of a setting is written here, where it is not simply --name.
FLAGS = {
    "heterogeneous_beta=False": "--common-slopes",
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--monthfirst",
    "entity_effects=True": "--entity-effects",
    "result.sensitivity()": "--sensitivity",
    "Give G,": "Give --groups,",
    "known groups=": "--known-groups",
    "groups: ": "--known-groups: ",
    "G is an empty": "--groups is an empty",
    "G must be": "--groups must be",
    "random_state must be": "--seed must be",
    "R has no effect": "--factors has no effect",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"gpdm: error: {message}\n")


def counts(text: str) -> int | range:
    """A number such as 4, or a range such as 1-8."""
    if not (found := re.fullmatch(r"(\d+)(?:-(\d+))?", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number or a range such as 1-8")
    return int(found[1]) if found[2] is None else range(int(found[1]), int(found[2]) + 1)


def _devices(text: str) -> int | str:
    return int(text) if text.isdigit() else text


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    try:
        return name, json.loads(value.lower() if value in ("True", "False") else value)
    except ValueError:
        return name, value


def _parser() -> tuple[argparse.ArgumentParser, argparse.ArgumentParser]:
    parser = _Parser(prog="gpdm", description="Grouped panel data models.")
    parser.add_argument("--version", action="version", version=gpdm.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="the manual's study of crime in US states")
    demo.add_argument(
        "study",
        nargs="?",
        choices=("law", "groups"),
        help="the castle laws' effect on homicide; or groups in larceny, the default where --names,"
        " --label or --test is given",
    )
    fit = commands.add_parser("fit", help="fit a model to a file", allow_abbrev=False)
    fit.add_argument("file", help="CSV, TSV, Excel, Stata, Parquet, R, SPSS or SAS")
    fit.add_argument("formula", help='such as "y ~ lag(y) + log(x)"; a formula is code')

    add: Any = fit.add_argument_group("the model").add_argument
    add("--index", nargs=2, metavar=("UNIT", "TIME"), help="the unit and period columns")
    add("--n-periods", type=int, metavar="T", help="instead: the rows of each unit, in order")
    add(
        "--groups",
        dest="G",
        type=counts,
        metavar="4|1-8",
        help="a number, or a range to choose from",
    )
    add("--known-groups", dest="groups", metavar="COLUMN", help="instead: the column of groups")
    add("--model", default="bonhomme_manresa", metavar="NAME", help=", ".join(METHODS))
    add("--family", metavar="NAME", help="logit, probit or poisson; linear by default")
    add("--offset", metavar="COLUMN", help="of poisson: the logarithm of the exposure")
    add("--trend", type=int, metavar="DEGREE", help="of grouped_mixture: polynomial paths")
    add(
        "--membership", nargs="+", metavar="COLUMN", help="of grouped_mixture: covariates of groups"
    )
    add("--common-slopes", action="store_true", help="the same slopes in every group")
    add("--group-slopes", nargs="+", metavar="TERM", help="only these slopes differ by group")
    add("--time-effects", choices=TIME_EFFECTS, help="a path for each group, one for all, or none")
    add("--min-group-size", type=float, metavar="N", help="the least units in a group, or share")
    add("--entity-effects", action="store_true", help="an effect for each unit")
    add("--common-effects", action="store_true", help="of mean_group: add the periods' means")
    add("--factors", type=counts, metavar="2|1-4", help="R, or for ando_bai each group's GF")
    add("--intercept-groups", dest="H", type=counts, metavar="3|1-6", help="H of grouped_quantile")
    add("--quantiles", nargs="+", type=float, metavar="TAU", help="of grouped_quantile")
    add("--kappa", nargs="+", type=float, help="the C-Lasso or SCAD penalty, or several")
    add("--lam", nargs="+", type=float, help="the fused lasso's penalty, or several")
    add("--instruments", nargs="+", metavar="COLUMN", help="with the exogenous regressors")
    add("--weights", metavar="COLUMN", help="weights of the units, or of the rows")
    add("--treatment", metavar="COLUMN", help="1 in treated rows; the others are fitted")
    add("--bias-correction", metavar="KIND", help="jackknife; for bai, analytical")
    add("--criterion", help="what chooses within a range")
    add("--set", action="append", type=_setting, metavar="NAME=VALUE", help="any other setting")

    add = fit.add_argument_group("the search and the standard errors").add_argument
    add("--seed", dest="random_state", type=int, metavar="N", help="0 by default")
    add("--algorithm", help="population, restarts, vns or three_step")
    add("--starts", type=int, metavar="N", help="the starts in one batch")
    add("--max-iter", type=int, metavar="N", help="the most steps of an iteration")
    add("--runs", type=int, metavar="N", help="the most independent runs of the search")
    add("--devices", type=_devices, metavar="N|all", help="the devices to spread the work over")
    add("--search-dtype", metavar="TYPE", help="float32 to search in single precision")
    add("--cov-type", help="auto, bootstrap, cr2, clustered, driscoll_kraay, robust and others")
    add("--clusters", nargs="+", metavar="COLUMN", help="clusters other than units; one or two")
    add("--bandwidth", type=float, metavar="LAGS", help="for --cov-type kernel or driscoll_kraay")

    add = fit.add_argument_group("the file, where it is ambiguous").add_argument
    add("--encoding", help="such as cp1252")
    add("--sep", help="the character between cells")
    add("--decimal", help="the decimal mark")
    add("--thousands", help="the thousands separator")
    add("--header", type=int, metavar="LINE", help="the line of the column names, from 1")
    add("--sheet", help="a sheet's name or number")
    add("--dayfirst", action="store_const", const=True, help="01/02/2024 is in February")
    add("--monthfirst", dest="dayfirst", action="store_const", const=False, help="or in January")
    add("--na-values", nargs="+", metavar="MARK", help="more marks for a missing value")

    for command in (demo, fit):
        add = command.add_argument_group("output").add_argument
        add("--bootstrap", type=int, default=0, metavar="N", help="bootstrap with N replications")
        add("--json", action="store_true", help="print one JSON object instead of the table")
        add("--out", type=Path, metavar="DIR", help="write tables, plots and report.html there")
        add(
            "--sensitivity",
            action=argparse.BooleanOptionalAction,
            help="print the table of other estimators; or leave it out of the report",
        )
        add("--names", nargs="+", metavar="NAME", help="a name for each group, in order")
        add("--label", action="append", type=_setting, metavar="TERM=TEXT", help="in the report")
        add("--stars", action="store_true", help="mark significance in the report's table")
        add("--test", action="append", metavar="EQUATION", help='such as "x[0] = x[1]"')
        add("--quiet", action="store_true", help="show no progress bar")
        add("--no-cache", action="store_true", help="keep no compiled programs on disk")
    return parser, fit


def _model(given: dict[str, Any]) -> gpdm.Model:
    reading = {name: given[name] for name in READING}
    if reading["sheet"] and reading["sheet"].isdigit() and int(reading["sheet"]) < 1000:
        reading["sheet"] = int(reading["sheet"])
    if given["index"] is None and given["n_periods"] is None:
        raise InputError("Name the unit and period columns with --index UNIT TIME.")
    frame, note = long_table(given["file"], given["formula"], given["index"], **reading)
    if note:
        _say("note", note, ())
    names = ["G", "groups", "H", "quantiles", "instruments", "weights", "bias_correction"]
    names += ["criterion", "random_state", "algorithm", "starts", "max_iter", "n_periods"]
    names += ["min_group_size", "runs", "devices", "search_dtype", "family", "offset", "treatment"]
    names += ["trend", "membership"]
    for name, _ in given["set"] or ():
        if name in (*NO_SETTINGS, *READING):
            raise InputError(f"{name} is no setting of the model. See gpdm fit --help.")
    settings = {name: given[name] for name in names} | dict(given["set"] or ())
    for name in ("kappa", "lam"):
        if values := given[name]:
            settings[name] = values if len(values) > 1 else values[0]
    settings |= (
        {"GF" if given["model"] == "ando_bai" else "R": given["factors"]}
        if given["factors"] is not None
        else {}
    )
    if given["common_slopes"] and given["group_slopes"]:
        raise InputError("Give --common-slopes or --group-slopes, not both.")
    if given["common_slopes"] or given["group_slopes"]:
        settings["heterogeneous_beta"] = given["group_slopes"] or False
    if given["time_effects"]:
        settings["time_effects"] = TIME_EFFECTS[given["time_effects"]]
    settings |= {name: True for name in ("entity_effects", "common_effects") if given[name]}
    settings |= {"model": given["model"], "progress": not given["quiet"]}
    return gpdm.Model.from_formula(given["formula"], frame, given["index"], **settings)


def _as_json(result: gpdm.Results, tests: Sequence[Any] = (), others: Any = None) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {str(name): plain(item) for name, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not abs(value) < float("inf") else value

    names = ("model", "G", "N", "T", "nobs", "ssr", "objective", "converged", "cov_type", "IC")
    found = {name: getattr(result, name) for name in (*names, "misplaced", "notes")}
    with contextlib.suppress(InputError):
        effects = {"treatment_effect": result.treatment_effects().to_dict("records")[0]}
        effects["effects_by_event"] = result.treatment_effects("event").to_dict("records")
        found = effects | found
    with contextlib.suppress(InputError):
        found["rsquared"] = result.rsquared
        found["rsquared_within"] = result.rsquared_within
    if tests:
        found["tests"] = [{"hypothesis": test.hypothesis} | test._asdict() for test in tests]
    if result.probabilities is not None:
        found["probabilities"] = result.probabilities.T.to_dict("list")
        found["adequacy"] = result.adequacy().to_dict("records")
    with contextlib.suppress(InputError):
        found["marginal_effects"] = result.marginal_effects(by="variable").to_dict("records")
    if others is not None:
        found["sensitivity"] = others.tidy().to_dict("records")
        found["left_out"] = dict(others.left_out)
    found |= {} if result.loglik is None else {"loglik": result.loglik}
    found["unclassified"] = result.unclassified.tolist()
    found |= {"search": result.search._asdict(), "coefficients": result.tidy().to_dict("records")}
    found |= {name: getattr(result, name).to_dict() for name in result.pure_fit.labelled}
    if result.selection is not None:
        found["selection"] = result.selection.to_dict("records")
    if result.membership is not None:
        found["membership"] = result.membership.T.to_dict("list")
    return json.dumps(plain(found), default=str, allow_nan=False)


def _demo_model(study: str, progress: bool) -> gpdm.Model:
    settings: dict[str, Any] = {"G": range(1, 6), "min_group_size": 5, "progress": progress}
    if study == "law":
        formula, settings["treatment"] = "log(homicide) ~ 1 | state + year", "law"
    else:
        formula, settings["heterogeneous_beta"] = (
            "larceny ~ law + unemployment | state + year",
            False,
        )
    states, index = gpdm.datasets.castle(), ("state", "year")
    return gpdm.GroupedFixedEffects.from_formula(formula, states, index, **settings)


def _run(given: dict[str, Any]) -> gpdm.Results:
    if given["no_cache"]:
        cache.disable()
    if given["bootstrap"] < 0 or given["bootstrap"] == 1:
        raise InputError("--bootstrap needs at least 2 replications.")
    study = None
    if given["command"] == "demo":
        of_groups = given["names"] or given["label"] or given["test"]
        study = given["study"] or ("groups" if of_groups else "law")
    model = _demo_model(study, not given["quiet"]) if study else _model(given)
    if given["out"]:
        if given["out"].is_file():
            raise InputError(f"--out names a folder, and {given['out']} is a file.")
        given["out"].mkdir(parents=True, exist_ok=True)
    # With replications asked for, the fit runs none of its own accord.
    asked = {"use_bootstrap": True, "n_boot": given["bootstrap"]} if given["bootstrap"] else {}
    errors = {name: given.get(name) for name in ("cov_type", "clusters", "bandwidth")}
    result = model.fit(**errors, **asked)
    names, labels = given["names"], dict(given["label"] or ())
    if study == "groups":
        names = names or DEMO_NAMES
        labels = {"larceny": "Larcenies per 100,000"} | labels
    if study:
        labels = DEMO_LABELS | labels
        if not given["json"]:
            print(DEMO_LAW if study == "law" else DEMO_GROUPS)
    result = result.name_groups(names) if names else result
    tests = [result.wald_test(text) for text in given["test"] or ()]
    if given["json"]:
        print(_as_json(result, tests, result.sensitivity() if given["sensitivity"] else None))
    else:
        print(result.summary(), flush=True)
    for test in () if given["json"] else tests:
        print(test)
    if study == "law" and not given["json"]:
        print(f"\n{result.test_pretrends()}\n\n{DEMO_READING}")
    if given["sensitivity"] and not given["json"]:
        print(f"\n{result.sensitivity()}")
    if given["out"]:
        os.environ.setdefault("MPLBACKEND", "Agg")
        with_others = given["sensitivity"] is not False
        with staged(given["out"]) as stage:
            result.save(stage / "results.gpdm")
            page = result.report(stage, given["stars"], labels, with_others)
        print(f"Wrote {given['out'] / page.name}", file=sys.stderr)
    return result


def _say(kind: str, message: Any, flags: Sequence[str]) -> None:
    """One line on standard error, with settings spelt as flags."""
    text = printable(message)
    if found := re.match(r"(\w+) has no setting '(G|H|quantiles|lam)'", text):
        flag = {"G": "groups", "H": "intercept-groups"}.get(found[2], found[2])
        text = f"{found[1]} does not take --{flag}."
    for setting, flag in FLAGS.items():
        text = text.replace(setting, flag)

    def spelt(match: re.Match) -> str:
        flag = "--" + match[1].replace("_", "-")
        return flag + " " * bool(match[2]) if flag in flags else match[0]

    print(f"gpdm: {kind}: {re.sub(SETTING, spelt, text)}", file=sys.stderr)


SETTING = re.compile(r"(?<![\w'-])([a-z_]+)=(?=(['\"\w])?)")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser, fit = _parser()
    flags = [flag for action in fit._actions for flag in action.option_strings]
    parsed, unknown = parser.parse_known_args(arguments)
    if unknown:
        parser.error(f"unknown argument {unknown[0]!r}. {suggestion(unknown[0], flags)}")
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        interrupts.raise_from_now_on()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", gpdm.GpdmWarning)
            result = _run(vars(parsed))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, OSError, MemoryError) as error:
        _say("error", str(error) or "There is not enough memory.", flags)
        return 1
    except KeyboardInterrupt:
        _say("error", "Interrupted.", flags)
        return 130
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        if parsed.json or message not in (*result.notes, *(c.text for c in result._cautions)):
            _say("warning", message, flags)
    return 0


def command() -> NoReturn:
    """The console script. After Ctrl-C it does not wait for a compiled call, which cannot stop."""
    status = main()
    if abandoned():
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
    sys.exit(status)
