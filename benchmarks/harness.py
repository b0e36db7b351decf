"""What the benchmarks share: timing, peak memory, matching labels, and reporting."""

import compileall
import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "benchmarks" / "results"
RELEASE = "c204015"


def reference_data(name):
    """Path of a reference data file, which lives beside the checkout."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        sys.exit(f"This benchmark needs ../shared/data/{name}.")
    return path


def timed(function):
    """The function's result, and the seconds until it was ready."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def warm_time(function, repeats=5):
    """The median seconds of a call, after one call that is not counted."""
    timed(function)
    return float(np.median([timed(function)[1] for _ in range(repeats)]))


@contextlib.contextmanager
def installed():
    """Two folders, with the last release's package and with this one, byte-compiled as by pip.

    Python imports the one in which it is started.
    """
    with tempfile.TemporaryDirectory() as release, tempfile.TemporaryDirectory() as now:
        archive = subprocess.check_output(["git", "archive", RELEASE, "gpdm_jax"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        shutil.copytree(ROOT / "gpdm_jax", Path(now) / "gpdm_jax")
        for folder in (release, now):
            compileall.compile_dir(folder, quiet=1)
        yield release, now


def process_seconds(program, cwd, cache):
    """The seconds from starting Python to the end of the program, and to the end of the process.

    It keeps its compiled programs in the folder ``cache``.
    """
    ignored = ("JAX_COMPILATION", "GPDM_NO_CACHE", "PYTHONPATH")
    env = {name: value for name, value in os.environ.items() if not name.startswith(ignored)}
    env["XDG_CACHE_HOME"] = str(cache)
    command = [sys.executable, "-W", "ignore", "-c", f"{program}\nimport time; print(time.time())"]
    start = time.time()
    answered = float(subprocess.check_output(command, cwd=cwd, env=env).split()[-1])
    return answered - start, time.time() - start


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))


def in_new_process(module, function, *arguments, cwd=ROOT, timeout=None):
    """Call ``module.function(*arguments)`` in a new Python. It must return a dict for JSON.

    The dict comes back with the process's ``peak_mb`` and ``process_seconds`` added.
    """
    program = (
        f"import json, re; from {module} import {function} as f; out = f(*{arguments!r});"
        "peak = re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1];"
        "print(json.dumps(out | {'peak_mb': int(peak) / 1024}))"
    )
    done, seconds = timed(
        lambda: subprocess.run(
            [sys.executable, "-c", program],
            cwd=cwd,
            env=os.environ | {"PYTHONPATH": str(ROOT)},
            stdout=subprocess.PIPE,
            check=True,
            timeout=timeout,
        )
    )
    return json.loads(done.stdout.splitlines()[-1]) | {"process_seconds": seconds}


def match(groups, truth):
    """``order[g]``, the estimated group that stands for true group g, and the share right."""
    G = max(groups.max(), truth.max()) + 1
    shared = np.zeros((G, G))
    np.add.at(shared, (truth, groups), 1)
    rows, order = linear_sum_assignment(shared, maximize=True)
    return order, shared[rows, order].sum() / len(truth)


def report(name, rows):
    """Print rows as a Markdown table, with the device, and keep it in benchmarks/results."""
    table = pd.DataFrame(rows).map(lambda v: f"{v:.4g}" if isinstance(v, float) else str(v))
    lines = [list(table.columns), ["---"] * table.shape[1], *table.to_numpy().tolist()]
    text = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    text = f"## {name}\n\nJAX {jax.__version__} on {jax.devices()[0].device_kind}\n\n{text}\n"
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.md").write_text(text, encoding="utf-8")
    print(text, flush=True)
