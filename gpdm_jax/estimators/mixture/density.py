"""A unit's likelihood in each group of a mixture, with its derivatives. Units are on the last axis.

A normal disturbance depends on the unit's last two and on the mean of its earlier ones. Those three
coefficients and a variance change over a unit's first periods, and are the same in all groups. Each
group has a factor on the variance. Without that dependence, further groups would fit persistence.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpdm_jax.core.linalg import einsum
from gpdm_jax.estimators.likelihood.families import FAMILIES

NORMAL = "normal"
# A unit's first observations are each an era of their own, and the others form at most three more.
SINGLE_ERAS = 4
LATER_ERAS = 3
PAST = 3


class Data(NamedTuple):
    """A panel. For a normal outcome, each unit's observed rows come first.

    Attributes:
        y: The outcome, shape (T, N).
        z: The regressors and then the basis of the paths, shape (C, T, N).
        mass: Each row's weight, shape (T, N); zero where unobserved.
        offset: Shape (T, N).
        w: A one and then the covariates of membership, shape (M, N).
        weights: The units' weights, shape (N,).
    """

    y: Array
    z: Array
    mass: Array
    offset: Array
    w: Array
    weights: Array


class Form(NamedTuple):
    """A mixture's family and sizes.

    Each group has a row of parameters: C for the index and M for membership. A normal outcome adds
    the group's log variance, each era's log variance, and three coefficients for each era.

    Attributes:
        family: "normal", or one of `FAMILIES`.
        shared: Which of the C coefficients of the index all groups share.
        M: The number of terms of membership.
        eras: The era of each of a unit's observations; () without serial correlation.
    """

    family: str
    shared: tuple[bool, ...]
    M: int
    eras: tuple[int, ...] = ()

    @property
    def J(self) -> int:
        """The number of eras."""
        return len(set(self.eras))

    @property
    def ends(self) -> np.ndarray:
        """Where the first four of the five parts of a row of parameters end."""
        return np.cumsum([len(self.shared), self.M, self.family == NORMAL, self.J])

    @property
    def common(self) -> np.ndarray:
        """Which entries of a row all groups share."""
        own = [False] * (self.M + (self.family == NORMAL))
        return np.array([*self.shared, *own, *[True] * (1 + PAST) * self.J])

    def free(self, G: int) -> np.ndarray:
        """Which parameters (G, L) are estimated. The others are zero, as bases or for want of a
        past."""
        free = np.ones((G, len(self.common)), bool)
        C, members, variance, scales = self.ends
        free[0, C:members] = False
        if self.J:
            free[:, variance] = False
            free[:, scales:] = (np.arange(self.J)[None] > np.arange(PAST)[:, None]).ravel()
        return free


def eras_of(T: int) -> tuple[int, ...]:
    """The era of each of T observations."""
    later = max(T - SINGLE_ERAS, 0)
    stretches = np.arange(later) * min(LATER_ERAS, later) // max(later, 1)
    return (*range(min(T, SINGLE_ERAS)), *(SINGLE_ERAS + stretches).tolist())


def observed_first(data: Data) -> Data:
    """The data with each unit's observed rows moved to the front, in their order."""
    order = jnp.argsort(data.mass == 0, axis=0, stable=True)
    y, mass, offset = (jnp.take_along_axis(a, order, 0) for a in (data.y, data.mass, data.offset))
    return data._replace(y=y, mass=mass, offset=offset, z=jnp.take_along_axis(data.z, order[None], 1))


class Density(NamedTuple):
    """Each unit's log density in each group, without the chance of membership.

    Attributes:
        log: Shape (G, N).
        scores: Its derivatives in the group's parameters (G, L, N), with zeros for membership.
        curvature: Each row's information about its index, shape (G, T, N).
        z: The columns of that index, shape (C, T, N).
        past: For serial correlation, what each disturbance depends on, shape (G, 3, T, N).
    """

    log: Array
    scores: Array
    curvature: Array
    z: Array
    past: Array | None = None


