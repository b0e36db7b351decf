"""Run every benchmark, each in a process of its own. Tables go to benchmarks/results.

python -m benchmarks [speed | study]
"""

import subprocess
import sys

from benchmarks.harness import ROOT

RUNS = {
    "speed": [
        "first_answer",
        "corners",
        "waiting",
        "speed",
        "scale",
        "monte_carlo",
        "search",
        "real time parts",
        "fused speed",
        "interactive speed",
        "mahalanobis speed",
        "quantile speed",
        "families speed",
        "families scale",
        "treatment speed",
        "no_groups speed",
        "mixture flexmix scale",
    ],
    "study": [
        "study",
        "twins",
        "real optima factors",
        "referee",
        "fused study",
        "interactive study",
        "mahalanobis study",
        "quantile study",
        "quantile munnell",
        "families study",
        "treatment placebos growing forced imputation",
        "no_groups two_step seeds by_G gap",
        "mixture intercepts twins",
    ],
}

for kind in sys.argv[1:] or RUNS:
    for command in RUNS[kind]:
        subprocess.run(
            [sys.executable, "-m", *f"benchmarks.{command}".split()], cwd=ROOT, check=True
        )
