import os
from pathlib import Path

import jax
import pandas as pd
import pytest
from hypothesis import settings

from gpdm_jax.runtime import compiled as runtime

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared" / "data"

# Most of the suite's time is compilation, so its processes share caches, apart from the user's.
os.environ["XDG_CACHE_HOME"] = str(ROOT / ".cache")
jax.config.update("jax_compilation_cache_dir", str(ROOT / ".cache" / "jax"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
# Most test panels are tiny, so the classes skip optimisation unless a test asks for `optimised`.
SHIPPED = dict(runtime.QUICK_COMPILATION)
runtime.QUICK_COMPILATION["xla_backend_optimization_level"] = 0
runtime.QUICK_COMPILATION["xla_disable_hlo_passes"] = (
    "while-loop-invariant-code-motion,while-loop-constant-sinking,simplify-while-loops,"
    "tree_reduction_rewriter,reshape-mover"
)
jax.config.update("jax_traceback_in_locations_limit", 0)
if jax.__version_info__ < (0, 11):  # The pure functions compile faster too. Later XLAs refuse this.
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )
os.environ["MPLBACKEND"] = "Agg"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def room_to_compile():
    runtime.make_room()


@pytest.fixture(scope="session")
def shared():
    """Path of a reference data file, which lives beside the checkout."""

    def path(name):
        if not (SHARED / name).exists():
            stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
            stop(f"the reference data file ../shared/data/{name} is not there")
        return SHARED / name

    return path


@pytest.fixture
def democracy(shared):
    return pd.read_csv(shared("democracy.csv"))


@pytest.fixture
def x64():
    """Float64 for tests of the pure functions. The classes must manage without it."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def optimised(monkeypatch):
    """The classes compiled as users get them, for tests that run longer than they compile."""
    monkeypatch.setattr(runtime, "QUICK_COMPILATION", SHIPPED)


@pytest.fixture
def quick_compiler():
    """Tiny panels run in no time, so the compiler's optimisation is wasted on them."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
