"""Options crossed with the calls after a fit, against dummies at the fitted groups."""

import contextlib
import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import scipy
import statsmodels.api as sm

import gpdm_jax as gpdm
from gpdm_jax import GpdmWarning, InputError

N, T = 40, 10
CLUSTERS = [None, "state", "cell", "time", ["state", "time"], ["state", "shift"]]
FAMILIES = {"logit": sm.families.Binomial(), "poisson": sm.families.Poisson()}


class Case(NamedTuple):
    model: str
    family: str | None
    weights: str | None
    absorbed: str | None
    instruments: bool
    gaps: bool
    unit: bool
    time: str | bool


def drawn(seed):
    """A combination of the options that some model takes."""
    rng = np.random.default_rng(seed)
    family = [None, None, None, "poisson", None, None, None, "logit"][seed % 8]
    model = "su_shi_phillips" if seed % 5 == 4 else "bonhomme_manresa"
    return Case(
        model,
        family,
        [None, "by_unit", "by_row"][seed % 3],
        None if family else [None, "shift", None, "sector^time"][rng.integers(4)],
        family is None and model == "bonhomme_manresa" and seed % 4 in (1, 2),
        bool(rng.integers(2)),
        model == "su_shi_phillips" or (family is None and bool(rng.integers(2))),
        True if family else ["group", True][rng.integers(2)],
    )


