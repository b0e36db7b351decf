"""`replicate`, and the pure bootstrap at scale."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpdm_jax as gpdm
from gpdm_jax import Panel, estimators, inference
from gpdm_jax.inference.replication import width_within

KEY = jax.random.key(3)


def draw(key):
    return {"values": jax.random.normal(key, (3,)), "count": jax.random.randint(key, (), 0, 99)}


@pytest.mark.parametrize("chunk_size", [None, 1, 3, 50])
def test_each_call_gets_its_own_key_whatever_the_chunks(chunk_size):
    found = inference.replicate(draw, 7, key=KEY, chunk_size=chunk_size)
    expected = jax.vmap(lambda i: draw(jax.random.fold_in(KEY, i)))(np.arange(7))
    jax.tree.map(np.testing.assert_array_equal, found, expected)


def test_it_works_under_jit_vmap_and_grad():
    def total(scale, key):
        return inference.replicate(lambda k: jnp.sin(scale * draw(k)["values"]), 5, key=key).sum()

    keys = jax.random.split(KEY, 2)
    slopes = jax.jit(jax.vmap(jax.grad(total), (None, 0)))(0.5, keys)
    expected = [(total(0.51, key) - total(0.49, key)) / 0.02 for key in keys]
    np.testing.assert_allclose(slopes, expected, rtol=2e-3)


def test_an_accelerators_chunks_fit_its_memory_by_the_compilers_own_plan():
    def call(index):
        y = jax.random.normal(jax.random.fold_in(KEY, index), (2000, 10))
        return estimators.bonhomme_manresa(Panel(y), 2, groups=np.arange(2000) % 2).alpha

    memory = 2**24
    width = width_within(memory, call, 1000)
    plan = jax.jit(jax.vmap(call)).lower(np.arange(width)).compile().memory_analysis()
    assert memory / 10 < plan.temp_size_in_bytes <= memory


def test_the_bootstraps_memory_does_not_grow_with_its_draws_times_the_units(quick_compiler):
    N = 20_000
    panel = Panel(*(jax.ShapeDtypeStruct(shape, np.float32) for shape in ((N, 4), (N, 4, 1))))
    estimator = partial(estimators.bonhomme_manresa, G=2, groups=np.arange(N) % 2)

    def needs(n_boot):
        run = jax.jit(lambda panel: inference.bootstrap(estimator, panel, n_boot, chunk_size=4))
        return run.lower(panel).compile().memory_analysis().temp_size_in_bytes

    assert needs(5000) - needs(48) < 5000 * N / 100


@pytest.mark.slow
def test_with_the_classes_start_and_scale_it_gives_their_errors(x64, quick_compiler):
    sample = gpdm.simulate.grouped_panel(40, 6, 2, 1, separation=0.7)
    result = gpdm.GroupedFixedEffects(sample.y, sample.x, 2, min_group_size=5).fit("clustered")
    result = result.bootstrap(30, patience=0, scale="quantile")
    estimator = partial(estimators.bonhomme_manresa, G=2, min_group_size=5)
    panel = Panel(sample.y, sample.x)
    boot = inference.bootstrap(estimator, panel, 30, patience=0, scale="quantile", chunk_size=4)
    np.testing.assert_allclose(boot.std_errors.ravel(), result.tidy()["std_error"], rtol=1e-8)
    np.testing.assert_allclose(boot.membership, result.membership)
    assert np.mean(result.membership.to_numpy() % 1 > 0) > 0
    expected = result.params_standard_errors["alpha"]
    np.testing.assert_allclose(boot.effect_errors["alpha"], expected, rtol=1e-8)


def test_numpys_labels_are_matched_without_a_warning():
    with warnings.catch_warnings(action="error"):
        order = inference.match_labels(
            np.array([1, 1, 0, 2]), np.array([0, 0, 2, 1]), 3, np.ones(4)
        )
    np.testing.assert_array_equal(order, [1, 2, 0])
