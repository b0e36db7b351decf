"""The shape of the search's program, and how busy it keeps its lanes."""

import re
from functools import partial

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import gpdm_jax as gpdm
from gpdm_jax.core.linear_search import linear_problem
from gpdm_jax.core.noise import noise_from
from gpdm_jax.core.panel import cells_of
from gpdm_jax.core.search.population import evolve
from gpdm_jax.core.specification import Specification, near_zero

SAMPLE = gpdm.simulate.grouped_panel(40, 8, 3, 1, separation=0.3)
SPEC = Specification(False, False, "group")


def depth(jaxpr, kinds):
    """How deeply loops of these kinds are nested."""
    depths = [
        (equation.primitive.name in kinds) + depth(inner, kinds)
        for equation in jaxpr.eqns
        for inner in jaxprs_in_params(equation.params)
    ]
    return max(depths, default=0)


def lowered_depth(text):
    """How deeply loops of any kind are nested in a lowered program, through its calls too."""
    bodies = {part.split("(")[0].split("@")[1]: part for part in text.split("func.func")[1:]}

    def of(name):
        deepest, open_loops = 0, []
        for line in bodies[name].splitlines():
            indent = len(line) - len(line.lstrip())
            if "stablehlo.while" in line:
                open_loops.append(indent)
            elif line.strip() == "}" and open_loops[-1:] == [indent]:
                open_loops.pop()
            called = max((of(callee) for callee in re.findall(r"\bcall @(\w+)", line)), default=0)
            deepest = max(deepest, len(open_loops) + called)
        return deepest

    return of("main")


@pytest.mark.parametrize(
    "estimator",
    [
        gpdm.estimators.bonhomme_manresa,
        partial(gpdm.estimators.bonhomme_manresa, entity_effects=True, time_effects=True),
        partial(gpdm.estimators.bonhomme_manresa, search=gpdm.Search(algorithm="vns")),
        gpdm.estimators.su_shi_phillips,
        gpdm.estimators.ando_bai,
        gpdm.estimators.su_ju,
    ],
)
def test_no_loop_of_unknown_length_holds_another(estimator):
    traced = jax.jit(jax.vmap(lambda key: estimator(SAMPLE.panel, 3, key=key))).trace(
        np.zeros((2, 2), np.uint32)
    )
    assert depth(traced.jaxpr, ["while"]) == 1
    # The search's turns, the steps of a turn, and the columns of a small elimination.
    assert 2 <= lowered_depth(traced.lower().as_text()) <= 3


def test_any_patience_shares_one_program():
    traces = []

    @jax.jit
    def descents(search):
        traces.append(search)
        return gpdm.estimators.bonhomme_manresa(SAMPLE.panel, 3, search=search).search.n_starts

    usual, none, some = (descents(gpdm.Search(patience=p, runs=1)) for p in (None, 0, 12))
    assert len(traces) == 1
    assert 16 <= none < 32 < usual < 16 * 13 <= some


@pytest.mark.parametrize("patience", [0, 2])
def test_a_batch_of_replications_needs_over_half_of_the_steps_that_it_runs(patience):
    def steps(weights, key):
        cells = near_zero(cells_of(SAMPLE.panel._replace(weights=weights)), SPEC)
        search = gpdm.Search(patience=patience, runs=1, batch=True)
        found = evolve(linear_problem(cells, SPEC), np.ones(3, bool), noise_from(key), search)
        return found.steps_needed, found.steps_run

    weights = np.random.default_rng(0).multinomial(40, np.full(40, 1 / 40), 64)
    needed, run = jax.jit(jax.vmap(steps))(weights, jax.random.split(jax.random.key(0), 64))
    assert 0.5 * run.max() < needed.mean() <= run.max()


@pytest.mark.slow
def test_searches_that_share_a_queue_find_what_each_finds_alone(x64):
    def fit(y, key, batch):
        panel, search = SAMPLE.panel._replace(y=y), gpdm.Search(batch=batch)
        found = gpdm.estimators.bonhomme_manresa(panel, 3, key=key, search=search)
        return found.ssr, (found.groups, found.search)

    y = SAMPLE.y + np.random.default_rng(0).normal(size=(21, *SAMPLE.y.shape))
    keys = jax.random.split(jax.random.key(0), len(y))
    with_gradient = jax.jit(jax.value_and_grad(fit, has_aux=True), static_argnums=2)
    together = jax.vmap(with_gradient, (0, 0, None))(y, keys, True)
    for k in range(len(y)):
        alone = with_gradient(y[k], keys[k], None)
        jax.tree.map(
            lambda a, b, k=k: np.testing.assert_allclose(a[k], b, atol=1e-9), together, alone
        )


def test_a_search_can_say_which_of_its_settings_vmap_maps_over():
    axes = gpdm.Search(init=0, max_iter=None, tol=None, runs=None)
    starts = gpdm.Search(init=np.arange(6).reshape(2, 3))
    assert jax.vmap(lambda search: search.init.sum(), (axes,))(starts).tolist() == [3, 12]
