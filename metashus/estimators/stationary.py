"""Locates a minimum or a saddle between the grid points, by a local fit of a cubic polynomial.

The lowest of many noisy points is too low, and the highest is too high. A fit has no such bias.
The cubic is fitted in windows of growing radius, and the widest window is used whose residual is
no larger than the noise. The position may come from a wider window than the value, because noise
moves the position more, and the missing quartic term moves it less. `landmarks` calls
`fit_stationary_point` for each basin and saddle.
"""

import functools
import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from metashus.estimators.basins import Index
from metashus.estimators.estimate import Estimate
from metashus.estimators.surface import Surface, require_kT

#: The radii of the windows, in grid intervals. The first has five points along each axis, one more
#: than a cubic needs. Each is about √2 times the one before.
_RADII = (2.3, 3.3, 4.6, 6.5, 9.2, 13.0, 18.4, 26.0)
#: The bias of a cubic fit grows as radius⁴, so it is four times as large in the next window. The
#: bias of a fit is therefore this fraction of its difference from the next fit.
_BIAS_FRACTION = 1 / 3

# The other thresholds are empirical. `benchmarks/basins.py` measures how often the errors that
# they give cover the exact values.

#: A window leaves out points more than this many kT above or below its centre, because a cubic
#: cannot follow a steep wall.
_MAX_HEIGHT = 5.0
#: A wider window counts only if it has at least this many times the points of the one before.
#: Otherwise the two fits are nearly the same, and their difference does not show the bias.
_MIN_GROWTH = 1.15
#: The limits on the mean squared residual of F. For the value, the limit is a multiple of the same
#: residual of the deviations, which are pure noise. For the position, it is a multiple of their
#: whole variance. Larger limits give wider windows, with less noise and more bias.
_VALUE_TOLERANCE, _POSITION_TOLERANCE = 1.5, 3.0
#: The estimated bias is at most this many times the RMS residual, so that a close fit does not get
#: a large error from a poor fit in the next window.
_MAX_BIAS_PER_RESIDUAL = 4.0
#: A cubic is rejected if its RMS residual exceeds both the noise and this many kT, as at a kink.
_MAX_RESIDUAL = 0.1


@dataclass(frozen=True, eq=False)
class StationaryPoint:
    """A minimum or a saddle of a surface.

    Attributes
    ----------
    position, position_error
        Shape (CVs,): the position in grid intervals from the first point, and its standard error.
    value
        The free energy F at that position.
    deviations
        The change of `value` under each of the surface's deviations, or None if there are none.
    grid_error
        The error of `value` that comes from the grid and from the fit, not from sampling.
    """

    position: np.ndarray
    position_error: np.ndarray
    value: float
    deviations: np.ndarray | None
    grid_error: float

    def errors_above(self, other: "StationaryPoint") -> tuple[float, float]:
        """Return the sampling error and the grid error of F here minus F at `other`."""
        grid_error = math.hypot(self.grid_error, other.grid_error)
        if self.deviations is None or other.deviations is None:
            return math.nan, grid_error
        return math.hypot(*(self.deviations - other.deviations)), grid_error

    def above(self, other: "StationaryPoint") -> Estimate:
        """Return F here minus F at `other`, with both kinds of error combined."""
        error = math.hypot(*self.errors_above(other))
        # A point is exactly level with itself. The product keeps an unknown error NaN.
        return Estimate(self.value - other.value, 0.0 * error if self is other else error)


@dataclass(frozen=True, eq=False)
class _Fit:
    """A fit to `count` grid points, with its RMS `residual`.

    The two flags tell whether the residual is within the tolerance for the value, and for the
    position.
    """

    point: StationaryPoint
    count: int
    residual: float
    good_for_value: bool
    good_for_position: bool


