import functools
import json
import os
import subprocess
import sys
import zlib

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import gpdm_jax as gpdm
from gpdm_jax.core.linalg import divide
from gpdm_jax.runtime import cache
from gpdm_jax.runtime import compiled as runtime

ONE, FOUR = np.ones(3), np.full(3, 4.0)


@pytest.fixture
def traces(tmp_path, monkeypatch):
    """The trace files, after a call that starts as a new process would."""
    monkeypatch.setattr(cache, "_folder", tmp_path)
    monkeypatch.setattr(cache, "_source", lambda: "one version")

    def after(function, top, bottom):
        runtime._program().clear_cache()
        runtime._compile.cache_clear()
        np.testing.assert_array_equal(runtime.run(function, top, bottom), top / bottom)
        return sorted(tmp_path.glob("*.trace"))

    yield after
    runtime._program().clear_cache()


def test_a_trace_serves_other_values_but_not_other_shapes_settings_or_code(traces, monkeypatch):
    assert len(traces(divide, ONE, FOUR)) == 1
    with monkeypatch.context() as patch:
        patch.setattr(cache, "_export", lambda *_: pytest.fail("traced again"))
        assert len(traces(divide, FOUR, ONE)) == 1
    assert len(traces(divide, ONE[:2], FOUR[:2])) == 2
    assert len(traces(divide, ONE, 2)) == 3 and len(traces(divide, ONE, 8)) == 4
    with jax.default_matmul_precision("bfloat16"):
        assert len(traces(divide, ONE, FOUR)) == 5
    monkeypatch.setattr(cache, "_source", lambda: "another version")
    assert len(traces(divide, ONE, FOUR)) == 6


def test_a_damaged_trace_is_made_again(traces):
    (file,) = traces(divide, ONE, FOUR)
    size = file.stat().st_size
    file.write_bytes(file.read_bytes()[: size // 2])
    assert traces(divide, ONE, FOUR) == [file] and file.stat().st_size > size // 2


def test_a_users_function_is_never_kept_whatever_its_name(traces):
    assert traces(functools.wraps(divide)(lambda a, b: a / b), ONE, FOUR) == []


@pytest.mark.slow
def test_a_second_process_prints_the_same_from_the_cache(tmp_path):
    env = {name: value for name, value in os.environ.items() if "JAX_COMPILATION" not in name}

    def demo():
        printed = subprocess.check_output(
            [sys.executable, "-m", "gpdm_jax", "demo"], env=env | {"XDG_CACHE_HOME": str(tmp_path)}
        )
        return printed, {file: file.stat().st_mtime_ns for file in tmp_path.rglob("*.trace")}

    printed, files = demo()
    assert b"Units:" in printed and files and demo() == (printed, files)


@pytest.fixture
def enable(monkeypatch):
    """`enable_compilation_cache`, undone after the test."""
    names = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
    before = {name: getattr(jax.config, name) for name in names}
    monkeypatch.setattr(cache, "_folder", None)
    yield gpdm.enable_compilation_cache
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def test_the_cache_heals_and_keeps_to_its_size_and_place(tmp_path, monkeypatch, enable):
    monkeypatch.chdir(tmp_path)
    folder = enable("relative")
    assert jax.config.jax_compilation_cache_dir == str(folder) == str(tmp_path / "relative")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    for size in (7, 8, 9):
        jax.jit(lambda a: a**3)(np.ones(size))
    cut, old, new = sorted(folder.glob("*-cache"))
    cut.write_bytes(cut.read_bytes()[:-20])
    enable(folder)
    assert sorted(folder.glob("*-cache")) == [old, new]
    os.utime(old, (0, 0))
    monkeypatch.setattr(cache, "MOST_BYTES", new.stat().st_size)
    enable(folder)
    assert list(folder.glob("*-cache")) == [new]


def test_a_trace_is_json_and_a_program_and_builds_only_the_packages_records(traces):
    (file,) = traces(divide, ONE, FOUR)
    form, _, program = zlib.decompress(file.read_bytes()).partition(b"\n")
    assert json.loads(form) == 0
    file.write_bytes(zlib.compress(b'[["os", "getcwd"], {}]\n' + program))
    traces(divide, ONE, FOUR)
    assert zlib.decompress(file.read_bytes()).startswith(b"0\n")


def test_the_cache_refuses_a_folder_that_others_can_write_to(tmp_path):
    tmp_path.chmod(0o777)
    with pytest.raises(gpdm.InputError, match="Others can write"):
        gpdm.enable_compilation_cache(tmp_path)
