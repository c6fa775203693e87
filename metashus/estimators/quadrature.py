"""Computes the exact free energy of a system of up to three coordinates by numerical integration.

The result is the reference that runs are checked against, in `exact_free_energy` and in
comparisons of methods. If every CV is a coordinate, Gauss-Legendre quadrature is aligned with the
cells of the grid. Otherwise quasi-random Sobol points are sorted into the cells.

A *box* has shape (2, coordinates): the lower limits, and then the upper limits. `aligned` maps the
number of each coordinate that is itself a CV to the axis of that CV.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from metashus.base.errors import SettingError, warn
from metashus.base.grid import Axis
from metashus.base.logs import log_normalised
from metashus.base.thermostat import Thermostat
from metashus.base.uneven_axes import EdgeAxis
from metashus.cv.variable import CV, field_of, grid_of
from metashus.estimators.support import with_all_labels, with_labels
from metashus.estimators.surface import Surface
from metashus.fields.field import Field
from metashus.fields.function import FunctionField
from metashus.potentials.potential import Landscape

#: The most coordinates. With more, the budget of points leaves too few along each coordinate.
MAX_SIZE = 3
#: Points this many kT above the lowest energy are left out. exp(−40) is below double precision.
_NEGLIGIBLE_ENERGY = 40.0
#: The budget of integration points, which balances accuracy against time. It is smaller if the
#: potential or a CV is a Python function that could not be compiled.
_POINTS, _POINTS_IN_PYTHON = 4_000_000, 250_000
#: The Gauss-Legendre points in each panel. The difference from one point fewer gives the error.
_ORDER = 8
#: The number of independent sets of Sobol points. The scatter between the sets gives the error.
_SOBOL_SETS = 8
#: A larger RMS error, in kT, gets a warning. This is a tenth of what a converged run may have.
_TOLERANCE = 0.02
#: Integration points, and their weights or the logarithms of their weights.
Nodes = tuple[np.ndarray, np.ndarray]


def quadrature(landscape: Landscape, cvs: Sequence[CV], thermostat: Thermostat) -> Surface:
    """Return the free energy on the grid of the `cvs`, with the error of the integration."""
    space = landscape.space
    if space.size > MAX_SIZE:
        raise SettingError(f"Quadrature takes up to {MAX_SIZE} coordinates, not {space.size}.")
    kT, grid, energy = thermostat.kT, grid_of(cvs), landscape.energy
    fields = [field_of(cv, space, landscape.params) for cv in cvs]
    walls, aligned = landscape.walls, {}
    for cv, axis in zip(cvs, grid.axes, strict=True):
        if (name := str(cv.definition).strip()) in space.names and not axis.labels:
            j = space.names.index(name)
            if not axis.periodic and (axis.low >= walls[1, j] or axis.high <= walls[0, j]):
                raise SettingError(
                    f"The bounds ({axis.low:g}, {axis.high:g}) of {axis.name} lie outside the "
                    f"potential's, ({walls[0, j]:g}, {walls[1, j]:g}). Make them overlap."
                )
            if not axis.periodic or _is_periodic(energy, walls, j, axis.high - axis.low):
                aligned[j] = axis
    box = _integration_box(energy, walls, aligned, kT)
    slow = any(isinstance(f, FunctionField) and f.is_interpreted for f in energy.parts + fields)
    budget = _POINTS_IN_PYTHON if slow else _POINTS

    grids = [grid]  # Each batch adds the grid with the labels that it shows.

    def integrate(batches: Iterator[Nodes]) -> np.ndarray:
        """Return ln ∫ exp(−U/kT) over each cell of the grid, shape (grid.size,)."""
        totals = np.full(grid.size, -np.inf)
        for points, log_weights in batches:
            logs = log_weights - _checked_energies(energy, points) / kT
            points, logs = points[logs > -np.inf], logs[logs > -np.inf]
            values = np.column_stack([field.evaluate(points)[0] for field in fields])
            cells = grid.index(values)
            kept = cells >= 0
            if len(aligned) < len(cvs):
                grids.append(with_labels(grid, list(values.T)))
            # Each cell's largest term is factored out, so that its sum cannot underflow.
            cells, logs, largest = cells[kept], logs[kept], np.full(grid.size, -np.inf)
            np.maximum.at(largest, cells, logs)
            sums = np.bincount(cells, np.exp(logs - largest[cells]), grid.size)
            totals = np.logaddexp(totals, largest + np.log(sums))
        return totals

    with np.errstate(divide="ignore", invalid="ignore"):
        if len(aligned) == len(cvs):
            rules = (_gauss_legendre(box, aligned, budget, order) for order in (_ORDER, _ORDER - 1))
            totals, coarse = (integrate(_product_mesh(rule)) for rule in rules)
            # The clip keeps the error finite in a cell where only one rule found any weight.
            deviations = np.clip(coarse - totals, -10, 10)[None]
        else:
            sets = _SOBOL_SETS
            results = np.array([integrate(_sobol(box, budget // sets, k)) for k in range(sets)])
            log_fractions, totals = log_normalised(results.T)
            deviations = (sets * np.exp(log_fractions.T) - 1) / math.sqrt(sets * (sets - 1))
    grid = with_all_labels(grids)
    values = -kT * (totals - np.log(grid.volumes).ravel())
    surface = Surface(grid, values, kT, -kT * deviations, "kJ/mol" if thermostat.kelvin else "")
    # Cells above 10 kT have almost no probability, so their errors do not count. An error that all
    # cells share does count here, because it shows that the points do not resolve the potential.
    is_low = surface.values.ravel() < 10 * kT
    error = math.sqrt(np.mean(np.sum(deviations[:, is_low] ** 2, axis=0)))
    if error > _TOLERANCE:
        warn(
            f"The quadrature is itself uncertain by {error:.2g} kT. Give the potential tighter "
            "bounds=, or use fewer bins."
        )
    return surface


def _all_edges(axis: Axis) -> np.ndarray:
    """Return the edges of the cells, with the infinite ones as they are."""
    return np.array(axis.given_edges) if isinstance(axis, EdgeAxis) else axis.edges


def _is_periodic(energy: Field, walls: np.ndarray, j: int, period: float) -> bool:
    """Tell whether the energy has this `period` in coordinate `j`, by a test at random points.

    If so, it is enough to integrate over one period.
    """
    if np.isfinite(walls[:, j]).any():
        return False
    points = np.clip(np.random.default_rng(0).normal(size=(20, walls.shape[1])), *walls)
    here = energy.evaluate(points)[0]
    shifted = energy.evaluate(points + period * np.eye(walls.shape[1])[j])[0]
    # The tolerance of 0.1% allows for a period that was given with few digits.
    scale = np.ptp(np.nan_to_num(here, posinf=0))
    return np.allclose(here, shifted, rtol=1e-3, atol=1e-3 * scale, equal_nan=True)


def _sobol(box: np.ndarray, count: int, seed: int) -> Iterator[Nodes]:
    """Yield batches of scrambled Sobol points in the box, with equal log weights.

    The total is the power of two nearest to `count`, because only then are the points balanced.
    """
    from scipy.stats import qmc

    sampler, batch = qmc.Sobol(box.shape[1], seed=seed), 2**15
    for _ in range(2 ** max(round(math.log2(count / batch)), 0)):
        yield box[0] + (box[1] - box[0]) * sampler.random(batch), np.zeros(batch)


def _checked_energies(energy: Field, points: np.ndarray) -> np.ndarray:
    """Return the energy at each point. Raise an error if any is NaN or −∞."""
    values = energy.evaluate(points)[0]
    bad = np.isnan(values) | (values == -np.inf)
    if bad.any():
        raise SettingError(
            f"The potential is {values[bad][0]} at {energy.space.describe(points[bad][0])}. "
            "Give it bounds= that keep the integral to where it is defined."
        )
    return values


def _integration_box(
    energy: Field, walls: np.ndarray, aligned: dict[int, Axis], kT: float
) -> np.ndarray:
    """Return the box to integrate over.

    An aligned coordinate covers the bounds of its CV, if they are finite. Any other coordinate is
    *free*, and covers all values at which the Boltzmann factor is not negligible. To find those
    values, boxes of doubling size are scanned. The scan continues even if a small box contains a
    well, because another well may lie beyond a high barrier.
    """
    limits = walls.copy()
    for j, axis in aligned.items():
        limits[:, j] = np.clip(_all_edges(axis)[[0, -1]], *walls[:, j])
    size = limits.shape[1]
    free = np.array([j not in aligned or np.isinf(limits[:, j]).any() for j in range(size)])
    if not free.any():
        return limits
    # The samples per coordinate keep each scan below 30,000 points. The half-widths go from 1/16
    # to 2048, because the scale of the coordinates is not known.
    centre, samples = np.clip(0.0, *limits), {1: 2001, 2: 101, 3: 31}[size]
    scans = []
    for half_width in 2.0 ** np.arange(-4, 12):
        box = np.where(free, np.clip([centre - half_width, centre + half_width], *limits), limits)
        lines = [np.linspace(low, high, samples + 2)[1:-1] for low, high in box.T]
        mesh = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
        values = energy.evaluate(mesh.reshape(-1, size))[0].reshape(mesh.shape[:-1])
        values = np.where(np.isnan(values), np.inf, values)
        scans.append((mesh, values, (box[1] - box[0]) / samples))
    # This is the lowest energy for each value of the aligned coordinates.
    least = np.min([v.min(axis=tuple(np.flatnonzero(free)), keepdims=True) for _, v, _ in scans], 0)
    found, covered = np.array([[np.inf] * size, [-np.inf] * size]), np.zeros(size)
    for mesh, values, spacing in scans:
        # A finer scan has already covered the middle of this one.
        outer = (np.abs(mesh - centre) > covered)[..., free].any(axis=-1) | ~covered.any()
        relevant = mesh[outer & (values < least + _NEGLIGIBLE_ENERGY * kT)]
        if len(relevant):  # The margin of two spacings allows for what lies between the samples.
            found[0] = np.minimum(found[0], relevant.min(axis=0) - 2 * spacing)
            found[1] = np.maximum(found[1], relevant.max(axis=0) + 2 * spacing)
        covered = np.abs(mesh - centre).reshape(-1, size).max(axis=0)
    for j, axis in aligned.items():  # Every stratum is covered, however improbable it is.
        found[:, j] = min(found[0, j], axis.edges[0]), max(found[1, j], axis.edges[-1])
    found = np.where(free, np.clip(found, *limits), limits)
    unconfined = (found[0] < box[0]) | (found[1] > box[1]) | (found[0] >= found[1])
    if unconfined.any():
        raise SettingError(
            f"The potential does not confine {energy.space.names[np.argmax(unconfined)]} to within "
            f"{half_width:g} of the origin, so the integral has no finite range. Give it "
            "bounds= within that distance."
        )
    return found


def _gauss_legendre(
    box: np.ndarray, aligned: dict[int, Axis], budget: int, order: int
) -> list[Nodes]:
    """Return the points and weights along each coordinate, for about `budget` points in all.

    A coordinate is cut into panels of `order` points, and no panel crosses the edge of a stratum.
    A CV with hills is not integrated over, because its free energy is wanted at the grid's nodes.
    """
    on_nodes = {j: axis for j, axis in aligned.items() if axis.nodes}
    integrated = max(box.shape[1] - len(on_nodes), 1)
    count = (budget / math.prod(axis.size for axis in on_nodes.values())) ** (1 / integrated)
    # These empirical limits keep a minimum of accuracy, and avoid work that adds no digits.
    count = min(max(count, 64), 1600)
    offsets, weights = np.polynomial.legendre.leggauss(order)
    rule = []
    for j, (low, high) in enumerate(box.T):
        if j in on_nodes:
            points = on_nodes[j].points
            kept = (points >= low - 1e-12) & (points <= high + 1e-12)  # This allows for rounding.
            rule.append((np.clip(points, low, high)[kept], np.diff(on_nodes[j].edges)[kept]))
            continue
        cuts = np.unique(np.clip(_all_edges(aligned[j]), low, high)) if j in aligned else box[:, j]
        panels = math.ceil(count / _ORDER / (len(cuts) - 1))
        edges = np.interp(np.arange((len(cuts) - 1) * panels + 1) / panels, range(len(cuts)), cuts)
        half = np.diff(edges)[:, None] / 2
        rule.append(((edges[:-1, None] + half * (1 + offsets)).ravel(), (half * weights).ravel()))
    return rule


def _product_mesh(rule: Sequence[Nodes]) -> Iterator[Nodes]:
    """Yield all combinations of the coordinates' points and their log weights, in batches."""
    shape = [len(points) for points, _ in rule]
    total, batch = math.prod(shape), 2**17
    for start in range(0, total, batch):
        indices = np.unravel_index(np.arange(start, min(start + batch, total)), shape)
        points = np.column_stack([p[i] for (p, _), i in zip(rule, indices, strict=True)])
        log_weights = [np.log(w)[i] for (_, w), i in zip(rule, indices, strict=True)]
        yield points, np.sum(log_weights, axis=0)
