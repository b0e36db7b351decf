"""Logit, probit and Poisson: speed against statsmodels, a large panel, and a simulation study.

python -m benchmarks.families speed
python -m benchmarks.families scale
python -m benchmarks.families study [--samples n] [--choices n]
"""

import argparse
import time
import warnings

import numpy as np
import scipy

import gpdm_jax as gpdm
from benchmarks.harness import in_new_process, match, report

FAMILIES = ("logit", "probit", "poisson")
SLOPES = np.array([[-1.0, 1.0], [0.0, -1.0], [1.0, 0.5]])
# These make the groups about as distinct in each family.
SCALES = {"logit": 1.0, "probit": 0.6, "poisson": 0.3}
EFFECTS = {
    "group-time": {"time_effects": "group"},
    "unit": {"time_effects": False, "entity_effects": True},
}
CASES = (("logit", "group-time"), ("probit", "unit"), ("poisson", "unit"))


def sample(family, effects, N=200, T=40, seed=0):
    """y, x, the groups and their slopes. The first regressor is correlated with the effects."""
    rng, scale = np.random.default_rng(seed), SCALES[family]
    groups, beta = np.arange(N) % 3, scale * SLOPES
    if effects == "unit":
        effect = np.repeat(0.5 * rng.normal(size=(N, 1)), T, 1)
    else:
        effect = 0.5 * np.sin(2 * np.pi * (np.arange(T) / T + np.arange(3)[:, None] / 3))[groups]
    x = rng.normal(size=(N, T, 2))
    x[..., 0] += 0.5 * effect
    index = np.einsum("ntk,nk->nt", x, beta[groups]) + scale * effect
    if family == "poisson":
        return rng.poisson(np.exp(index + 1)).astype(float), x, groups, beta
    chance = scipy.special.expit(index) if family == "logit" else scipy.special.ndtr(index)
    return (rng.random((N, T)) < chance).astype(float), x, groups, beta


def clocked(function):
    """The result, and its seconds of processor time over all threads and on the wall."""
    start = np.array([time.process_time(), time.perf_counter()])
    result = function()
    return result, np.array([time.process_time(), time.perf_counter()]) - start


def alternating(y, x, family, effects, starts):
    """The best log likelihood of random starts that alternate statsmodels and reassignment."""
    import statsmodels.api as sm

    kind = {"logit": sm.Logit, "probit": sm.Probit, "poisson": sm.Poisson}[family]
    (N, T, K), rng, best = x.shape, np.random.default_rng(0), -np.inf
    if family == "poisson":
        constant = scipy.special.gammaln(y + 1)

        def logliks(index):
            return (y * index - np.exp(index) - constant).sum(1)
    else:
        log_cdf = scipy.special.log_expit if family == "logit" else scipy.special.log_ndtr

        def logliks(index):
            return log_cdf((2 * y - 1) * index).sum(1)

    def profiled(index):
        """Each unit's log likelihood at its best effect, by Newton's steps for all at once."""
        if family == "poisson":
            return logliks(index + np.log(y.sum(1) / np.exp(index).sum(1))[:, None])
        for _ in range(5):
            low, here, high = (logliks(index + h) for h in (-1e-3, 0, 1e-3))
            index = index + np.clip(5e-4 * (high - low) / (2 * here - high - low), -1, 1)[:, None]
        return logliks(index)

    for _ in range(starts):
        groups = rng.integers(3, size=N)
        while len(set(groups)) == 3:
            total, scores = 0, []
            for inside in groups == np.arange(3)[:, None]:
                n = inside.sum()
                dummies = (
                    np.repeat(np.eye(n), T, 0) if effects == "unit" else np.tile(np.eye(T), (n, 1))
                )
                design = np.column_stack([x[inside].reshape(-1, K), dummies])
                fit = kind(y[inside].ravel(), design, check_rank=False).fit(
                    disp=0, skip_hessian=True
                )
                index, total = x @ fit.params[:K], total + fit.llf
                scores.append(
                    profiled(index) if effects == "unit" else logliks(index + fit.params[K:])
                )
            best, before, groups = max(best, total), groups, np.argmax(scores, 0)
            if (groups == before).all():
                break
    return best


