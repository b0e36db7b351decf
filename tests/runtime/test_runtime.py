"""Batches, memory, uploads and Ctrl-C. Naming a GPU as the platform runs its branch."""

import os
import signal
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest

import gpdm_jax as gpdm
from gpdm_jax import InputError
from gpdm_jax.methods import fitting
from gpdm_jax.results import resampling
from gpdm_jax.runtime import batches, compiled, machine, progress
from gpdm_jax.runtime.machine import Machine

SAMPLE = gpdm.simulate.grouped_panel(60, 12, 2, 2)
GIB = 2**30


def planned(jobs, devices=1, free=16 * GIB, each=1000, **limits):
    def build(indices):
        return compiled.Program(None, {}, each * indices.shape[1] // devices)

    return batches.plan(build, jobs, Machine("gpu", (None,) * devices, free, 2), **limits)


@pytest.mark.parametrize("devices", [1, 4])
def test_an_accelerators_work_follows_the_jobs_in_a_few_sizes_shared_evenly(devices):
    widths = set()
    for jobs in range(2, 3000, 7):
        width, share = planned(jobs, devices).width, -(-jobs // devices)
        assert width % devices == 0 and -(-jobs // width) * width / devices <= 1.3 * share
        assert width == planned(jobs, devices, free=11 * GIB).width
        widths.add(width)
    assert len(widths) <= 6 and max(widths) == 250 * devices
    assert [planned(jobs * devices, devices).width for jobs in (200, 500)] == [
        200 * devices,
        250 * devices,
    ]


def test_a_batch_keeps_to_its_budget_or_is_refused():
    assert planned(1000, each=GIB // 6, memory=4.5 * GIB).width == 16
    assert planned(1000, each=GIB, memory=1, size=500).width == 1
    with pytest.raises(InputError, match="GiB free"):
        planned(1000, each=20 * GIB)


def test_an_accelerator_gives_the_cpus_draws_within_the_compilers_plan(monkeypatch):
    result, plans, plan = gpdm.GroupedFixedEffects(SAMPLE.y, SAMPLE.x, 2).fit(), [], batches.plan
    expected = result.bootstrap(4).draws
    monkeypatch.setattr(batches, "plan", lambda *given: plans.append(plan(*given)) or plans[-1])
    gpu, memory = Machine("gpu", None, GIB, 2), 2**23
    found = resampling.resample(result._method, result._estimate, 4, gpu, memory=memory)
    assert plans[0].width == 4 and 4 * SAMPLE.x.nbytes < plans[0].program.needs <= memory
    np.testing.assert_allclose(found.draws, expected, rtol=1e-9)


def test_draws_do_not_depend_on_jaxs_settings():
    result = gpdm.GroupedFixedEffects(SAMPLE.y, SAMPLE.x, 2).fit()
    expected = result.bootstrap(8).draws
    compiled._compile.cache_clear()
    with (
        jax.default_prng_impl("rbg"),
        jax.legacy_prng_key("error"),
        jax.threefry_partitionable(False),
    ):
        np.testing.assert_array_equal(result.bootstrap(8).draws, expected)


def test_limits_on_the_address_space_and_of_control_groups_count(tmp_path, monkeypatch):
    files = {
        "meminfo": "MemTotal: 9000 kB\nMemAvailable: 8000 kB",
        "self/status": "VmSize:\t1000 kB",
        "self/cgroup": "0::/jobs/one\n",
        "jobs/one/memory.max": "max",
        "jobs/memory.max": "5000000",
        "jobs/memory.current": "3000000",
        "jobs/memory.stat": "anon 1\ninactive_file 500000",
        "self/limits": "Max address space   2024000   unlimited   bytes",
    }
    monkeypatch.setattr(machine, "PROC", tmp_path)
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    found = []
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
        found.append(machine.free_memory())
    assert found[3:] == [8_192_000, 5_000_000, 2_000_000, 2_500_000, 1_000_000]


def test_a_fit_too_large_for_the_device_says_so_before_it_starts(monkeypatch):
    monkeypatch.setattr(compiled, "SMALL_PROGRAM", 0)
    monkeypatch.setattr(compiled, "free_memory", lambda: 1000)
    with pytest.raises(InputError, match="GiB free"):
        gpdm.GroupedFixedEffects(SAMPLE.y, SAMPLE.x, 2).fit()


def test_running_out_of_memory_is_one_sentence():
    def exhausted(_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 bytes.")

    with pytest.raises(InputError, match="ran out of memory"):
        compiled.Program(exhausted, {}, 0)()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the limit on the address space is Linux's")
def test_a_long_panel_with_gaps_and_unit_effects_fits_under_a_cap(tmp_path):
    sample = gpdm.simulate.grouped_panel(40, 2000, 2, 1, missing=0.05)
    sample.to_frame().to_csv(path := tmp_path / "long.csv", index=False)
    flags = "--index unit time --groups 2 --entity-effects --no-cache"
    command = f"ulimit -v 4500000; exec {sys.executable} -m gpdm_jax fit {path} 'y ~ x1' {flags}"
    env = os.environ | {"MALLOC_ARENA_MAX": "2"}
    done = subprocess.run(["sh", "-c", command], capture_output=True, text=True, env=env)
    assert done.returncode == 0 and "Group 1 (" in done.stdout, done.stderr


def test_effects_solved_on_the_shorter_side_are_those_of_dummies():
    sample = gpdm.simulate.grouped_panel(8, 15, 1, 1, missing=0.2)
    result = gpdm.GroupedFixedEffects(sample.y, sample.x, 1, entity_effects=True).fit()
    i, t = np.nonzero(~np.isnan(sample.y))
    design = np.c_[sample.x[i, t], np.eye(8)[i], np.eye(15)[t]]
    solution, path = np.linalg.lstsq(design, sample.y[i, t])[0], result.params["alpha"][0]
    np.testing.assert_allclose(result.params["beta"][0], solution[:1])
    np.testing.assert_allclose(path, solution[9:] - solution[9:][t].mean(), atol=1e-8)


@pytest.mark.parametrize(
    ("model", "effects"),
    [("bonhomme_manresa", "time"), ("su_shi_phillips", "unit"), ("ando_bai", "factors")],
)
def test_a_float32_search_finds_the_groups_of_huge_and_tiny_values(model, effects):
    sample = gpdm.simulate.grouped_panel(60, 12, 2, 2, effects=effects, separation=2)
    for y, x in ((1e17, 1e17), (1e-20, 1e-20), (1e17, 1e-20)):
        plain = gpdm.Model(sample.y * y, sample.x * x, G=2, model=model)
        result = plain.fit("clustered", search_dtype="float32")
        assert result.converged and (result.groups == sample.groups).all()


def test_a_search_that_lost_its_digits_is_flagged():
    y = SAMPLE.y + 3e4 * SAMPLE.x[..., 0]
    with pytest.warns(gpdm.ConvergenceWarning, match="lost its precision"):
        result = gpdm.GroupedFixedEffects(y, SAMPLE.x, 2).fit("clustered", search_dtype="float32")
    assert not result.converged


def test_the_fused_lasso_honours_the_searchs_precision_and_devices(monkeypatch):
    sample, programs, build = (
        gpdm.simulate.grouped_panel(20, 30, 2, 1, effects="unit", separation=2),
        [],
        compiled.compiled,
    )
    monkeypatch.setattr(
        fitting, "compiled", lambda *a, **k: programs.append(build(*a, **k)) or programs[-1]
    )
    model = gpdm.PAGFL(1e17 * sample.y, 1e17 * sample.x)
    result = model.fit("clustered", search_dtype="float32", devices=1)
    assert (result.groups == sample.groups).all()
    assert "f32[20,20]" in programs[0].executable.as_text()


def test_a_panel_is_uploaded_once_for_all_candidates_and_their_errors(monkeypatch):
    uploads, build = [], compiled.compiled

    def counted(*arguments, **keywords):
        program = build(*arguments, **keywords)
        leaves = jax.tree.leaves(program.traced)
        uploads.extend(a for a in leaves if a is x)
        return program

    model = gpdm.GroupedFixedEffects(SAMPLE.y, SAMPLE.x, range(1, 5))
    data, candidates, options, _ = model._plan
    x = model._method.padding(data, candidates.largest, options).panel.x
    monkeypatch.setattr(compiled, "compiled", counted)
    monkeypatch.setattr(fitting, "compiled", counted)
    model.fit()
    calls = len(uploads)
    assert calls >= 4
    monkeypatch.setattr(compiled, "LARGE_ARRAY", SAMPLE.y.nbytes)
    model.fit()
    assert len(uploads) == calls


def test_a_compiled_call_shows_progress_and_gives_way_to_ctrl_c(monkeypatch):
    beats, release = [], threading.Event()

    class Bar:
        def update(self, count):
            beats.append(count)
            if len(beats) == 2:
                os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(progress, "_shown", [Bar()])
    monkeypatch.setattr(progress, "_abandoned", [])
    # A shell's background jobs ignore the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        compiled.Program(lambda _: release.wait(60) and None, {}, 0)()
    signal.signal(signal.SIGINT, before)
    assert beats == [0, 0] and progress.abandoned()
    release.set()


def test_an_option_that_the_compiler_does_not_know_is_left_out(monkeypatch):
    unknown = {"xla_cpu_no_such_option": True, "xla_backend_optimization_level": "highest"}
    monkeypatch.setattr(compiled, "QUICK_COMPILATION", compiled.QUICK_COMPILATION | unknown)
    assert compiled.run(lambda a: 2 * a, np.float64(4)) == 8


def test_only_large_batches_of_factorisations_take_turns():
    def takes_turns(*shape):
        return compiled.compiled(jax.numpy.linalg.cholesky, np.ones(shape)).takes_turns

    assert takes_turns(32, 40, 40)
    assert not takes_turns(4, 5, 5) and not takes_turns(200, 200)


@pytest.mark.slow
def test_a_range_of_groups_on_a_long_panel_with_gaps_does_not_deadlock():
    program = (
        "import numpy as np, gpdm_jax as gpdm;"
        "y = np.random.default_rng(0).normal(size=(60, 50)); y[:20, 40:] = np.nan;"
        "print(gpdm.GroupedFixedEffects(y, None, range(1, 5), entity_effects=True).fit().G)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], timeout=120).strip() == b"1"
