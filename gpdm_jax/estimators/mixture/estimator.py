"""A finite mixture of panel regressions, for panels too short to classify a unit.

    L = Π_i Σ_g π_g(w_i) Π_t f(y_it | x_it′β_g + α_gt)

π is a multinomial logit, and f a normal, logit, probit or Poisson density. Polynomial paths α make
it Nagin's (2005) trajectory model.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpdm_jax.core.capabilities import check_panel
from gpdm_jax.core.checks import whole
from gpdm_jax.core.fit import (
    Fit,
    Status,
    also_by_group,
    ascending,
    bit_if,
    groups_in_use,
    pytree,
    relabel,
    status_of,
)
from gpdm_jax.core.implicit import differentiable
from gpdm_jax.core.linalg import divide, einsum, root
from gpdm_jax.core.moments import common_of, own_terms, shared_terms
from gpdm_jax.core.panel import Cells, Panel, cells_of
from gpdm_jax.core.search import Search, search_with
from gpdm_jax.core.transforms import pure
from gpdm_jax.estimators.likelihood.families import FAMILIES
from gpdm_jax.estimators.mixture.ascent import Model, Sums, at_bound, climb, posterior, solved
from gpdm_jax.estimators.mixture.density import (
    NORMAL,
    Data,
    Form,
    eras_of,
    log_priors,
    observed_first,
)
from gpdm_jax.estimators.mixture.search import best_start, collapsed, expected_sizes, least_share
from gpdm_jax.exceptions import InputError, check_choice

# A standardised coefficient with a larger variance than this is infinite, or not determined.
OPEN = 1e3


@pytree
class MixtureFit(Fit):
    """A `Fit` whose objective is −2 times the log likelihood. ``groups`` are the likeliest ones.

    Attributes:
        loglik: The log likelihood.
        posterior: Each unit's chance of each group given its data, shape (G, N).
        shares: The mean chance of each group before the outcomes are seen, shape (G,).
        alpha: Each group's path with its intercept, shape (G, T).
        counts: Positive where the data give a finite ``alpha``.
        gamma: The logit of membership (G, M), a constant first. Only differences of rows matter.
        log_variance: For a normal outcome, each group's in a unit's first period, shape (G, 1).
        memory: For serial correlation, each era's log variance beside the first's, and its
            coefficients on the two lags and the mean of the past, shape (4, J).
        mean: Each row's expected outcome given the unit's chances, shape (N, T).
        moves: Each unit's influence on ``beta``, ``alpha`` and ``gamma``, shape (G, K + T + M, N).
        collapsed: Which groups are empty, below their least size or at the floor of the variance.
    """

    loglik: Array
    posterior: Array
    shares: Array
    alpha: Array
    counts: Array
    gamma: Array
    log_variance: Array
    memory: Array
    mean: Array
    moves: Array
    collapsed: Array

    labelled = also_by_group(
        "posterior", "shares", "alpha", "counts", "gamma", "log_variance", "moves", "collapsed"
    )

    def draw(self) -> dict[str, Array]:
        alpha = jnp.where(self.counts > 0, self.alpha, jnp.nan)
        return {"beta": self.beta, "alpha": alpha, "shares": self.shares}

    def influence(self, panel: Panel) -> Array:
        return self.moves[:, : self.beta.shape[1]].transpose(2, 0, 1)


class Scales(NamedTuple):
    """The way back from standardised parameters.

    Attributes:
        to_natural: The map (K + T + M, C + M) to a group's slopes, path and logit.
        level: What the paths lack.
        size: The unit of a normal outcome.
    """

    to_natural: Array
    level: Array
    size: Array


@pure("G", "family", "trend", "heterogeneous_beta", "serial_correlation")
def grouped_mixture(
    panel: Panel,
    G: int,
    *,
    key: Array | None = None,
    family: str = NORMAL,
    trend: int | None = None,
    membership: Array | None = None,
    offset: Array | None = None,
    heterogeneous_beta: bool | tuple[int, ...] = True,
    serial_correlation: bool = True,
    times: Array | None = None,
    active: Array | int | None = None,
    min_group_size: Array | float | None = None,
    search: Search | None = None,
) -> MixtureFit:
    """Fit a finite mixture by maximum likelihood.

    Args:
        panel: The data. Row weights multiply the rows' log likelihoods.
        G: The number of groups.
        key: The search's random key; seed 0 by default.
        family: "normal", "logit", "probit" or "poisson".
        trend: The degree of each group's polynomial in time; None for a free path.
        membership: Covariates (N, Q) of the chance of each group.
        offset: For Poisson, a term of the index whose slope is one, shape (N, T).
        heterogeneous_beta: Slopes for each group, common slopes, or a tuple of the positions of
            those that differ by group.
        serial_correlation: Whether normal disturbances depend on the unit's earlier ones.
        times: The periods' positions in time, shape (T,), if they are not evenly spaced.
        active: Use only this many of the G groups. It may be traced.
        min_group_size: The least expected number of units in a group, or their least share.
        search: Settings of the search.
    """
    search, cells = search_with(search, min_group_size), cells_of(panel)
    check_panel("grouped_mixture", panel)
    check_choice("family", family, (NORMAL, *FAMILIES))
    _, T, K = cells.shape
    basis = path_basis(T, trend, times, cells.z.dtype)
    data, scales = _standardised(panel, family, basis, membership, offset)
    common = common_of(heterogeneous_beta, K)
    eras = eras_of(T) if family == NORMAL and serial_correlation else ()
    form = Form(family, (*shared_terms(common, K), *[False] * len(basis)), len(data.w), eras)
    in_order = observed_first(data) if eras and cells.mask is not None else data
    model = Model(form, in_order, groups_in_use(G, active))

    start = best_start(model, key, search, active)
    point, inverse, converged = _maximum(model, start.state.point, search.max_iter)
    log, log_chances, scores = posterior(model, point)
    theta, chances = point[model.positions], jnp.exp(log_chances)
    b, _, variance, era_scales, memory = jnp.split(theta, form.ends, 1)
    mapped = model.positions[:, : form.ends[1]]
    beta, alpha, gamma = jnp.split(einsum("al,gl->ga", scales.to_natural, point[mapped]), [K, K + T], 1)
    moves = einsum("al,glp,pn->gan", scales.to_natural, inverse[mapped], scores)
    known = (jnp.diag(inverse)[mapped] < OPEN) & model.used[:, None]
    spreads = einsum("ct,gcd,dt->gt", basis, _blocks(inverse, mapped[:, K : form.ends[0]]), basis)

    index = einsum("gc,ctn->gtn", b, data.z) + data.offset[None]
    means = scales.level + scales.size * index if family == NORMAL else FAMILIES[family].mean(index)
    mean = jnp.sum(chances[:, None] * means, 0).T * cells.observed
    y = cells.unscaled(cells.z[..., 0])
    loglik = jnp.sum(cells.weights * log) + cells.total(cells.mass * _constant(family, y, scales))
    sizes = expected_sizes(model, log_chances)
    unsound = collapsed(model, point, sizes, least_share(model, search) * sizes.sum())
    members = jnp.where(sizes[:, None] > 0.5, cells.weights[None], 0)
    valid = jnp.isfinite(loglik) & (family == NORMAL or FAMILIES[family].admits(y).all())
    status = status_of(cells, members, active, known[:, :K], converged | at_bound(model, point).any())
    groups = jnp.argmax(log_chances, 0).astype(jnp.int32)
    is_own = jnp.arange(G, dtype=jnp.int32)[:, None] == groups[None]
    priors = jnp.exp(log_priors(form, theta, data.w, model.used))
    estimated = model.free[model.positions] & (jnp.diag(inverse)[model.positions] < jnp.inf)
    shared = form.common[None]
    counted = (estimated & model.used[:, None])[:, K:].astype(loglik.dtype)
    fit = MixtureFit(
        beta=beta,
        groups=groups,
        objective=-2 * loglik,
        ssr=cells.total(cells.mass * (y - mean) ** 2),
        resid=y - mean,
        status=status | bit_if(Status.INVALID_DATA, ~valid),
        identified=known[:, :K],
        regressors=jnp.zeros((*y.shape, 0), y.dtype),
        group_parameters=jnp.where(shared[:, K:], counted / model.used.sum(dtype=y.dtype), counted).sum(1),
        unit_parameters=jnp.zeros_like(cells.weights),
        margin=2 * (log_chances.max(0) - jnp.where(is_own, -jnp.inf, log_chances).max(0)),
        search=start.report,
        loglik=loglik,
        posterior=chances,
        shares=einsum("gn,n->g", priors, cells.weights) / cells.weights.sum(),
        alpha=alpha + scales.level,
        counts=((spreads < OPEN) & model.used[:, None]).astype(y.dtype),
        gamma=gamma,
        log_variance=variance + 2 * jnp.log(scales.size),
        memory=jnp.concatenate([era_scales[0], memory[0]]).reshape(4, form.J),
        mean=mean,
        moves=moves,
        collapsed=unsound,
    )
    own = own_terms(common, K)
    usual = divide(einsum("gn,n->g", chances, cells.weights * y.sum(1)), einsum("gn,n->g", chances, cells.weights * cells.observed.sum(1)))
    return relabel(fit, ascending(beta[:, own[0]] if len(own) else usual, model.used))


def _blocks(matrix: Array, positions: np.ndarray) -> Array:
    return matrix[positions[:, :, None], positions[:, None]]


def _constant(family: str, y: Array, scales: Scales) -> Array:
    """What each row adds to the log likelihood beside the `density` of the standardised data."""
    if family == NORMAL:
        return jnp.broadcast_to(-jnp.log(scales.size) - float(np.log(2 * np.pi)) / 2, y.shape)
    return FAMILIES[family].constant(y) - FAMILIES[family].best_loss(y) / 2


def path_basis(T: int, trend: int | None, times: Array | None, dtype: np.dtype) -> Array:
    """The series (D, T) that a path combines: one for each period, or Chebyshev's polynomials."""
    if trend is None:
        return jnp.eye(T, dtype=dtype)
    if whole("trend", trend, 0) >= T:
        raise InputError(f"trend={trend} needs more than the {T} periods. Use trend=None.")
    time = jnp.arange(T, dtype=dtype) if times is None else jnp.asarray(times, dtype)
    time = divide(2 * (time - time.min()), jnp.ptp(time)) - 1
    series = [jnp.ones_like(time), time]
    for _ in range(trend - 1):
        series.append(2 * time * series[-1] - series[-2])
    return jnp.stack(series[: trend + 1])