def log_priors(form: Form, theta: Array, w: Array, used: Array) -> Array:
    """The log chance (G, N) of each group before the outcomes are seen."""
    C, members = form.ends[:2]
    odds = einsum("gm,mn->gn", theta[:, C:members], w)
    return jax.nn.log_softmax(jnp.where(used[:, None], odds, -1e4), 0)


def density(form: Form, theta: Array, data: Data) -> Density:
    """The `Density` at parameters (G, L)."""
    b, _, variance, scales, memory = jnp.split(theta, form.ends, 1)
    index = einsum("gc,ctn->gtn", b, data.z) + data.offset[None]
    mass, (G, _, N) = data.mass[None], index.shape
    of_members = jnp.zeros((G, form.M, N), theta.dtype)
    if form.family != NORMAL:
        family = FAMILIES[form.family]
        loss, score, information = family.terms(data.y[None], index)
        scores = jnp.sum((mass * score)[:, None] * data.z[None], 2)
        log = -jnp.sum(mass * (loss - family.best_loss(data.y)[None]), 1) / 2
        return Density(log, jnp.concatenate([scores, of_members], 1), mass * information, data.z)

    news, z, past = data.y[None] - index, data.z, None
    log_variance = variance[:, :, None]
    if form.J:
        eras, lags = _eras(form, theta.dtype), _lags(len(data.y), theta.dtype)
        by_period = einsum("kj,jt->kt", memory[0].reshape(PAST, form.J), eras)
        surprise = np.eye(len(data.y), dtype=theta.dtype) - einsum("kt,kts->ts", by_period, lags)
        past = einsum("kts,gsn->gktn", lags, news)
        news, z = einsum("ts,gsn->gtn", surprise, news), einsum("ts,csn->ctn", surprise, z)
        log_variance = log_variance + einsum("j,jt->t", scales[0], eras)[None, :, None]
    precision = mass * jnp.exp(-log_variance)
    pull, excess = precision * news, (precision * news**2 - mass) / 2
    parts = [jnp.sum(pull[:, None] * z[None], 2), of_members, excess.sum(1, keepdims=True)]
    if past is not None:
        parts.append(einsum("jt,gtn->gjn", eras, excess))
        parts.append(einsum("jt,gktn->gkjn", eras, pull[:, None] * past).reshape(G, -1, N))
    log = -jnp.sum(pull * news + mass * log_variance, 1) / 2
    return Density(log, jnp.concatenate(parts, 1), precision, z, past)


def information(form: Form, found: Density, mass: Array, members: Array) -> Array:
    """Each group's information (G, L, L), if its (G, N) ``members`` were known.

    For a normal outcome it is the expected one, in which mean, variance and memory are apart.
    """
    G, dtype = len(members), members.dtype
    curvature = found.curvature * members[:, None]
    blocks = [einsum("gctn,dtn->gcd", curvature[:, None] * found.z[None], found.z)]
    blocks.append(jnp.zeros((G, form.M, form.M), dtype))
    if form.family == NORMAL:
        eras = _eras(form, dtype) if form.J else np.zeros((0, len(mass)), dtype)
        scales = np.concatenate([np.ones((1, len(mass)), dtype), eras])
        rows = einsum("gn,tn->gt", members, mass) / 2
        blocks.append(einsum("gt,abt->gab", rows, scales[:, None] * scales[None]))
    if found.past is not None:
        products = jnp.sum((curvature[:, None] * found.past)[:, :, None] * found.past[:, None], 4)
        by_era = einsum("gklt,ijt->gkilj", products, eras[:, None] * eras[None])
        blocks.append(by_era.reshape(G, PAST * form.J, PAST * form.J))
    return jax.vmap(jax.scipy.linalg.block_diag)(*blocks)


def _eras(form: Form, dtype: np.dtype) -> np.ndarray:
    """Which observations each era has, shape (J, T)."""
    return np.eye(form.J, dtype=dtype)[:, list(form.eras)]


def _lags(T: int, dtype: np.dtype) -> np.ndarray:
    """The maps (3, T, T) from a series to its two lags and to the mean of its past."""
    earlier = np.tri(T, k=-1) / np.maximum(np.arange(T), 1)[:, None]
    return np.stack([np.eye(T, k=-1), np.eye(T, k=-2), earlier]).astype(dtype)
