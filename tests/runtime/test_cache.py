"""Programs on disk: found again, never stale, and no folder can fail a fit or lose a file."""

import errno
import functools
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import gpdm_jax as gpdm
from gpdm_jax.core.linalg import divide
from gpdm_jax.runtime import cache
from gpdm_jax.runtime import compiled as runtime

ONE, FOUR = np.ones(3), np.full(3, 4.0)
FIT = """
import jax, gpdm_jax as gpdm
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: compiled.append("backend_compile" in event)
)
settings = dict(jax.config.values)
sample = gpdm.simulate.grouped_panel(20, 8, 2, 1)
model = gpdm.GroupedFixedEffects(sample.y, sample.x, 2, entity_effects=True, time_effects=True)
draws = model.fit("clustered").bootstrap(4).draws
assert jax.config.values == settings
print(sum(compiled), draws.tolist())
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv(cache.SWITCH, raising=False)
    monkeypatch.setattr(cache, "_chosen_folder", None)
    monkeypatch.setattr(cache, "_disabled", False)
    monkeypatch.setattr(cache, "_source", lambda: "one version")
    return tmp_path / "gpdm_jax"


@pytest.fixture
def entries(folder):
    """The files in the folder, after a call that starts as a new process would."""

    def after(function=divide, top=ONE, bottom=FOUR):
        runtime._compile.cache_clear()
        np.testing.assert_array_equal(runtime.run(function, top, bottom), top / bottom)
        return sorted(folder.glob("*"))

    return after


@pytest.fixture
def enable(folder):
    """`enable_compilation_cache`, undone after the test."""
    names = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
    before = {name: getattr(jax.config, name) for name in names}
    yield gpdm.enable_compilation_cache
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def test_an_entry_serves_other_values_but_not_other_shapes_settings_code_or_processors(
    entries, monkeypatch
):
    assert len(entries()) == 1
    with monkeypatch.context() as patch:
        patch.delattr(runtime, "_jitted")
        assert len(entries(divide, FOUR, ONE)) == 1
    assert len(entries(divide, ONE[:2], FOUR[:2])) == 2
    assert len(entries(divide, ONE, 2)) == 3 and len(entries(divide, ONE, 8)) == 4
    with jax.default_matmul_precision("bfloat16"):
        assert len(entries()) == 5
    monkeypatch.setattr(cache, "_source", lambda: "another version")
    assert len(entries()) == 6
    monkeypatch.setattr(cache, "_hardware", lambda: "another processor")
    assert len(entries()) == 7


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "another's", "open to others"])
def test_a_damaged_entry_is_replaced_whatever_its_age(entries, damage):
    (other,) = entries(divide, ONE, 2)
    (file,) = set(entries()) - {other}
    sound = file.read_bytes()
    middle = len(sound) // 2
    damaged = {
        "empty": b"",
        "cut": sound[:middle],
        "flipped": sound[:middle] + bytes([sound[middle] ^ 1]) + sound[middle + 1 :],
        "another's": other.read_bytes(),
    }
    file.write_bytes(damaged.get(damage, sound))
    file.chmod(0o666 if damage == "open to others" else 0o600)
    os.utime(file, (0, 0))
    assert cache.load(file) is None
    assert set(entries()) == {file, other} and cache.load(file) is not None


def test_a_users_function_is_never_kept_whatever_its_name(entries):
    assert entries(functools.wraps(divide)(lambda a, b: a / b)) == []


def test_one_variable_turns_the_cache_off(entries, folder, monkeypatch, enable):
    monkeypatch.setenv("GPDM_NO_CACHE", "1")
    enable()
    assert entries() == [] and not folder.exists()


def test_the_folder_is_private_and_one_that_is_not_goes_unused(entries, folder, enable):
    (file,) = entries()
    assert folder.stat().st_mode & 0o777 == 0o700 and file.stat().st_mode & 0o777 == 0o600
    folder.chmod(0o777)
    assert entries(divide, ONE, 2) == [file]
    with pytest.raises(gpdm.InputError, match="Others can write"):
        enable(folder)


def test_a_folder_that_cannot_be_made_fails_nothing(entries, folder, enable):
    folder.write_text("a file in the way")
    enable()
    assert entries() == [] and folder.read_text() == "a file in the way"


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_full_or_read_only_disk_fails_nothing_and_keeps_no_part(entries, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    (file,) = entries()
    monkeypatch.setattr(cache.zlib, "compress", refuse)
    monkeypatch.setattr(cache.os, "utime", refuse)
    assert entries() == entries(divide, ONE, 2) == [file]


def test_only_our_own_oldest_entries_are_ever_removed(entries, folder, monkeypatch, enable):
    (old,) = entries()
    abandoned = folder / f"{old.name}.{'0' * 32}"
    theirs = [folder / name for name in ("run.trace", "pip-cache", "checked", "my.gpdm-program")]
    for file in (abandoned, *theirs):
        file.write_text("not a program")
    for file in (old, abandoned, *theirs):
        os.utime(file, (0, 0))
    monkeypatch.setattr(cache, "MOST_BYTES", 1.5 * old.stat().st_size)
    monkeypatch.chdir(folder.parent)
    assert enable("gpdm_jax") == folder and jax.config.jax_compilation_cache_dir == str(folder)
    left = {file for file in entries(divide, ONE, 2) if not file.name.startswith("jit_")}
    assert len(left - set(theirs)) == 1 and old not in left
    assert all(file.read_text() == "not a program" for file in theirs)


def start(cache_home, first=""):
    env = {name: value for name, value in os.environ.items() if "JAX_COMPILATION" not in name}
    env |= {"XDG_CACHE_HOME": str(cache_home), "GPDM_NO_CACHE": ""}
    command = [sys.executable, "-c", first + FIT]
    return subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True)


def printed(process):
    count, draws = process.communicate()[0].split(" ", 1)
    assert process.returncode == 0
    return int(count), draws


@pytest.mark.slow
def test_two_processes_fill_one_folder_and_a_third_compiles_nothing(tmp_path):
    one, other = map(printed, [start(tmp_path), start(tmp_path)])
    assert max(one[0], other[0]) >= 3 and one[1] == other[1]
    assert printed(start(tmp_path)) == (0, one[1])


@pytest.mark.slow
def test_a_program_that_came_from_jaxs_own_cache_is_kept_whole_or_not_at_all(tmp_path):
    enabling = "import gpdm_jax; gpdm_jax.enable_compilation_cache()"
    expected = printed(start(tmp_path, enabling))[1]
    for file in tmp_path.rglob(f"*{cache.SUFFIX}"):
        file.unlink()
    assert [printed(start(tmp_path, enabling))[1] for _ in range(2)] == [expected] * 2
