"""The pure choice of G and check of doubt give the classes' answers, under every transformation."""

from functools import partial

import jax
import numpy as np
import pytest

import gpdm_jax as gpdm
from gpdm_jax import InputError, Panel, Search, estimators, inference
from gpdm_jax.inference.criteria import CRITERIA
from tests.estimators.cases import strict

N, T = 32, 10
pytestmark = pytest.mark.filterwarnings("ignore::gpdm_jax.GpdmWarning")


def simulated(seed=0, missing=0.1):
    """Two overlapping groups, with persistent errors."""
    rng = np.random.default_rng(seed)
    x, noise = rng.normal(size=(N, T, 2)), rng.normal(size=(N, T))
    for t in range(1, T):
        noise[:, t] += 0.5 * noise[:, t - 1]
    y = (0.4 + 1.4 * (np.arange(N) % 2))[:, None] * x[..., 0] - x[..., 1] + noise
    return Panel(y, x, rng.random((N, T)) >= missing if missing else None)


def class_of(name, panel, G, **settings):
    y = panel.y if panel.mask is None else np.where(panel.mask, panel.y, np.nan)
    data = {"weights": panel.weights, "instruments": panel.instruments}
    return gpdm.Model(y, panel.x, model=name, G=G, **data, **settings)


@pytest.mark.parametrize(
    ("name", "settings", "change", "criterion"),
    [
        ("bonhomme_manresa", {}, None, "whitened"),
        (
            "bonhomme_manresa",
            {"entity_effects": True, "heterogeneous_beta": (0,)},
            "units",
            "whitened",
        ),
        ("bonhomme_manresa", {"time_effects": True}, "instruments", "whitened"),
        ("su_shi_phillips", {}, "rows", "whitened"),
        ("ando_bai", {}, None, "whitened"),
        pytest.param("su_ju", {}, None, "whitened", marks=pytest.mark.slow),
        pytest.param("grouped_loadings", {}, None, "classification", marks=pytest.mark.slow),
        pytest.param("mahalanobis", {}, "balanced", "classification", marks=pytest.mark.slow),
        ("grouped_likelihood", {"family": "poisson"}, "counts", "classification"),
    ],
)
@pytest.mark.slow
def test_scores_and_doubt_are_those_of_the_class(name, settings, change, criterion):
    panel, rng = simulated(missing=0 if change == "balanced" else 0.1), np.random.default_rng(1)
    changes = {
        "units": {"weights": rng.uniform(1, 9, N)},
        "rows": {"weights": rng.uniform(1, 9, (N, T))},
        "instruments": {"instruments": panel.x + rng.normal(size=panel.x.shape) / 3},
        "counts": {"y": rng.poisson(np.exp(panel.y / 3 + 1)) * 1.0},
    }
    panel = panel._replace(**changes.get(change, {}))
    estimator = partial(getattr(estimators, name), **settings)

    @jax.jit
    def procedure(panel):
        chosen = inference.select_groups(estimator, panel, 2, criterion=criterion)
        return chosen, inference.misplaced(chosen.fit, panel)

    with strict():
        chosen, doubt = jax.device_get(procedure(panel))
    result = class_of(name, panel, [1, 2], criterion=criterion, **settings).fit("clustered")
    np.testing.assert_allclose(chosen.scores, result.selection[criterion], rtol=1e-5)
    assert chosen.G == result.G and doubt == pytest.approx(result.misplaced, rel=1e-3)
    np.testing.assert_array_equal(chosen.fit.groups, result.groups)


def test_every_published_criterion_is_that_of_the_class(x64, quick_compiler):
    panel = simulated()
    selection = class_of("bonhomme_manresa", panel, [1, 2]).fit("clustered").selection

    def known(panel, G, key, active):
        """The class's groups, so that no search is compiled."""
        return estimators.bonhomme_manresa(panel, G, groups=groups * (active - 1), active=active)

    groups = class_of("bonhomme_manresa", panel, 2).fit("clustered").groups.to_numpy()
    for criterion in CRITERIA:
        chosen = inference.select_groups(known, panel, 2, criterion=criterion)
        np.testing.assert_allclose(chosen.scores, selection[criterion], rtol=1e-9)
    with pytest.raises(InputError, match="whitened"):
        inference.select_groups(known, panel, 2, criterion="classification")


def procedure(y, x):
    panel = Panel(y, x)
    chosen = inference.select_groups(estimators.bonhomme_manresa, panel, 3)
    return chosen.G, chosen.scores[:2], inference.misplaced(chosen.fit, panel)


def test_a_batch_in_single_precision_gives_each_panels_answer(quick_compiler):
    panels = [simulated(seed, missing=0) for seed in range(3)]
    G, scores, doubt = jax.jit(jax.vmap(procedure))(
        *(np.stack(a) for a in list(zip(*panels, strict=True))[:2])
    )
    for k, panel in enumerate(panels):
        result = class_of("bonhomme_manresa", panel, range(1, 4)).fit("clustered")
        np.testing.assert_allclose(scores[k], result.selection["whitened"][:2], atol=0.05)
        assert G[k] == result.G and doubt[k] == pytest.approx(result.misplaced, rel=1e-3)


def test_units_of_weight_zero_change_nothing(x64, quick_compiler):
    y, x, *_ = simulated(missing=0)
    groups, weights = np.arange(N) % 2, (np.arange(N) < 26) * 3.0

    def scores(panel):
        def known(panel, G, key, active):
            labels = groups[: len(panel.y)] * (active - 1)
            return estimators.bonhomme_manresa(panel, G, groups=labels, entity_effects=True)

        return inference.select_groups(known, panel, 2).scores

    np.testing.assert_allclose(scores(Panel(y, x, None, weights)), scores(Panel(y[:26], x[:26])))


@pytest.mark.slow
def test_the_scores_and_the_doubt_have_their_derivatives():
    y, x, *_ = simulated(missing=0)
    direction = np.random.default_rng(2).normal(size=y.shape)

    @jax.jit
    def values(step):
        _, scores, doubt = procedure(y + step * direction, x)
        return jax.numpy.append(scores, doubt)

    with strict():
        expected = (values(np.float64(1e-6)) - values(np.float64(-1e-6))) / 2e-6
        assert np.all(np.asarray(expected) != 0)
        np.testing.assert_allclose(jax.jit(jax.jacrev(values))(np.float64(0)), expected, rtol=1e-4)


@pytest.mark.slow
def test_the_whole_procedure_exports_for_cuda():
    estimator = partial(estimators.bonhomme_manresa, search=Search(batch=True))

    def study(key):
        panel = Panel(jax.random.normal(key, (N, T)), np.ones((N, T, 0), np.float32))
        chosen = inference.select_groups(estimator, panel, 3)
        return chosen.G, inference.misplaced(chosen.fit, panel)

    whole = jax.jit(lambda key: inference.replicate(study, 8, key=key, chunk_size=4))
    exported = jax.export.export(whole, platforms=["cuda"])(jax.random.PRNGKey(0))
    assert "callback" not in exported.mlir_module()