def _standardised(
    panel: Panel, family: str, basis: Array, membership: Array | None, offset: Array | None
) -> tuple[Data, Scales]:
    """The data with variables of mean zero and variance one, for which zeros are a fair start."""
    cells = cells_of(panel)
    (N, T, K), mass, dtype = cells.shape, cells.mass.T, cells.z.dtype
    if offset is not None and family != "poisson":
        raise InputError('offset= is the logarithm of an exposure, so it needs family="poisson".')
    if offset is not None and jnp.shape(offset) != (N, T):
        raise InputError(f"offset must have shape {(N, T)} to match y, not {jnp.shape(offset)}.")
    if membership is not None and (jnp.ndim(membership) != 2 or len(membership) != N):
        raise InputError(f"membership must have shape ({N}, Q), not {jnp.shape(membership)}.")

    def moments(values: Array, weights: Array) -> tuple[Array, Array]:
        """Means and sizes (C,) of (C, n) values. They change no estimate, and so no gradient."""
        shares = weights / weights.sum()
        centre = einsum("cn,n->c", values, shares)
        size = root(einsum("cn,n->c", (values - centre[:, None]) ** 2, shares))
        return lax.stop_gradient((centre, jnp.where(size > 0, size, 1)))

    values = cells_of(panel._replace(weights=None)).z.T
    row_weights = (mass * cells.weights[None]).ravel()
    centre, size = moments(values.reshape(1 + K, -1), row_weights)
    standard = (values - centre[:, None, None]) / size[:, None, None]
    w = jnp.zeros((0, N), dtype) if membership is None else jnp.asarray(membership, dtype).T
    w_centre, w_size = moments(w, cells.weights)
    w = jnp.concatenate([jnp.ones((1, N), dtype), (w - w_centre[:, None]) / w_size[:, None]])
    given = jnp.where(mass > 0, 0 if offset is None else jnp.asarray(offset, dtype).T, mass * 0)
    y, level, unit, shift = standard[0], centre[0], size[0], jnp.zeros((), dtype)
    if family != NORMAL:
        exposure = moments(jnp.exp(given).reshape(1, -1), row_weights)[0][0]
        shift = FAMILIES[family].link(centre[0]) - jnp.log(exposure)
        y, level, unit = values[0], shift, jnp.ones((), dtype)
    z = jnp.concatenate([standard[1:], jnp.broadcast_to(basis[..., None], (*basis.shape, N))])

    slopes = jnp.diag(unit / size[1:])
    in_paths = jnp.broadcast_to(-(unit * centre[1:] / size[1:])[None], (T, K))
    of_index = jnp.block([[slopes, jnp.zeros((K, len(basis)), dtype)], [in_paths, unit * basis.T]])
    of_logit = jnp.diag(1 / jnp.concatenate([jnp.ones(1, dtype), w_size]))
    of_logit = of_logit.at[0, 1:].set(-w_centre / w_size)
    scales = Scales(jax.scipy.linalg.block_diag(of_index, of_logit), level, unit)
    return Data(y, z, mass, given + shift, w, cells.weights), scales


