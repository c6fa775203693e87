"""Free energies by quadrature, for systems of up to three coordinates."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from metashus.base.errors import SettingError, warn
from metashus.base.grid import Axis
from metashus.base.logs import log_normalised
from metashus.base.thermostat import Thermostat
from metashus.cv.variable import CV, field_of, grid_of
from metashus.estimators.surface import Surface
from metashus.fields.field import Field
from metashus.fields.function import FunctionField
from metashus.potentials.potential import Landscape

MAX_SIZE = 3
#: Where the energy is this many kT above its least, nothing is left to integrate.
_NEGLIGIBLE = 40.0
_POINTS = 4_000_000
_POINTS_IN_PYTHON = 250_000
_ORDER = 8
#: Independent sets of Sobol points, whose spread gives the error.
_DRAWS = 8
#: An RMS error above this many kT, below 10 kT, gets a warning.
_TOLERANCE = 0.02
Nodes = tuple[np.ndarray, np.ndarray]


def quadrature(landscape: Landscape, cvs: Sequence[CV], thermostat: Thermostat) -> Surface:
    """Return the free energy on the CVs' grid. `exact_free_energy` says how it is found."""
    space = landscape.space
    if space.size > MAX_SIZE:
        raise SettingError(f"Quadrature takes up to {MAX_SIZE} coordinates, not {space.size}.")
    kT, grid, energy = thermostat.kT, grid_of(cvs), landscape.energy
    fields = [field_of(cv, space, landscape.params) for cv in cvs]
    walls, aligned = landscape.walls, {}
    for cv, axis in zip(cvs, grid.axes, strict=True):
        if (name := str(cv.definition).strip()) in space.names:
            j = space.names.index(name)
            if not axis.periodic and (axis.low >= walls[1, j] or axis.high <= walls[0, j]):
                raise SettingError(
                    f"The bounds ({axis.low:g}, {axis.high:g}) of {axis.name} lie outside the "
                    f"potential's, ({walls[0, j]:g}, {walls[1, j]:g}). Make them overlap."
                )
            if not axis.periodic or _repeats(energy, walls, j, axis):
                aligned[j] = axis
    box = _extent(energy, walls, aligned, kT)
    slow = any(isinstance(f, FunctionField) and f.is_interpreted for f in energy.parts + fields)
    budget = _POINTS_IN_PYTHON if slow else _POINTS

    def integrate(pieces: Iterator[Nodes]) -> np.ndarray:
        totals = np.full(grid.size, -np.inf)
        for points, log_weights in pieces:
            logs = log_weights - _energies(energy, points) / kT
            cells = grid.index(np.column_stack([field.evaluate(points)[0] for field in fields]))
            kept = (cells >= 0) & (logs > -np.inf)
            cells, logs, tops = cells[kept], logs[kept], np.full(grid.size, -np.inf)
            np.maximum.at(tops, cells, logs)
            sums = np.bincount(cells, np.exp(logs - tops[cells]), grid.size)
            totals = np.logaddexp(totals, tops + np.log(sums))
        return totals

    with np.errstate(divide="ignore", invalid="ignore"):
        if len(aligned) == len(cvs):
            totals, coarse = (integrate(_mesh(_nodes(box, aligned, budget, k))) for k in (0, 1))
            deviations = np.clip(coarse - totals, -10, 10)[None]
        else:
            draws = np.array([integrate(_sobol(box, budget // _DRAWS, k)) for k in range(_DRAWS)])
            shares, totals = log_normalised(draws.T)
            deviations = (_DRAWS * np.exp(shares.T) - 1) / math.sqrt(_DRAWS * (_DRAWS - 1))
    values = -kT * (totals - np.log(grid.volumes).ravel())
    surface = Surface(grid, values, kT, -kT * deviations, "kJ/mol" if thermostat.kelvin else "")
    error = math.sqrt(np.mean(surface.error[surface.values < 10 * kT] ** 2)) / kT
    if error > _TOLERANCE:
        warn(
            f"The quadrature is itself uncertain by {error:.2g} kT. Give the potential tighter "
            "bounds=, or use fewer bins."
        )
    return surface


def _repeats(energy: Field, walls: np.ndarray, j: int, axis: Axis) -> bool:
    """Tell whether one period of coordinate `j` stands for all of it."""
    period = axis.high - axis.low
    points = np.clip(np.random.default_rng(0).normal(size=(20, walls.shape[1])), *walls)
    if np.isfinite(walls[:, j]).any():
        return False
    here, on = (
        energy.evaluate(points + shift * np.eye(len(points[0]))[j])[0] for shift in (0, period)
    )
    return np.allclose(
        here, on, rtol=1e-3, atol=1e-3 * np.ptp(np.nan_to_num(here, posinf=0)), equal_nan=True
    )


def _sobol(box: np.ndarray, count: int, seed: int) -> Iterator[Nodes]:
    """Yield about `count` scrambled Sobol points in the box, of equal weight, in pieces."""
    from scipy.stats import qmc

    sampler, piece = qmc.Sobol(box.shape[1], seed=seed), 2**15
    for _ in range(2 ** max(round(math.log2(count / piece)), 0)):
        yield box[0] + (box[1] - box[0]) * sampler.random(piece), np.zeros(piece)


def _energies(energy: Field, points: np.ndarray) -> np.ndarray:
    values = energy.evaluate(points)[0]
    bad = np.isnan(values) | (values == -np.inf)
    if bad.any():
        raise SettingError(
            f"The potential is {values[bad][0]} at {energy.space.describe(points[bad][0])}. "
            "Give it bounds= that keep the integral to where it is defined."
        )
    return values


def _extent(energy: Field, walls: np.ndarray, aligned: dict[int, Axis], kT: float) -> np.ndarray:
    """Return the box to integrate over, shape (2, size): the CVs' bounds, and all else that counts.

    Boxes of growing size are scanned, to the end even if a small one holds a well: another may lie
    beyond a high barrier.
    """
    limits = walls.copy()
    for j, axis in aligned.items():
        limits[:, j] = np.clip(axis.edges[[0, -1]], *walls[:, j])
    size = limits.shape[1]
    free = np.array([j not in aligned for j in range(size)])
    centre, samples = np.clip(0.0, *limits), {1: 2001, 2: 101, 3: 31}[size]
    scans = []
    for reach in 2.0 ** np.arange(-4, 12) if free.any() else ():
        box = np.where(free, np.clip([centre - reach, centre + reach], *limits), limits)
        lines = [np.linspace(low, high, samples + 2)[1:-1] for low, high in box.T]
        mesh = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
        values = energy.evaluate(mesh.reshape(-1, size))[0].reshape(mesh.shape[:-1])
        scans.append(
            (mesh, np.where(np.isnan(values), np.inf, values), (box[1] - box[0]) / samples)
        )
    if not scans:
        return limits
    least = np.min([v.min(axis=tuple(np.flatnonzero(free)), keepdims=True) for _, v, _ in scans], 0)
    found, seen = np.array([[np.inf] * size, [-np.inf] * size]), np.zeros(size)
    for mesh, values, spacing in scans:
        # A finer scan has covered the middle of this one.
        outer = (np.abs(mesh - centre) > seen)[..., free].any(axis=-1) | ~seen.any()
        matters = mesh[outer & (values < least + _NEGLIGIBLE * kT)]
        if len(matters):
            found[0] = np.minimum(found[0], matters.min(axis=0) - 2 * spacing)
            found[1] = np.maximum(found[1], matters.max(axis=0) + 2 * spacing)
        seen = np.abs(mesh - centre).reshape(-1, size).max(axis=0)
    found = np.where(free, np.clip(found, *limits), limits)
    lost = (found[0] < box[0]) | (found[1] > box[1]) | (found[0] >= found[1])
    if lost.any():
        raise SettingError(
            f"The potential does not confine {energy.space.names[np.argmax(lost)]} to within "
            f"{reach:g} of the origin, so the integral has no end. Give it bounds=."
        )
    return found


def _nodes(box: np.ndarray, aligned: dict[int, Axis], budget: int, coarser: int) -> list[Nodes]:
    """Return the Gauss-Legendre points and weights along each coordinate."""
    pinned = {j: axis for j, axis in aligned.items() if axis.nodes}
    spread = box.shape[1] - len(pinned)
    each = (budget / math.prod(axis.size for axis in pinned.values())) ** (1 / max(spread, 1))
    each = min(max(each, 64), 1600)
    offsets, weights = np.polynomial.legendre.leggauss(_ORDER - coarser)
    nodes = []
    for j, (low, high) in enumerate(box.T):
        if j in pinned:
            points = pinned[j].points
            kept = (points >= low - 1e-12) & (points <= high + 1e-12)
            nodes.append((np.clip(points, low, high)[kept], np.diff(pinned[j].edges)[kept]))
            continue
        cuts = (
            np.unique(np.clip(aligned[j].edges, low, high))
            if j in aligned
            else np.array([low, high])
        )
        panels = math.ceil(each / _ORDER / (len(cuts) - 1))
        edges = np.interp(np.arange((len(cuts) - 1) * panels + 1) / panels, range(len(cuts)), cuts)
        half = np.diff(edges)[:, None] / 2
        nodes.append(((edges[:-1, None] + half * (1 + offsets)).ravel(), (half * weights).ravel()))
    return nodes


def _mesh(nodes: Sequence[Nodes]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the points of the product mesh and the logarithms of their weights, in pieces."""
    shape = [len(points) for points, _ in nodes]
    total, piece = math.prod(shape), 2**17
    for start in range(0, total, piece):
        indices = np.unravel_index(np.arange(start, min(start + piece, total)), shape)
        points = np.column_stack([p[i] for (p, _), i in zip(nodes, indices, strict=True)])
        yield (
            points,
            np.sum([np.log(w)[i] for (_, w), i in zip(nodes, indices, strict=True)], axis=0),
        )