def panel(case, seed):
    rng = np.random.default_rng(seed)
    f = pd.DataFrame(itertools.product(range(N), range(T)), columns=["unit", "time"])
    z1, z2, noise, b, shock = rng.normal(size=(5, N * T))
    f = f.assign(state=f["unit"] // 4, sector=f["unit"] // 20, shift=rng.integers(0, 12, N * T))
    f = f.assign(a=z1 + z2 + noise, b=b + f["time"] / 8, z1=z1, z2=z2)
    f = f.assign(cell=f["state"] * T + f["time"], by_row=rng.lognormal(0, 0.7, N * T))
    f["by_unit"] = rng.lognormal(0, 0.7, N)[f["unit"]]
    index = (f["unit"] % 2 - 0.5) * f["a"] - f["b"] / 3 + rng.normal(0, 0.2, T)[f["time"]]
    f["y"] = {
        None: index + noise / 2 + shock,
        "logit": (index + rng.logistic(size=N * T) > 0) * 1,
        "poisson": rng.poisson(np.exp(index / 2 + 1)),
    }[case.family]
    return f[rng.random(N * T) >= 0.1 * case.gaps].reset_index(drop=True)


def model_of(case, f):
    formula = "y ~ b" if case.instruments else "y ~ a + b"
    formula += f" | {case.absorbed}" if case.absorbed else ""
    formula += " | a ~ z1 + z2" if case.instruments else ""
    settings = {"family": case.family, "weights": case.weights, "time_effects": case.time}
    if case.model == "bonhomme_manresa":
        settings["entity_effects"] = case.unit
    index = ("unit", "time")
    return gpdm.Model.from_formula(formula, f, index, model=case.model, G=2, starts=4, **settings)


def dummies(f, name):
    return pd.get_dummies(f.groupby(name.split("^")).ngroup()).to_numpy(float)


def net(values, columns):
    return values - columns @ np.linalg.lstsq(columns, values, rcond=1e-10)[0]


def clustered(f, clusters, moves):
    """The covariance of the rows' moves (n, P), with two ways added and their overlap taken off."""
    ways = np.atleast_1d(clusters or "unit").tolist()
    totals = [dummies(f, name).T @ moves for name in (*ways, "^".join(ways))]
    return sum(t.T @ t for t in totals[:-1]) - (len(ways) - 1) * totals[-1].T @ totals[-1]


class Dummies:
    """The regression on dummies, with rows times the roots of their weights."""

    def __init__(self, case, f, terms):
        self.f, self.case, self.terms = f, case, terms
        self.w = np.ones(len(f)) if case.weights is None else f[case.weights].to_numpy()
        self.names = {"group": ["group^time"], True: ["time"], False: []}[case.time]
        self.names += ["unit"] if case.unit else [] if case.time == "group" else ["group"]
        self.names += [case.absorbed] if case.absorbed else []
        effects = np.hstack([dummies(f, name) for name in self.names])
        x, y = np.hstack([self.by_group(terms), effects]), f["y"].to_numpy(float)
        information = np.ones(len(f))
        if case.family:
            independent = np.sort(scipy.linalg.qr(x, pivoting=True)[2][: np.linalg.matrix_rank(x)])
            glm = sm.GLM(y, x[:, independent], FAMILIES[case.family], var_weights=self.w)
            self.fitted = glm.fit(tol=1e-13).mu
            information = glm.family.variance(self.fitted)
            y = glm.family.link(self.fitted) + (y - self.fitted) / information
        self.roots = np.sqrt(self.w * information)[:, None]
        self.x, self.effects, self.y = x * self.roots, effects * self.roots, y * self.roots[:, 0]
        self.used = self.x
        if case.instruments:
            self.z = self.by_group(["z1", "z2", "b"]) * self.roots
            self.used = self.x - net(self.x, np.hstack([self.z, self.effects]))
        self.solver = np.linalg.pinv(self.used, 1e-10)
        self.slopes = (self.solver @ self.y)[:4]
        self.resid = self.y - self.x @ self.solver @ self.y
        if not case.family:
            self.fitted = y - self.resid / self.roots[:, 0]

    def by_group(self, names):
        return np.hstack(
            [self.f[names].to_numpy() * (self.f[["group"]] == g).to_numpy() for g in (0, 1)]
        )

    def cr2(self, clusters):
        """Bell and McCaffrey's variances and degrees of freedom, for equally variable errors."""
        roots = np.sqrt(self.w)
        rest = np.eye(len(roots)) - (self.used @ self.solver) * roots / roots[:, None]
        moves, parts = [], []
        for rows in dummies(self.f, clusters or "unit").T > 0:
            values, vectors = np.linalg.eigh(rest[rows] @ rest[rows].T)
            root = vectors / np.sqrt(np.where(values > 1e-9, values, np.inf)) @ vectors.T
            corrected = (self.solver[:4] * roots)[:, rows] @ root
            moves.append(corrected @ (self.resid / roots)[rows])
            parts.append(corrected @ rest[rows])
        products = np.einsum("cpn,dpn->pcd", parts, parts)
        dof = np.einsum("pcc->p", products) ** 2 / np.sum(products**2, (1, 2))
        return np.sum(np.square(moves), 0), dof

    def fixest_factor(self, ways):
        """C/(C − 1)·(n − 1)/(n − p), where effects that are nested in a way are not counted."""
        f, p = self.f, 4 + 1
        for name in self.names:
            levels = f.groupby(name.split("^"))
            repeated = name == "time" and self.case.absorbed == "sector^time"
            if not (repeated or any(levels[way].nunique().max() == 1 for way in ways)):
                p += levels.ngroups - 1
        C = min(f[way].nunique() for way in ways)
        return C / (C - 1) * (len(f) - 1) / (len(f) - p)


def check_slope_errors(result, reference, clusters):
    table, f = result.tidy(), reference.f
    if clusters in (None, "state"):
        variances, dof = reference.cr2(clusters)
        reach = scipy.stats.t.ppf(0.975, dof) * np.sqrt(variances)
        np.testing.assert_allclose(table["conf_high"] - table["estimate"], reach, rtol=1e-5)
        np.testing.assert_allclose(table["std_error"] ** 2, variances, rtol=1e-5)
        return
    cov = clustered(f, clusters, (reference.solver[:4] * reference.resid).T)
    negative = np.linalg.eigvalsh(cov)[0] < 0
    assert negative == any("two-way variance is negative" in note for note in result.notes)
    cov *= reference.fixest_factor(np.atleast_1d(clusters))
    if negative:
        assert np.linalg.eigvalsh(result.cov())[0] > 0
        assert np.linalg.eigvalsh(result.cov() - cov)[0] > -1e-12
    else:
        np.testing.assert_allclose(result.cov(), cov, rtol=1e-5, atol=1e-12)


def check_instruments(result, reference, clusters):
    f, z, effects = reference.f, reference.z, reference.effects
    ways = np.atleast_1d(clusters or "unit")
    for g, row in result.first_stage().iterrows():
        excluded = np.isin(range(6), [3 * g, 3 * g + 1])
        others = np.hstack([z[:, ~excluded], effects])
        own, x = (
            net(z[:, excluded], others),
            net(reference.x[:, 2 * g + reference.terms.index("a")], others),
        )
        cov = clustered(f, clusters, own * net(x, own)[:, None])
        C = min(f.loc[f["group"] == g, way].nunique() for way in ways)
        if np.linalg.eigvalsh(cov)[0] > 0:
            F = x @ own @ np.linalg.solve(cov, x @ own) / 2 * (C - 1) / C
            assert row["F"] == pytest.approx(F, rel=1e-6)
    z, x = net(z, effects), net(reference.x[:, :4], effects)
    spare = z @ scipy.linalg.null_space(x.T @ z, 1e-9)
    cov = clustered(f, clusters, spare * reference.resid[:, None])
    if np.linalg.eigvalsh(cov)[0] > 0:
        J = reference.resid @ spare @ np.linalg.solve(cov, reference.resid @ spare)
        assert result.test_overidentification()[:2] == pytest.approx((J, 2), rel=1e-6)


def check_means_over_periods(result, reference, clusters):
    """A way that holds whole periods says nothing of their means, and a warning says so."""
    f, case = reference.f, reference.case
    ways = [way for way in np.atleast_1d(clusters or "unit").tolist() if way != "time"]
    by_period = "time" in np.atleast_1d(clusters)
    warns = pytest.warns(GpdmWarning, match="cannot be clustered by period")
    with warns if by_period else contextlib.nullcontext():
        means, effects = result.group_means(), result.time_effects()
    if len(ways) == 2:
        assert (means["std_error"] > 0).all() and (effects["std_error"] > 0).all()
        return
    way = ways[0] if ways else "unit"
    cells = dummies(f, "group^time") * reference.w[:, None]
    shares = cells / cells.sum(0)
    C = f.groupby(["group", "time"])[way].nunique().to_numpy()
    moves = shares * (f[["y"]].to_numpy() - f["y"].to_numpy() @ shares)
    expected = np.diag(clustered(f, way, moves)) * C / (C - 1)
    np.testing.assert_allclose(means["std_error"] ** 2, expected, rtol=1e-8)

    errors = effects["std_error"].to_numpy().reshape(2, T)
    if case.time is True and case.unit:
        np.testing.assert_allclose(errors[0], errors[1])
    if case.absorbed:
        return
    # The effects as combinations of the dummies' coefficients.
    count = 2 * T if case.time == "group" else T
    paths = np.broadcast_to(reference.solver[4 : 4 + count].reshape(-1, T, len(f)), (2, T, len(f)))
    if case.unit:
        totals = cells.sum(0).reshape(2, T, 1)
        totals = totals if case.time == "group" else totals.sum(0, keepdims=True)
        paths = paths - np.sum(paths * totals, 1, keepdims=True) / totals.sum(1, keepdims=True)
    elif case.time is True:
        paths = paths + reference.solver[4 + T :, None]
    paths = paths.reshape(2 * T, -1)
    np.testing.assert_allclose(effects["estimate"], paths @ reference.y, atol=1e-6)
    # Beside the plain sandwich they have the small-sample corrections of the slopes and the means.
    ratios = errors.ravel() / np.sqrt(np.diag(clustered(f, way, (paths * reference.resid).T)))
    assert ratios.min() > 0.95 and np.median(ratios) < 1.12


@pytest.mark.parametrize(
    "seed", [*range(2), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 16))]
)
def test_every_call_after_a_fit_honours_every_option(seed):
    case = drawn(seed)
    f = panel(case, seed)
    model = model_of(case, f)
    result = model.fit("cr2")
    f["group"] = result.groups[f["unit"]].to_numpy()
    reference = Dummies(case, f, result.tidy()["term"][:2].tolist())

    np.testing.assert_allclose(result.tidy()["estimate"], reference.slopes, rtol=1e-6)
    np.testing.assert_allclose(result.predict(f), reference.fitted, atol=1e-6)
    pd.testing.assert_series_equal(result.assign(f), result.groups)
    if not case.family:
        within = np.sum(net(reference.y, reference.effects) ** 2)
        assert result.rsquared_within == pytest.approx(1 - np.sum(reference.resid**2) / within)

    for clusters in CLUSTERS:
        result = model.fit("cr2" if clusters in (None, "state") else "clustered", clusters=clusters)
        check_slope_errors(result, reference, clusters)
        check_means_over_periods(result, reference, clusters)
        if case.instruments:
            check_instruments(result, reference, clusters)