def _maximum(model: Model, start: Array, max_iter: Array | int) -> tuple[Array, Array, Array]:
    """The parameters at the maximum, with their derivative in the data; the inverse of the
    information there; and whether the climb converged."""
    frozen = model._replace(data=lax.stop_gradient(model.data))
    total, dtype = frozen.data.weights.sum(), start.dtype
    nobody = jnp.zeros((len(model.used), len(frozen.data.weights)), dtype)
    tol = total * float(jnp.finfo(dtype).eps) ** 0.8
    end = climb(frozen, start, nobody, False, tol, jnp.asarray(max_iter))
    # A variance at its floor is held there.
    held = jnp.zeros_like(model.free)
    if model.form.family == NORMAL:
        held = held.at[model.positions[:, model.form.ends[1]]].set(at_bound(frozen, end.point))
    free = model.free & ~held

    def inverse_of(matrix: Array) -> Array:
        return solved(matrix, jnp.eye(len(start), dtype=dtype), free, jnp.diag(end.sums.complete))

    inverse = inverse_of(_observed_information(frozen, end.point, end.sums))
    # Two groups that coincide leave a flat direction, which rounding may bend the wrong way.
    bent = inverse_of((1 + float(jnp.finfo(dtype).eps) ** 0.25) * end.sums.complete - end.sums.missing)
    inverse = jnp.where(jnp.isfinite(inverse).all(), inverse, jnp.nan_to_num(bent))

    def newton(point: Array, given: tuple[Data, Array, Array]) -> Array:
        data, used, inverse = given
        return point + einsum("pq,q->p", inverse, _score(Model(model.form, data, used), point))

    point = differentiable(newton, end.point, (model.data, model.used, inverse))
    return point, inverse, end.done


def _score(model: Model, point: Array) -> Array:
    return einsum("pn,n->p", posterior(model, point).scores, model.data.weights)


def _observed_information(model: Model, point: Array, found: Sums) -> Array:
    """Minus the Hessian of the log likelihood. The climb has it exactly unless y is normal."""
    if model.form.family != NORMAL:
        return found.complete - found.missing

    def column(direction: Array) -> Array:
        return -jax.jvp(partial(_score, model), (point,), (direction,))[1]

    return lax.map(column, jnp.eye(len(point), dtype=point.dtype))
