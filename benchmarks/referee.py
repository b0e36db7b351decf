"""The size and power of the tests of homogeneity and cross-sectional dependence, on twins.

python -m benchmarks.referee [SAMPLES]
"""

import sys
import warnings

import numpy as np

from benchmarks.harness import report
from benchmarks.panels import twin_of

PANELS = ("guns", "life", "wages")
DRAWS = 99
SETS = 5


def rejections(name, samples, **design):
    """The share of samples in which each test rejects at 5%, in percent."""
    found, shocks = [], design.pop("shocks", False)
    spread = design.pop("spread", 0)
    twin = twin_of(name, "unit", design.pop("G", 1))
    (N, T), rng = twin.mean.shape, np.random.default_rng(0)
    sets, size = np.arange(N) % SETS, np.sqrt(np.mean(np.diff(twin.root) ** 2) * T / 2)
    first = twin.x[..., 0] - twin.x[..., 0].mean(1, keepdims=True)
    # Half the units get a higher first slope, and half a lower one.
    noise = np.sqrt(np.sum(twin.root**2) / T)
    apart = spread * noise * first / first.std() * (np.arange(N) % 2 * 2 - 1)[:, None]
    for seed in range(samples):
        # A shock for each set, with half the standard deviation of the units' own innovations.
        shock = 0.5 * size * rng.normal(size=(SETS, T))[sets] * shocks
        model = twin._replace(mean=twin.mean + apart + shock).model(
            seed, None, groups=0 * sets, **design
        )
        result = model.fit("clustered", random_state=seed, progress=False)
        tests = {
            "homogeneity": result.test_homogeneity(draws=DRAWS),
            "Pesaran-Yamagata": result.test_homogeneity(serial_correlation=False),
            "weighted CD": result.test_cross_dependence(),
            "plain CD": result.test_cross_dependence(serial_correlation=False),
            "within sets": result.test_cross_dependence(sets, draws=DRAWS),
        }
        found.append([test.p_value <= 0.05 for test in tests.values()])
    return dict(zip(tests, 100 * np.mean(found, 0), strict=True))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    samples = int(sys.argv[1]) if sys.argv[1:] else 200
    designs = {
        "one group": ({}, samples),
        "one group, uneven, 15% missing": ({"uneven": True, "missing": 0.15}, samples),
        "three groups, as found": ({"G": 3}, samples // 4),
        "two slopes": ({"spread": 0.5}, samples // 4),
        "one group, shocks to five sets": ({"shocks": True}, samples // 4),
    }
    report(
        "referee",
        [
            {"twin": title, "panel": name, "samples": count} | rejections(name, count, **design)
            for title, (design, count) in designs.items()
            for name in PANELS
        ],
    )