@functools.cache
def _cubic_terms(ndim: int, along: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the factors and powers of a cubic's terms, differentiated `along` some axes."""
    powers = np.array([p for p in itertools.product(range(4), repeat=ndim) if sum(p) <= 3])
    factors = np.ones(len(powers))
    for k in along:
        factors *= powers[:, k]
        powers[:, k] = np.maximum(powers[:, k] - 1, 0)
    return factors, powers


def _monomials(points: np.ndarray, *along: int) -> np.ndarray:
    """Return a cubic's terms, or their derivatives `along` some axes, shape (..., terms)."""
    factors, powers = _cubic_terms(points.shape[-1], along)
    return factors * np.prod(points[..., None, :] ** powers, axis=-1)


def _window(surface: Surface, centre: Index, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the visited grid points within `radius` of `centre`, and the data at those points.

    The first array holds their offsets from the centre, shape (points, CVs). The second holds F
    and then its deviations, shape (points, 1 + deviations).
    """
    axes = surface.grid.axes
    reach = [min(int(radius), (a.size - 1) // 2 if a.periodic else a.size) for a in axes]
    offsets = np.indices([2 * r + 1 for r in reach]).reshape(len(axes), -1).T - reach
    indices, periodic = offsets + centre, [axis.periodic for axis in axes]
    inside = (((indices >= 0) & (indices < surface.grid.shape)) | periodic).all(axis=1)
    flat = np.ravel_multi_index(tuple(indices.T), surface.grid.shape, mode="wrap")
    kept = inside & (np.linalg.norm(offsets, axis=1) <= radius) & surface.visited.ravel()[flat]
    data = surface.values.ravel()[flat[kept], None]
    if surface.deviations is not None:
        deviations = surface.deviations.reshape(len(surface.deviations), -1)[:, flat[kept]]
        data = np.hstack([data, np.nan_to_num(deviations.T)])
    return offsets[kept], data


def _connected_to_centre(offsets: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Tell which `chosen` points are connected to the centre. The others lie in another basin."""
    from scipy import ndimage

    indices = tuple((offsets - offsets.min(axis=0)).T)
    box = np.zeros(np.ptp(offsets, axis=0) + 1, dtype=bool)
    box[indices] = chosen
    components = ndimage.label(box, np.ones((3,) * box.ndim))[0][indices]
    return np.asarray(components == components[np.abs(offsets).sum(axis=1).argmin()]) & chosen


def _newton(cubic: np.ndarray, ndim: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Return a cubic's stationary point near the origin and its Hessian, or None if there is none.

    Lengths are in units of the window's radius.
    """
    point, axes = np.zeros(ndim), range(ndim)
    for _ in range(12):  # Newton's method needs far fewer steps when a solution is near.
        gradient = np.array([_monomials(point, i) @ cubic for i in axes])
        hessian = np.array([[_monomials(point, i, j) @ cubic for j in axes] for i in axes])
        # Two radii from the centre is far outside the data.
        if np.linalg.matrix_rank(hessian) < ndim or np.abs(point).max() > 2:
            return None
        step = np.linalg.solve(hessian, gradient)
        point = point - step
        if np.abs(step).max() < 1e-7:  # This is far below any statistical error.
            return point, hessian
    return None


def _fit(surface: Surface, centre: Index, radius: float, order: int) -> _Fit | None:
    """Fit a cubic in one window. Return None unless it has a stationary point of this `order`.

    F and each of its deviations are fitted in the same way, which propagates the errors.
    """
    axes = surface.grid.axes
    offsets, data = _window(surface, centre, radius)
    if not len(data):
        return None
    distances = np.linalg.norm(offsets, axis=1)
    at_centre = data[distances.argmin()]
    data = data - at_centre
    used = (np.abs(data[:, 0]) < _MAX_HEIGHT * require_kT(surface)) | (distances <= _RADII[0])
    used = _connected_to_centre(offsets, used)
    data, terms = data[used], _monomials(offsets[used] / radius)
    # Distant points get less weight. So do points whose error is over about twice the median.
    variances = np.sum(data[:, 1:] ** 2, axis=1)
    weights = 1 - (distances[used] / (radius + 1)) ** 2
    weights /= np.sqrt(1 + variances / (4 * np.median(variances) or np.inf))
    cubics, _, rank, _ = np.linalg.lstsq(weights[:, None] * terms, weights[:, None] * data, None)
    if rank < terms.shape[1] or (found := _newton(cubics[:, 0], len(axes))) is None:
        return None
    point, hessian = found
    position = radius * point + centre
    within = all(a.periodic or 0 <= x <= a.size - 1 for a, x in zip(axes, position, strict=True))
    has_order = np.sum(np.linalg.eigvalsh(hessian) < 0) == order
    # The fit is unreliable near the edge of its window. The limit of 0.7 radii is empirical.
    if not has_order or not within or np.linalg.norm(point) > 0.7:
        return None
    value, *changes = at_centre + _monomials(point) @ cubics
    deviations = None if surface.deviations is None else np.array(changes)
    # A deviation with the gradient g moves the stationary point by −H⁻¹·g.
    gradients = np.array([_monomials(point, k) @ cubics[:, 1:] for k in range(len(axes))])
    error = radius * np.linalg.norm(np.linalg.solve(hessian, gradients), axis=1)
    # A stratum holds the mean over its width, which exceeds the value at its centre by F''/24. That
    # excess is subtracted, and a quarter of it (an empirical fraction) is kept as an error.
    excess = 0.0 if axes[0].nodes else float(np.trace(hessian)) / radius**2 / 24
    result = StationaryPoint(position, error, float(value) - excess, deviations, abs(excess) / 4)
    fractions = weights**2 / np.sum(weights**2)
    squared_residuals = fractions @ (data - terms @ cubics) ** 2
    scatter = fractions @ (data - fractions @ data) ** 2
    for_value = squared_residuals[0] <= _VALUE_TOLERANCE * squared_residuals[1:].sum()
    for_position = squared_residuals[0] <= _POSITION_TOLERANCE * scatter[1:].sum()
    return _Fit(result, len(data), math.sqrt(squared_residuals[0]), for_value, for_position)


def _recentred_fit(surface: Surface, start: Index, radius: float, order: int) -> _Fit | None:
    """Fit around `start`, and then again around the grid point that is nearest to the result."""
    fit = _fit(surface, start, radius, order)
    if fit and (centre := tuple(fit.point.position.round().astype(int))) != start:
        return _fit(surface, centre, radius, order) or fit
    return fit


def _grid_point(surface: Surface, start: Index) -> StationaryPoint:
    """Return the grid point itself, for use where no cubic fits, as at a bound or a kink."""
    offsets, data = _window(surface, start, _RADII[3])
    distances = np.linalg.norm(offsets, axis=1)
    own = data[distances.argmin()]
    gaps, errors = np.abs(data[:, 0] - own[0]), np.linalg.norm(data[:, 1:] - own[1:], axis=1)
    # The true point could be any nearby one whose F is the same within two standard errors. The
    # term 1/12 is the variance of a position that is uniform within one grid interval.
    # A discrete CV has no such term, because the true point cannot lie between two labels.
    is_continuous = np.array([not axis.labels for axis in surface.grid.axes])
    error = np.sqrt(np.mean(offsets[gaps <= 2 * errors] ** 2, axis=0) + is_continuous / 12)
    # The true point is on average a quarter of an interval from the nearest grid point.
    steps = gaps[(distances == 1) & offsets[:, is_continuous].any(axis=1)]
    grid_error = float(steps.mean() / 4) if len(steps) else 0.0
    for axis, i in zip(surface.grid.axes, start, strict=True):
        if (i == 0 and math.isinf(axis.low)) or (i == axis.size - 1 and math.isinf(axis.high)):
            grid_error = math.inf  # An infinite stratum has a probability, but no density.
    deviations = None if surface.deviations is None else own[1:]
    return StationaryPoint(np.array(start, float), error, float(own[0]), deviations, grid_error)


def fit_stationary_point(surface: Surface, start: Index, order: int) -> StationaryPoint:
    """Return the stationary point near the grid point `start`.

    `order` is the number of directions of negative curvature: 0 for a minimum, 1 for a saddle.
    """
    if not all(axis.is_uniform and not axis.labels for axis in surface.grid.axes):
        return _grid_point(surface, start)
    fits: list[_Fit] = []
    # With three CVs, the widest windows would hold too many points to fit quickly.
    for radius in _RADII[:5] if len(start) == 3 else _RADII:
        fit = _recentred_fit(surface, start, radius, order)
        if fit and (not fits or fit.count >= _MIN_GROWTH * fits[-1].count):
            fits.append(fit)
    tolerance = _MAX_RESIDUAL * require_kT(surface)
    if not fits or not (fits[0].good_for_position or fits[0].residual < tolerance):
        return _grid_point(surface, start)
    # The widest fit serves only to estimate the bias of the one before it.
    last = len(fits) - 1
    k = max((k for k in range(last) if fits[k].good_for_value), default=0)
    best, wider = fits[k].point, fits[min(k + 1, last)].point
    bias = _BIAS_FRACTION * abs(wider.value - best.value)
    grid_error = math.hypot(best.grid_error, min(bias, _MAX_BIAS_PER_RESIDUAL * fits[k].residual))
    k = max((k for k in range(last) if fits[k].good_for_position), default=0)
    narrower, chosen, wider = (fits[np.clip(k + j, 0, last)].point for j in (-1, 0, 1))
    shifts = [_BIAS_FRACTION * (other.position - chosen.position) for other in (narrower, wider)]
    error = np.linalg.norm([chosen.position_error, *shifts], axis=0)
    return replace(best, position=chosen.position, position_error=error, grid_error=grid_error)
