"""The bootstrap as the classes run it."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from gpdm_jax.core.fit import Status
from gpdm_jax.exceptions import InputError
from gpdm_jax.inference import treatment
from gpdm_jax.inference.bootstrap import Replications
from gpdm_jax.inference.draws import Resampled, deviations_from, power_sums
from gpdm_jax.methods.cautions import Caution, Kind
from gpdm_jax.methods.description import Description
from gpdm_jax.methods.estimate import Estimate
from gpdm_jax.methods.method import Estimator
from gpdm_jax.methods.padding import Padding
from gpdm_jax.results import marginal, replications
from gpdm_jax.results.diagnosis import slope_name
from gpdm_jax.results.tables import unit_masses
from gpdm_jax.runtime import batches
from gpdm_jax.runtime.compiled import resident
from gpdm_jax.runtime.machine import Machine
from gpdm_jax.runtime.progress import progress_bar

# Rounds without a better value that end a replication's search. Its first start is the fit.
PATIENCE = 2
# From this much `Estimator.replication_work`, a replication is a compiled call of its own.
LONG = 2e6
# Compiling a search takes about as long as this much of it.
COMPILATION = 1e8
# The quantile scale hardly feels a few lost draws, so it names a slope only beyond this share.
FEW_LOST = 0.05
MOST_NAMED = 4


def cautions(record: Description, boot: Resampled) -> list[Caution]:
    """Notes on replications that failed or never ran, and on slopes that some have lost."""
    texts, done = [], len(boot.status)
    few = FEW_LOST if boot.scale == "quantile" else 0
    if done < boot.requested:
        texts.append(
            f"The bootstrap was interrupted: {done} of {boot.requested} replications are kept."
        )
    if (failed := np.count_nonzero(boot.status)) > few * done:
        texts.append(
            f"{failed} of {done} bootstrap replications failed and are left out"
            f" ({_causes(boot.status)})."
        )
    lost: dict[str, int] = {}
    counts = np.isnan(boot.good).sum(0)
    for at in sorted(map(tuple, np.argwhere(counts > few * done)), key=lambda at: -counts[at]):
        lost.setdefault(slope_name(record, at), counts[at])
    if lost:
        named = ", ".join(f"{slope} ({n})" for slope, n in list(lost.items())[:MOST_NAMED])
        more = f", and {len(lost) - MOST_NAMED} more slopes" * (len(lost) > MOST_NAMED)
        texts.append(
            f"Some of the {done} bootstrap replications could not identify {named}{more}. Each"
            " standard error uses the other replications, and may be too small: use fewer groups."
        )
    return [Caution(Kind.FAILED, text) for text in texts]


def _causes(status: np.ndarray) -> str:
    counts = {str(bit.name): np.count_nonzero(status & int(bit)) for bit in Status}
    return ", ".join(f"{name.lower().replace('_', ' ')}: {n}" for name, n in counts.items() if n)


def resample(
    method: Estimator,
    estimate: Estimate,
    n_boot: int,
    machine: Machine,
    *,
    clusters: np.ndarray | None = None,
    balanced: bool = False,
    seed: int = 0,
    patience: int = PATIENCE,
    chunk_size: int | None = None,
    memory: float | None = None,
    progress: bool = True,
    room: int | None = None,
) -> Resampled:
    """Run the replications. Ctrl-C ends them early, and keeps those that are finished.

    ``room`` is the largest G of the range that the fit was chosen from. Its program is compiled.
    """
    fit, work = estimate.fit, method.replication_work(estimate)
    settings = estimate.settings
    if room is not None and n_boot * work * (room / estimate.G - 1) <= COMPILATION:
        settings = method.typed({**settings, "G": room})
    padding = method.padding(estimate.data, settings, estimate.options)
    scheme = replications.Scheme(seed, clusters, n_boot if balanced else None, patience)
    member, statistic = _statistic(method, estimate)
    build = replications.builder(method, estimate, padding, scheme, machine, statistic is not None)
    tally = _Tally(unit_masses(estimate), estimate.G, fit.labelled["groups"])
    try:
        with resident(padding.panel), progress_bar(n_boot, "Bootstrap", progress) as bar:
            plan = batches.plan(build, n_boot, machine, memory, chunk_size, work > LONG)
            with contextlib.closing(batches.in_batches(plan, n_boot)) as chunks:
                for runs, count in chunks:
                    tally.add(
                        runs,
                        count,
                        _of_whole_fits(method, estimate, padding, runs, count, statistic),
                    )
                    bar.update(count)
    except KeyboardInterrupt:
        if tally.state.done < 2:
            raise
    boot = tally.result(clusters, balanced, n_boot)
    found: dict[str, Any] = {member: tally.statistics} if statistic else {}
    return boot._replace(**found)


def _statistic(method: Estimator, estimate: Estimate) -> tuple[str, Callable | None]:
    """The member of `Resampled` that needs each replication's whole fit, if any; and what gives it
    from that fit and its unit weights."""
    if estimate.data.treated is None:
        return "marginal", marginal.of_replications(method.record(estimate))

    def totals(fit: Any, counts: np.ndarray) -> np.ndarray:
        return treatment.totals(method.describe(replace(estimate, fit=fit)), counts, estimate.G)

    return "treated", totals


def _of_whole_fits(
    method: Estimator,
    estimate: Estimate,
    padding: Padding,
    runs: Replications,
    count: int,
    statistic: Callable | None,
) -> list[np.ndarray]:
    """The statistic of the good replications among the first ``count``."""
    if statistic is None:
        return []
    whole, values = jax.tree.map(np.asarray, (runs.whole, runs.weights)), []
    for b in np.flatnonzero(np.asarray(runs.status)[:count] == 0):
        fit, counts = jax.tree.map(itemgetter(b), whole)
        fit = method.trimmed(replace(estimate, fit=padding.cut(fit)))
        values.append(statistic(fit, counts[: len(estimate.data.units)].astype(float)))
    return values


class _State(NamedTuple):
    done: int
    chunks: int
    hits: np.ndarray
    moments: dict[str, np.ndarray]


class _Tally:
    """Running totals, so that only the slopes' draws grow with the number of replications."""

    def __init__(self, masses: np.ndarray, G: int, by_group: Sequence[str]) -> None:
        self.masses = masses
        self.by_group = by_group
        self.draws: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self.whole: list[list[np.ndarray]] = []
        self.centres: dict[str, np.ndarray] = {}
        self.state = _State(0, 0, np.zeros((len(masses), G)), {})

    def add(self, runs: Replications, count: int, whole: list[np.ndarray]) -> None:
        status, state, (N, G) = np.array(runs.status[:count]), self.state, self.state.hits.shape
        # The program may have room for more units and groups.
        draws = {
            name: np.array(values[:count, :G] if name in self.by_group else values[:count], float)
            for name, values in runs.draws.items()
        }
        inside = np.asarray(runs.groups[:count, :N])[..., None] == np.arange(G)
        sizes = np.einsum("bn,bng->bg", np.asarray(runs.weights)[:count, :N] * self.masses, inside)
        self.draws.append((draws.pop("beta"), status, sizes))
        self.whole.append(whole)
        hits = state.hits + inside[status == 0].sum(0)
        moments = {}
        for name, values in draws.items():
            centre = self.centres.setdefault(name, np.fmax.reduce(values))
            moments[name] = state.moments.get(name, 0) + power_sums(values, centre)
        # One assignment, so that an interrupt leaves whole chunks.
        self.state = _State(state.done + count, state.chunks + 1, hits, moments)

    def result(self, clusters: np.ndarray | None, balanced: bool, requested: int) -> Resampled:
        parts = zip(*self.draws[: self.state.chunks], strict=True)
        draws, status, sizes = (np.concatenate(part) for part in parts)
        if (good := np.count_nonzero(status == 0)) < 2:
            raise InputError(
                f"Only {good} of {len(status)} bootstrap replications succeeded"
                f" ({_causes(status)}). Use fewer groups, or a higher max_iter."
            )
        errors = {name: deviations_from(sums) for name, sums in self.state.moments.items()}
        draws.flags.writeable = False
        membership = self.state.hits / good
        boot = Resampled(draws, status, membership, errors, clusters, balanced, requested)
        return boot._replace(sizes=sizes)

    @property
    def statistics(self) -> np.ndarray:
        """What the good replications' whole fits gave."""
        return np.stack([values for chunk in self.whole[: self.state.chunks] for values in chunk])
