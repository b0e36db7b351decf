"""A unit's likelihood in each group of a mixture, with its derivatives. Units are on the last axis.

A normal disturbance depends on the unit's last two and on the mean of its earlier ones. Those three
coefficients and a variance change over a unit's first periods, and are the same in all groups. Each
group has a factor on the variance. Without that dependence, further groups would fit persistence.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpdm_jax.core.linalg import einsum, matmul, stored
from gpdm_jax.estimators.likelihood.design import combined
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
        x: The regressors, shape (K, T, N).
        basis: The series that the paths combine, shape (D, T).
        mass: Each row's weight, shape (T, N); zero where unobserved.
        offset: Shape (T, N).
        w: A one and then the covariates of membership, shape (M, N).
        weights: The units' weights, shape (N,).
    """

    y: Array
    x: Array
    basis: Array
    mass: Array
    offset: Array
    w: Array
    weights: Array

    def of_units(self, pick: Callable[[Array], Array]) -> "Data":
        """The data of the units that ``pick`` takes from a last axis."""
        return Data._make(a if a is self.basis else pick(a) for a in self)

    def indices(self, b: Array) -> Array:
        """The index (G, T, N) under coefficients (G, K + D)."""
        K = len(self.x)
        paths = einsum("gd,dt->gt", b[:, K:], self.basis)[..., None]
        return combined(self.x[:, None], b.T[:K, :, None, None]) + paths + self.offset[None]

    def totals(self, values: Array) -> Array:
        """Each unit's sums (G, K + D, N) of (G, T, N) values times the columns of the index."""
        of_slopes = jnp.sum(values[:, None] * self.x[None], 2)
        return jnp.concatenate([stored(of_slopes), _each(self.basis, values)], 1)

    def squares(self, weights: Array) -> Array:
        """The products (G, K + D, K + D) of those columns, under (G, T, N) weights."""
        weighted = weights[:, None] * self.x[None]
        (G, T, N), K = weights.shape, len(self.x)
        xx = matmul(weighted.reshape(G * K, T * N), self.x.reshape(K, T * N).T).reshape(G, K, K)
        xb = einsum("gkt,dt->gkd", weighted.sum(3), self.basis)
        bb = einsum("gt,det->gde", weights.sum(2), self.basis[:, None] * self.basis[None])
        return jnp.block([[xx, xb], [xb.swapaxes(1, 2), bb]])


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
            free[:, scales:] = (np.arange(self.J)[:, None] > np.arange(PAST)[None]).ravel()
        return free


def eras_of(T: int) -> tuple[int, ...]:
    """The era of each of T observations."""
    later = max(T - SINGLE_ERAS, 0)
    stretches = np.arange(later) * min(LATER_ERAS, later) // max(later, 1)
    return (*range(min(T, SINGLE_ERAS)), *(SINGLE_ERAS + stretches).tolist())


def observed_first(data: Data) -> Data:
    """The data with each unit's observed rows moved to the front, and the basis among ``x``."""
    order = jnp.argsort(data.mass == 0, axis=0, stable=True)
    y, mass, offset = (jnp.take_along_axis(a, order, 0) for a in (data.y, data.mass, data.offset))
    x = jnp.concatenate([jnp.take_along_axis(data.x, order[None], 1), data.basis[:, order]])
    return data._replace(y=y, x=x, basis=data.basis[:0], mass=mass, offset=offset)


class Density(NamedTuple):
    """Each unit's log density in each group, without the chance of membership.

    Attributes:
        log: Shape (G, N).
        scores: Its derivatives in the group's parameters (G, L, N), with zeros for membership.
        curvature: Each row's information about its index, shape (G, T, N).
        data: The data, with the columns of that index.
        past: For serial correlation, what each disturbance depends on, shape (G, T, 3, N).
    """

    log: Array
    scores: Array
    curvature: Array
    data: Data
    past: Array | None = None


def log_priors(form: Form, theta: Array, w: Array, used: Array) -> Array:
    """The log chance (G, N) of each group before the outcomes are seen."""
    C, members = form.ends[:2]
    odds = einsum("gm,mn->gn", theta[:, C:members], w)
    return jax.nn.log_softmax(jnp.where(used[:, None], odds, -1e4), 0)