@pytest.mark.parametrize(
    ("gaps", "unit", "time"), [(False, True, "group"), (False, True, True), (True, True, False)]
)
def test_the_closed_form_of_cr2_is_that_on_dummies(gaps, unit, time):
    case = Case("bonhomme_manresa", None, None, None, False, gaps, unit, time)
    f = panel(case, 0)
    result = model_of(case, f).fit("cr2")
    f["group"] = result.groups[f["unit"]].to_numpy()
    check_slope_errors(result, Dummies(case, f, ["a", "b"]), None)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"model": "su_shi_phillips", "family": "logit", "absorbed": "shift"},
            "classo_likelihood takes no further effects",
        ),
        ({"family": "poisson", "instruments": True}, "grouped_likelihood takes no instruments"),
        ({"model": "su_shi_phillips", "instruments": True, "weights": "by_row"}, "no row weights"),
        ({"model": "su_shi_phillips", "instruments": True, "absorbed": "shift"}, "or absorbed"),
    ],
)
def test_the_constructor_refuses_a_pair_that_is_not_supported(changes, message):
    case = Case("bonhomme_manresa", None, None, None, False, False, False, True)._replace(**changes)
    with pytest.raises(InputError, match=message):
        model_of(case, panel(case, 0))


def test_the_test_of_equal_slopes_follows_the_clusters_or_refuses():
    case = drawn(0)._replace(absorbed=None)
    f = panel(case, 0)
    # Labels that divide no unit, but are given cell by cell.
    model, by_cell = model_of(case, f), f.pivot(index="unit", columns="time", values="state")
    by_state = model.fit("clustered", clusters="state").test_equal_slopes()
    same = model.fit("clustered", clusters=by_cell.fillna(0).to_numpy()).test_equal_slopes()
    assert same == pytest.approx(by_state)
    by_time = model.fit("clustered", clusters="time").test_equal_slopes()
    assert by_time.df_denominator <= T / 2 < by_state.df_denominator
    with pytest.raises(InputError, match="two-way clusters"):
        model.fit("clustered", clusters=["state", "time"]).test_equal_slopes()
