"""The bootstrap is one program that never returns to the host."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpdm_jax import inference
from gpdm_jax.inference.bootstrap import replicate
from gpdm_jax.inference.resampling import resample
from tests.estimators.cases import N, estimate, fitted, simulated, strict


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bonhomme_manresa", "factor_lasso"])
def test_the_bootstrap_exports_for_cuda_without_a_host_callback(name):
    panel = simulated(name)
    fit = fitted(name, panel)
    leaves, shape = jax.tree.flatten((panel, fit))

    def errors(*leaves):
        panel, fit = jax.tree.unflatten(shape, leaves)
        return inference.bootstrap(partial(estimate, name), panel, 32, fit=fit).std_errors

    with strict():
        program = jax.export.export(jax.jit(errors), platforms=["cuda"])(*leaves).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", program))
    assert "stablehlo.while" in program
    assert all(call.startswith(("cusolver_", "cublas_")) for call in calls), calls
    assert not re.search(r"stablehlo\.(infeed|outfeed|send|recv)", program)


@pytest.mark.slow
def test_a_chunk_makes_no_transfer_and_each_replication_is_a_reweighted_fit():
    name = "bonhomme_manresa"
    panel = simulated(name)
    with strict():
        key = jax.random.key(3)
        arguments = jax.device_put(
            (panel, fitted(name, panel), jnp.arange(4, dtype=jnp.int32), key)
        )
        chunk = jax.jit(partial(replicate, partial(estimate, name))).lower(*arguments).compile()
        with jax.transfer_guard("disallow"):
            runs = jax.block_until_ready(chunk(*arguments))
            with pytest.raises(Exception, match="Disallowed host-to-device"):
                chunk(panel, *arguments[1:])
        draw = jax.jit(resample, static_argnums=2)
        counts = [np.asarray(draw(jax.random.split(key)[0], index, N)) for index in range(4)]
    for beta, drawn in zip(np.asarray(runs.draws["beta"]), counts, strict=True):
        assert drawn.sum() == N and drawn.min() == 0
        expected = fitted(name, panel._replace(weights=panel.weights * drawn))
        assert_allclose(beta, expected.beta, atol=1e-9)
