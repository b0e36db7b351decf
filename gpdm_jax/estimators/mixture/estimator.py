"""A finite mixture of panel regressions, for panels too short to classify a unit.

    L = Π_i Σ_g π_g(w_i) Π_t f(y_it | x_it′β_g + α_gt)

π is a multinomial logit, and f a normal, logit, probit or Poisson density. Polynomial paths α make
it Nagin's (2005) trajectory model.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpdm_jax.core.capabilities import check_panel
from gpdm_jax.core.fit import (
    Fit,
    Status,
    Structure,
    also_by_group,
    ascending,
    bit_if,
    groups_in_use,
    pytree,
    relabel,
    status_of,
)
from gpdm_jax.core.implicit import differentiable
from gpdm_jax.core.linalg import divide, einsum
from gpdm_jax.core.moments import common_of, own_terms, shared_terms
from gpdm_jax.core.panel import Cells, Panel, cells_of
from gpdm_jax.core.search import Partition, Search, search_with
from gpdm_jax.core.transforms import pure
from gpdm_jax.estimators.likelihood.families import FAMILIES
from gpdm_jax.estimators.mixture.ascent import Model, Sums, at_bound, climb, posterior, solved
from gpdm_jax.estimators.mixture.density import (
    NORMAL,
    PAST,
    Data,
    Form,
    density,
    eras_of,
    log_priors,
    observed_first,
)
from gpdm_jax.estimators.mixture.scales import Scales, path_basis, standardised
from gpdm_jax.estimators.mixture.search import (
    EMPTY,
    best_start,
    collapsed,
    expected_sizes,
    least_share,
)
from gpdm_jax.exceptions import check_choice

# A standardised coefficient with a larger variance than this is infinite, or not determined.
OPEN = 1e3
# The most runs of the search by default. Each descent is a whole climb.
RUNS = 3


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
            coefficients on the two lags and the mean of the past, shape (J, 4).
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
    search, cells = search_with(search or Search(runs=RUNS), min_group_size), cells_of(panel)
    check_panel("grouped_mixture", panel)
    check_choice("family", family, (NORMAL, *FAMILIES))
    _, T, K = cells.shape
    basis = path_basis(T, trend, times, cells.z.dtype)
    data, scales = standardised(panel, family, basis, membership, offset)
    common = common_of(heterogeneous_beta, K)
    eras = eras_of(T) if family == NORMAL and serial_correlation else ()
    form = Form(family, (*shared_terms(common, K), *[False] * len(basis)), len(data.w), eras)
    in_order = observed_first(data) if eras and cells.mask is not None else data
    model = Model(form, in_order, groups_in_use(G, active))

    start = best_start(model, key, search, active)
    fit = _fit(cells, data, model, scales, start, search)
    own, weights = own_terms(common, K), fit.posterior * cells.weights[None]
    totals = (einsum("gn,nt->g", weights, rows) for rows in (fit.mean, cells.observed))
    return relabel(fit, ascending(fit.beta[:, own[0]] if len(own) else divide(*totals), model.used))


def _fit(
    cells: Cells, data: Data, model: Model, scales: Scales, start: Partition, search: Search
) -> MixtureFit:
    """The fit at the maximum near the ``start``. ``data`` have their rows in the order of time."""
    form, used, (_, T, K) = model.form, model.used, cells.shape
    point, inverse, converged = _maximum(model, start.state.point, search.max_iter)
    log, log_chances, scores = posterior(model, point)
    theta, chances = point[model.positions], jnp.exp(log_chances)
    b, _, variance, of_eras, memory = jnp.split(theta, form.ends, 1)
    mapped, of_paths = model.positions[:, : form.ends[1]], model.positions[:, K : form.ends[0]]
    natural = einsum("al,gl->ga", scales.to_natural, point[mapped])
    beta, alpha, gamma = jnp.split(natural, [K, K + T], 1)
    identified = (jnp.diag(inverse)[mapped[:, :K]] < OPEN) & used[:, None]
    blocks = inverse[of_paths[:, :, None], of_paths[:, None]]
    is_finite = einsum("ct,gcd,dt->gt", data.basis, blocks, data.basis) < OPEN

    y, index = cells.unscaled(cells.z[..., 0]), data.indices(b)
    family = FAMILIES.get(form.family)
    means = family.mean(index) if family else scales.level + scales.size * index
    mean = jnp.sum(chances[:, None] * means, 0).T * cells.observed
    loglik = jnp.sum(cells.weights * log)
    loglik += cells.total(cells.mass * _constant(form.family, y, scales))
    valid = jnp.isfinite(loglik) & (family.admits(y).all() if family else True)
    sizes = expected_sizes(model, log_chances)
    filled = jnp.where(sizes[:, None] > EMPTY, cells.weights[None], 0)
    status = status_of(cells, filled, used.sum(), identified, converged)

    groups = jnp.argmax(log_chances, 0).astype(jnp.int32)
    is_own = jnp.arange(len(used), dtype=jnp.int32)[:, None] == groups[None]
    priors = jnp.exp(log_priors(form, theta, data.w, used))
    sharing = jnp.where(form.common[None], used.sum(dtype=y.dtype), 1)
    parameters = (form.free(len(used)) & used[:, None]).astype(y.dtype) / sharing
    return MixtureFit(
        beta=beta,
        groups=groups,
        objective=-2 * loglik,
        ssr=cells.total(cells.mass * (y - mean) ** 2),
        resid=y - mean,
        status=status | bit_if(Status.INVALID_DATA, ~valid),
        identified=identified,
        regressors=jnp.zeros((*y.shape, 0), y.dtype),
        group_parameters=parameters[:, K:].sum(1),
        unit_parameters=jnp.zeros_like(cells.weights),
        margin=2 * (log_chances.max(0) - jnp.where(is_own, -jnp.inf, log_chances).max(0)),
        search=start.report,
        structure=Structure(tuple(form.shared[:K]), False, "group", "mixture"),
        loglik=loglik,
        posterior=chances,
        shares=einsum("gn,n->g", priors, cells.weights) / cells.weights.sum(),
        alpha=alpha + scales.level,
        counts=(is_finite & used[:, None]).astype(y.dtype),
        gamma=gamma,
        log_variance=variance + 2 * jnp.log(scales.size),
        memory=jnp.concatenate([of_eras[:1].T, memory[0].reshape(form.J, PAST)], 1),
        mean=mean,
        moves=einsum("al,glp,pn->gan", scales.to_natural, inverse[mapped], scores),
        collapsed=collapsed(model, point, sizes, least_share(model, search) * sizes.sum()),
    )


def _constant(family: str, y: Array, scales: Scales) -> Array:
    """What each row adds to the log likelihood beside the `density` of the standardised data."""
    if family == NORMAL:
        return jnp.broadcast_to(-jnp.log(scales.size) - float(np.log(2 * np.pi)) / 2, y.shape)
    return FAMILIES[family].constant(y) - FAMILIES[family].best_loss(y) / 2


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
    bent = inverse_of(
        (1 + float(jnp.finfo(dtype).eps) ** 0.25) * end.sums.complete - end.sums.missing
    )
    inverse = jnp.where(jnp.isfinite(inverse).all(), inverse, jnp.nan_to_num(bent))

    def newton(point: Array, given: tuple[Data, Array, Array]) -> Array:
        data, used, inverse = given
        return point + einsum("pq,q->p", inverse, _score(Model(model.form, data, used), point))

    point = differentiable(newton, end.point, (model.data, model.used, inverse))
    return point, inverse, end.done | held.any()


def _score(model: Model, point: Array) -> Array:
    return einsum("pn,n->p", posterior(model, point).scores, model.data.weights)


def _observed_information(model: Model, point: Array, found: Sums) -> Array:
    """Minus the Hessian of the log likelihood. The climb has it exactly unless y is normal."""
    if model.form.family != NORMAL:
        return found.complete - found.missing

    def column(direction: Array) -> Array:
        return -jax.jvp(partial(_score, model), (point,), (direction,))[1]

    return lax.map(column, jnp.eye(len(point), dtype=point.dtype))


def log_densities(
    family: str, fit: MixtureFit, panel: Panel, membership: Array, offset: Array
) -> Array:
    """The log of each group's chance times its density (G, n), for units in the fit's periods."""
    cells = cells_of(panel)
    (N, T, K), values = cells.shape, cells_of(panel._replace(weights=None)).z.T
    w = jnp.concatenate([jnp.ones((1, N), values.dtype), membership.T])
    basis = jnp.eye(T, dtype=values.dtype)
    data = Data(values[0], values[1:], basis, cells.mass.T, offset.T, w, cells.weights)
    form = Form(family, (False,) * (K + T), len(w), eras_of(T) if fit.memory.size else ())
    G, serial = len(fit.beta), jnp.concatenate([fit.memory[:, 0], fit.memory[:, 1:].ravel()])
    parts = [fit.beta, fit.alpha, fit.gamma, fit.log_variance, jnp.tile(serial[None], (G, 1))]
    theta = jnp.concatenate(parts, 1)
    found = density(form, theta, observed_first(data) if form.J else data)
    return found.log + log_priors(form, theta, w, jnp.ones(G, bool))