def density(form: Form, theta: Array, data: Data) -> Density:
    """The `Density` at parameters (G, L)."""
    b, _, variance, scales, memory = jnp.split(theta, form.ends, 1)
    index = data.indices(b)
    mass, (G, _, N) = data.mass[None], index.shape
    of_members = jnp.zeros((G, form.M, N), theta.dtype)
    if form.family != NORMAL:
        family = FAMILIES[form.family]
        loss, score, information = family.terms(data.y[None], index)
        scores = data.totals(mass * score)
        log = -jnp.sum(mass * (loss - family.best_loss(data.y)[None]), 1) / 2
        return Density(log, jnp.concatenate([scores, of_members], 1), mass * information, data)

    news, past = data.y[None] - index, None
    log_variance = variance[:, :, None]
    if form.J:
        eras, lags = _eras(form, theta.dtype), _lags(len(data.y), theta.dtype)
        by_period = einsum("jk,jt->kt", memory[0].reshape(form.J, PAST), eras)
        surprise = np.eye(len(data.y), dtype=theta.dtype) - einsum("kt,kts->ts", by_period, lags)
        past = _each(lags.swapaxes(0, 1).reshape(-1, len(data.y)), news).reshape(G, -1, PAST, N)
        news, x = _each(surprise, news), _each(surprise, data.x)
        data = data._replace(x=x, basis=einsum("ts,ds->dt", surprise, data.basis))
        log_variance = log_variance + einsum("j,jt->t", scales[0], eras)[None, :, None]
    precision = mass * jnp.exp(-log_variance)
    pull, excess = precision * news, (precision * news**2 - mass) / 2
    parts = [data.totals(pull), of_members, excess.sum(1, keepdims=True)]
    if past is not None:
        by_era = _each(eras, (pull[:, :, None] * past).reshape(G, len(data.y), -1))
        parts += [_each(eras, excess), by_era.reshape(G, -1, N)]
    log = -jnp.sum(pull * news + mass * log_variance, 1) / 2
    return Density(log, jnp.concatenate(parts, 1), precision, data, past)


def information(form: Form, found: Density, members: Array) -> Array:
    """Each group's information (G, L, L), if its (G, N) ``members`` were known.

    For a normal outcome it is the expected one, in which mean, variance and memory are apart.
    """
    G, dtype, mass = len(members), members.dtype, found.data.mass
    curvature = found.curvature * members[:, None]
    blocks = [found.data.squares(curvature)]
    blocks.append(jnp.zeros((G, form.M, form.M), dtype))
    if form.family == NORMAL:
        eras = _eras(form, dtype) if form.J else np.zeros((0, len(mass)), dtype)
        scales = np.concatenate([np.ones((1, len(mass)), dtype), eras])
        rows = einsum("gn,tn->gt", members, mass) / 2
        blocks.append(einsum("gt,abt->gab", rows, scales[:, None] * scales[None]))
    if found.past is not None:
        products = einsum("gtkn,gtln->gtkl", curvature[:, :, None] * found.past, found.past)
        by_era = einsum("gtkl,ijt->gikjl", products, eras[:, None] * eras[None])
        blocks.append(by_era.reshape(G, PAST * form.J, PAST * form.J))
    return jax.vmap(jax.scipy.linalg.block_diag)(*blocks)


def _each(matrix: Array | np.ndarray, stack: Array) -> Array:
    """A matrix (A, T) times each of a stack (B, T, N). Unlike einsum, it transposes nothing."""
    return matmul(jnp.broadcast_to(matrix[None], (len(stack), *matrix.shape)), stack)


def _eras(form: Form, dtype: np.dtype) -> np.ndarray:
    """Which observations each era has, shape (J, T)."""
    return np.eye(form.J, dtype=dtype)[:, list(form.eras)]


def _lags(T: int, dtype: np.dtype) -> np.ndarray:
    """The maps (3, T, T) from a series to its two lags and to the mean of its past."""
    earlier = np.tri(T, k=-1) / np.maximum(np.arange(T), 1)[:, None]
    return np.stack([np.eye(T, k=-1), np.eye(T, k=-2), earlier]).astype(dtype)
