"""Work for the device tests, which need a process of their own to set up JAX's devices.

Run as ``python -m tests.core.device_worker OUTPUT [PORT PROCESS]``.
"""

import sys
from functools import partial

import jax
import jaxlib._jax
import numpy as np
from jax.experimental import multihost_utils

from gpdm_jax import GroupedFixedEffects, estimators, inference
from gpdm_jax.core.panel import Panel
from gpdm_jax.core.search.settings import MANY_UNITS, Search
from tests.estimators.cases import estimate, simulated, strict

NAME = "bonhomme_manresa"
LOOPBACK = "127.0.0.1"


def results(devices):
    """Starts, replications and units spread over ``devices``. The last two do not divide evenly."""
    panel, search = simulated(NAME, noise=2.0), Search(devices=devices)
    rng, N = np.random.default_rng(0), MANY_UNITS + 1
    x, slopes = rng.normal(size=(N, 4, 1)), 3.0 * rng.integers(0, 2, (N, 1))
    large = Panel(slopes * x[..., 0] + rng.normal(size=(N, 4)), x)

    with strict():
        fit = estimate(NAME, panel, search=search)
        refit = partial(estimate, NAME, search=search)
        boot = jax.jit(partial(inference.bootstrap, refit, n_boot=7, devices=devices))(
            panel, fit=fit
        )
        units = estimators.bonhomme_manresa(large, 2, search=Search(2, devices=devices, patience=0))
        spread = [len(a.sharding.device_set) for a in (fit.beta, boot.draws, units.beta)]
        units = multihost_utils.process_allgather(units, tiled=True)
    result = GroupedFixedEffects(panel.y, panel.x, 2).fit("clustered", devices=devices).bootstrap(7)
    values = {
        "classes": (result.ssr, result.draws, result.membership.to_numpy()),
        "starts": (fit.beta, fit.groups, fit.objective, fit.status, *fit.search),
        "replications": (boot.draws, boot.membership, boot.status),
        "units": (units.beta, units.groups, units.objective, units.status, *units.search),
    }
    flat = {name: np.hstack([np.ravel(a) for a in jax.device_get(v)]) for name, v in values.items()}
    return flat | {"devices": spread}


def join(port, process):
    # Left alone, the processes' own connections would listen on the host's outward address.
    collectives = jaxlib._jax.make_gloo_tcp_collectives
    jaxlib._jax.make_gloo_tcp_collectives = partial(collectives, hostname=LOOPBACK)
    jax.distributed.initialize(
        f"{LOOPBACK}:{port}",
        num_processes=2,
        process_id=int(process),
        coordinator_bind_address=f"{LOOPBACK}:{port}",
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )


if __name__ == "__main__":
    import tests.conftest  # noqa: F401  The same compiler settings and cache as in the tests.

    output, *cluster = sys.argv[1:]
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 1 if cluster else 4)
    if cluster:
        join(*cluster)
    np.savez(output, **results("all"))
