"""Panels of about one size share their programs, and the room to spare changes no result."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpdm_jax as gpdm
from gpdm_jax.methods import padding
from gpdm_jax.methods.method import METHODS
from gpdm_jax.runtime import compiled, machine

SAMPLE = gpdm.simulate.grouped_panel(43, 10, 3, 2, separation=0.5)
PADDED = [name for name, method in METHODS.items() if method.pads]


def compilations(fits):
    before = compiled._compile.cache_info().misses
    assert all(result.converged for result in fits)
    return compiled._compile.cache_info().misses - before


@pytest.mark.slow
def test_subsamples_and_other_G_compile_the_search_and_its_errors_twice_at_most():
    def fit(N, G):
        return gpdm.GroupedFixedEffects(SAMPLE.y[:N], SAMPLE.x[:N], G).fit("cr2")

    assert compilations(fit(N, 3) for N in range(43, 35, -1)) <= 2 * 2
    assert compilations(fit(43, G) for G in range(2, 7)) <= 2


@pytest.mark.slow
@pytest.mark.parametrize("name", PADDED)
def test_padding_changes_neither_the_fit_nor_its_errors(name, monkeypatch):
    y = np.where(np.random.default_rng(0).random(SAMPLE.y.shape) < 0.05, np.nan, SAMPLE.y)
    model = gpdm.Model(y, SAMPLE.x, model=name, G=2, weights=np.linspace(1, 2, 43))
    found = [model.fit("cr2")]
    found += [found[0].bootstrap(8)] if name == "bonhomme_manresa" else []
    monkeypatch.setattr(padding, "MOST_VALUES", 0)
    plain = [model.fit("cr2")]
    plain += [plain[0].bootstrap(8)] if name == "bonhomme_manresa" else []
    for ours, theirs in zip(found, plain, strict=True):
        assert_array_equal(ours.groups, theirs.groups)
        assert_allclose(ours.resid, theirs.resid, atol=1e-6)
        assert_allclose(ours.cov(), theirs.cov(), rtol=1e-5, atol=1e-10)
        assert_allclose(ours.tidy()["conf_low"], theirs.tidy()["conf_low"], rtol=1e-5)
        assert ours.misplaced == pytest.approx(theirs.misplaced, abs=1e-6)


def test_programs_are_forgotten_before_the_process_runs_out_of_mappings(monkeypatch, tmp_path):
    for name, text in (("sys/vm/max_map_count", "100\n"), ("self/maps", "a mapping\n" * 60)):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "PROC", tmp_path)
    cleared = []
    monkeypatch.setattr(compiled.jax, "clear_caches", lambda: cleared.append("jax"))
    monkeypatch.setattr(compiled._compile, "cache_clear", lambda: cleared.append("ours"))
    assert compiled.run(lambda a: a + 1, np.ones(1)) == 2 and not cleared
    (tmp_path / "self/maps").write_text("a mapping\n" * 80)
    assert compiled.run(lambda a: a + 2, np.ones(1)) == 3 and cleared == ["ours", "jax"]
