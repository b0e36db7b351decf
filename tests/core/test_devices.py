"""Several devices, and several processes, against one device."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpdm_jax.core.devices import resolve
from gpdm_jax.exceptions import InputError
from tests.core.device_worker import LOOPBACK, results

ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture(scope="module")
def one_device():
    return results(None)


def run_workers(folder, *arguments):
    """Start one worker for each list of arguments, and return what each computed."""
    # A proxy would be asked for the loopback address too.
    env = {name: value for name, value in os.environ.items() if "_proxy" not in name.lower()}
    command = [sys.executable, "-m", "tests.core.device_worker"]
    paths = [folder / f"{index}.npz" for index in range(len(arguments))]
    workers = [
        subprocess.Popen([*command, str(path), *rest], cwd=ROOT, env=env)
        for path, rest in zip(paths, arguments, strict=True)
    ]
    try:
        assert [worker.wait(timeout=300) for worker in workers] == [0] * len(workers)
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    return [dict(np.load(path)) for path in paths]


def assert_equal_to(one_device, found, devices):
    assert_array_equal(found["devices"], [devices] * 3)
    for work in ("starts", "replications", "units", "classes", "study"):
        assert_allclose(found[work], one_device[work], 1e-9, 1e-9, equal_nan=False, err_msg=work)


@pytest.mark.slow
def test_four_devices_give_the_results_of_one(one_device, tmp_path):
    (found,) = run_workers(tmp_path, [])
    assert_equal_to(one_device, found, devices=4)


@pytest.mark.slow
def test_shard_map_and_a_default_mesh_give_the_results_of_one_device(tmp_path):
    (found,) = run_workers(tmp_path, ["by_jax"])
    assert_allclose(found["gaps"], 0, atol=1e-9)


@pytest.mark.slow
def test_two_processes_each_hold_the_results_of_one_device(one_device, tmp_path):
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        port = str(probe.getsockname()[1])
    for found in run_workers(tmp_path, [port, "0"], [port, "1"]):
        assert_equal_to(one_device, found, devices=2)


def test_devices_may_be_a_count_a_word_or_a_collection():
    first = jax.devices()[0]
    assert resolve(1) == resolve([first]) == resolve(np.array([first])) == (first,)
    assert resolve("all") == tuple(jax.devices())


@pytest.mark.parametrize("devices", [0, 10_000, 2.0, "gpu", [], [0, 1]])
def test_devices_that_do_not_exist_are_refused(devices):
    with pytest.raises(InputError, match="devices"):
        resolve(devices)


def test_a_device_named_twice_is_refused():
    with pytest.raises(InputError, match="twice"):
        resolve(jax.devices()[:1] * 2)
