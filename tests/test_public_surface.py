"""The public names and arguments are on record, so that a break is seen.

After an addition, renew the record: python -m tests.test_public_surface > tests/public_surface.txt
A line may gain optional arguments. None may go, or lose or reorder any.
"""

import dataclasses
import inspect
import re
from pathlib import Path

import gpdm_jax as gpdm
from gpdm_jax import cli
from gpdm_jax.methods.method import METHODS
from gpdm_jax.methods.options import Options
from gpdm_jax.models import Description

MODULES = (
    "gpdm",
    "gpdm.estimators",
    "gpdm.inference",
    "gpdm.models",
    "gpdm.simulate",
    "gpdm.datasets",
)


def signature(value):
    if not (
        inspect.isroutine(value)
        or dataclasses.is_dataclass(value)
        or "__init__" in vars(value)
        or hasattr(value, "_fields")
    ):
        return ""
    plain = [p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values()]
    return str(inspect.Signature(plain))


def surface():
    for path in MODULES:
        module = gpdm if path == "gpdm" else getattr(gpdm, path.partition(".")[2])
        for name in module.__all__:
            value = getattr(module, name)
            opaque = inspect.ismodule(value) or value in (gpdm.Results, gpdm.Status, Description)
            yield f"{path}.{name}{'' if opaque else signature(inspect.unwrap(value))}"
    for kind in (gpdm.Model, gpdm.Results, gpdm.models.Method):
        for name, member in inspect.getmembers(kind):
            if not name.startswith("_"):
                arguments = (
                    signature(member) if inspect.isroutine(member) and callable(member) else ""
                )
                yield f"{kind.__name__}.{name}{arguments}"
    yield f"Description.of{signature(Description.of)}"
    yield f"options{signature(Options)}"
    yield from (f"Status.{bit.name} = {bit.value}" for bit in gpdm.Status)
    for name, method in METHODS.items():
        yield f"model {name}: {method.defaults}; criterion {method.criterion}; {method.cov_types}"
    fits = [gpdm.Fit]
    for fit in fits:
        fits += fit.__subclasses__()
        own = [field.name for field in dataclasses.fields(fit) if field.name in fit.__annotations__]
        yield f"{fit.__name__}: {' '.join(own)}"
    flags = set(re.findall(r"--[a-z-]+", cli._parser()[1].format_usage()))
    yield from (f"gpdm fit {flag}" for flag in flags)


def test_the_public_surface_is_the_one_on_record():
    recorded = (Path(__file__).parent / "public_surface.txt").read_text().splitlines()
    assert sorted(surface()) == recorded


if __name__ == "__main__":
    print("\n".join(sorted(surface())))