def speed():
    """A warm fit with its errors, against as many starts of the alternation."""
    rows = []
    for effects, settings in EFFECTS.items():
        for family in FAMILIES:
            y, x, _, _ = sample(family, effects)
            model = gpdm.GroupedFixedEffects(y, x, 3, family=family, **settings)
            result = model.fit("cr2")
            ours = np.median([clocked(lambda m=model: m.fit("cr2"))[1] for _ in range(5)], 0)
            arguments = (y, x, family, effects, result.search.n_starts)
            loglik, theirs = clocked(lambda a=arguments: alternating(*a))
            rows.append(
                {"effects": effects, "family": family, "starts": result.search.n_starts}
                | {"ours, CPU s": ours[0], "statsmodels, CPU s": theirs[0]}
                | {"CPU ratio": theirs[0] / ours[0], "wall ratio": theirs[1] / ours[1]}
                | {"log L, ours less theirs": round(result.loglik - loglik, 6)}
            )
    report("families-speed", rows)


def large(family, effects):
    """Warm fits of 10,000 and of 100,000 units over 20 periods."""
    warnings.simplefilter("ignore")
    seconds = []
    for N in (10_000, 100_000):
        y, x, _, _ = sample(family, effects, N, 20)
        model = gpdm.GroupedFixedEffects(y, x, 3, family=family, **EFFECTS[effects])
        assert model.fit("clustered").converged
        seconds.append(clocked(lambda m=model: m.fit("clustered"))[1])
    (small, big), ratios = seconds, seconds[1] / seconds[0]
    times = {"N=10,000, CPU s": small[0], "N=100,000, CPU s": big[0]}
    return times | {"CPU ratio": ratios[0], "wall ratio": ratios[1]}


def scale():
    """Time and peak memory of a large panel."""
    rows = []
    for family, effects in CASES:
        found = in_new_process("benchmarks.families", "large", family, effects)
        del found["process_seconds"]
        rows.append({"family": family, "effects": effects} | found)
    report("families-scale", rows)


def one_sample(family, effects, seed, choose):
    """Errors of the slopes with estimated and known groups, coverage, and the choice of G."""
    y, x, groups, beta = sample(family, effects, seed=seed)
    settings = EFFECTS[effects] | {"family": family, "progress": False}
    if effects == "unit" and family != "poisson":
        settings["bias_correction"] = "jackknife"
    result, found = gpdm.GroupedFixedEffects(y, x, 3, **settings).fit("cr2"), np.nan
    if choose:
        found = gpdm.GroupedFixedEffects(y, x, range(1, 5), **settings).fit("cr2").G == 3
    known = gpdm.GroupedFixedEffects(y, x, groups=groups, **settings).fit("cr2")

    def by_true_group(fit, column):
        order = match(fit.groups.to_numpy(), groups[fit.groups.index])[0]
        return fit.tidy()[column].to_numpy().reshape(3, 2)[order]

    covered = (by_true_group(result, "conf_low") < beta) & (
        beta < by_true_group(result, "conf_high")
    )
    squares = [np.mean((by_true_group(fit, "estimate") - beta) ** 2) for fit in (result, known)]
    right = match(result.groups.to_numpy(), groups[result.groups.index])[1]
    return *squares, covered.mean(), found, 1 - right, result.misplaced


def study(samples, choices):
    """N=200, T=40 and G=3. In the first ``choices`` samples, G is also chosen from 1 to 4."""
    rows = []
    for family, effects in CASES:
        each = [one_sample(family, effects, seed, seed < choices) for seed in range(samples)]
        found = np.nanmean(each, 0)
        names = ("coverage", "true G", "misplaced", "result.misplaced")
        rows.append(
            {"effects": effects, "family": family, "samples": samples, "RMSE": found[0] ** 0.5}
            | {"over known groups'": (found[0] / found[1]) ** 0.5}
            | dict(zip(names, found[2:], strict=True))
        )
    report("families-study", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("speed", "scale", "study"))
    parser.add_argument("--samples", type=int, default=60)
    parser.add_argument("--choices", type=int, default=10)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    {"speed": speed, "scale": scale, "study": lambda: study(given.samples, given.choices)}[
        given.what
    ]()
