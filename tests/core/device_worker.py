"""Work for the device tests, which need a process of their own to set up JAX's devices.

Run as ``python -m tests.core.device_worker OUTPUT [by_jax | PORT PROCESS]``.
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


def small_study(key, scale=1.0):
    x, noise = jax.random.normal(key, (2, 16, 6))
    panel = Panel((np.arange(16)[:, None] % 2) * 3 * x + scale * noise, x[..., None])
    G, _, fit = inference.select_groups(estimators.bonhomme_manresa, panel, 2, key=key)

    def refit(panel, key):
        return estimators.bonhomme_manresa(panel, 2, key=key, active=G)

    errors = inference.bootstrap(refit, panel, 3, fit=fit).std_errors
    return fit.beta[0, 0] + errors[0, 0] + inference.misplaced(fit, panel)


def slope_by_own_loss(key, scale=1.0):
    x, noise = jax.random.normal(key, (2, 16, 6))
    panel, size = Panel(x + scale * noise, x[..., None]), noise.std()
    loss, init = lambda b, y, x: size * (y - x @ b) ** 2, lambda key: jax.random.normal(key, (1,))
    return estimators.grouped_loss(panel, 2, loss=loss, init=init).beta[0, 0]


def by_jax():
    """Users' own ways over the devices, each less its results on one device."""
    keys, mesh = jax.random.split(jax.random.key(0), 4), jax.make_mesh((4,), ("i",))
    placed, gaps = jax.device_put(keys, jax.NamedSharding(mesh, jax.P("i"))), []

    def sharded(function):
        specs = {"in_specs": (jax.P("i"), jax.P()), "out_specs": jax.P("i")}
        return jax.jit(jax.shard_map(jax.vmap(function, (0, None)), mesh=mesh, **specs))

    expected = jax.jit(jax.vmap(small_study))(keys)
    gaps.append(np.asarray(sharded(small_study)(placed, 1.0)) - expected)
    gaps.append(np.asarray(jax.jit(jax.vmap(small_study))(placed)) - expected)
    slopes = jax.jit(
        jax.grad(lambda scale: jax.vmap(slope_by_own_loss, (0, None))(keys, scale).sum())
    )
    with jax.set_mesh(mesh):
        found = jax.grad(lambda scale: sharded(slope_by_own_loss)(placed, scale).sum())(1.0)
    return np.hstack([*gaps, float(found) - float(slopes(1.0))])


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
    with jax.enable_x64(True):
        study = inference.replicate(small_study, 6, key=jax.random.key(0), devices=devices)
    values = {
        "study": (study,),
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

    output, *rest = sys.argv[1:]
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 1 if len(rest) == 2 else 4)
    if len(rest) == 2:
        join(*rest)
    with jax.enable_x64(rest == ["by_jax"]):
        np.savez(output, **({"gaps": by_jax()} if rest == ["by_jax"] else results("all")))
