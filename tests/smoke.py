"""A smoke test for other versions, which `make lowest newest` runs. `pins` prints the lowest."""

import sys
import tempfile
import tomllib
from importlib.metadata import version
from pathlib import Path


def pins():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    print("\n".join(requirement.replace(">=", "==") for requirement in project["dependencies"]))


def smoke():
    import gpdm_jax as gpdm

    sample = gpdm.simulate.grouped_panel(40, 12, 2, 2, separation=2, missing=0.05)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        sample.to_frame().to_csv(folder / "panel.csv", index=False)
        frame = gpdm.read_panel(folder / "panel.csv")
        formula, index = "y ~ x1 + x2 + lag(x1)", ("unit", "time")
        model = gpdm.GroupedFixedEffects.from_formula
        result = model(formula, frame, index, G=range(1, 4)).fit()
        assert (result.groups == sample.groups).all()
        result = result.bootstrap(16)
        result.save(folder / "fit")
        assert str(gpdm.load(folder / "fit").summary()) == str(result.summary())
        assert result.report(folder, sensitivity=False).stat().st_size > 10_000
        two_way = model(f"{formula} | unit + time", frame, index, G=2).fit("clustered")
        assert two_way.converged
    print(f"Python {sys.version.split()[0]} and JAX {version('jax')} fit, save and report.")


if __name__ == "__main__":
    pins() if sys.argv[1:] == ["pins"] else smoke()
