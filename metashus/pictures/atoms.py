"""The panel of an animation that shows the atoms, as discs joined by their bonds."""

from collections.abc import Callable
from typing import Any

import numpy as np

from metashus.fields.space import Space
from metashus.pictures.style import colour
from metashus.record.samples import Coordinates

#: The colours that chemists expect, and each element's size beside carbon's.
_ELEMENTS = {
    "H": ("#F2F2F2", 0.65),
    "C": ("#707070", 1.0),
    "N": ("#3050F8", 1.0),
    "O": ("#E82010", 1.0),
    "S": ("#E6C620", 1.2),
    "P": ("#FF8000", 1.2),
}
#: More atoms than this hide each other, and make the drawing slow.
_MOST_ATOMS = 3000


def _stored_atoms(space: Space) -> np.ndarray:
    """Return the atoms whose coordinates the frames hold, in their order."""
    return np.arange(space.shape[0]) if space.kept is None else np.array(space.kept)


def _shown(space: Space) -> tuple[np.ndarray, np.ndarray]:
    """Return the atoms to draw, which leave out the water around a solute, and their bonds."""
    atoms, bonds = np.sort(_stored_atoms(space)), np.empty((0, 2), dtype=int)
    if space.topology is not None:
        solute = [k for k in atoms if not space.topology.atom(k).residue.is_water]
        atoms = np.array(solute) if solute else atoms
        pairs = [[bond[0].index, bond[1].index] for bond in space.topology.bonds]
        bonds = np.array(pairs, dtype=int).reshape(-1, 2)
    atoms = atoms[:_MOST_ATOMS]
    return atoms, np.searchsorted(atoms, bonds[np.isin(bonds, atoms).all(axis=1)])


def _aligned(xyz: np.ndarray) -> np.ndarray:
    """Centre each frame and rotate it onto the one before (Kabsch, 1976). The first faces us."""
    xyz = xyz - xyz.mean(axis=1, keepdims=True)
    frame = np.linalg.eigh(xyz[0].T @ xyz[0])[1][:, ::-1]
    before = xyz[0] @ frame
    for points in xyz:
        left, _, right = np.linalg.svd(points.T @ before)
        left[:, -1] *= np.sign(np.linalg.det(left @ right))
        before = points[...] = points @ left @ right
    return xyz


def _positions(frames: Coordinates, atoms: np.ndarray, is_bonded: bool) -> np.ndarray:
    """Return shape (frames, atoms, 3): a fluid wrapped into its box, or else aligned frames."""
    space = frames.space
    assert space.particles is not None
    rows = np.argsort(_stored_atoms(space))[np.searchsorted(np.sort(_stored_atoms(space)), atoms)]
    xyz = np.array(frames.points).reshape(len(frames.rows), *space.shape)[:, rows]
    size, cells = xyz.shape[2], space.particles.cell[None]
    cells = (cells if space.topology is None else frames.boxes)[:, :size, :size]
    if cells.any() and not is_bonded:
        xyz = xyz - np.floor(xyz @ np.linalg.pinv(cells)) @ cells
    elif len(atoms) > 2:
        xyz = _aligned(xyz)
    return np.pad(xyz, ((0, 0), (0, 0), (0, 3 - size)))


def _radius(xyz: np.ndarray, extent: float, is_bonded: bool) -> float:
    """Return a radius at which neighbours just touch, or leave room for a bond."""
    from scipy.spatial import KDTree

    if xyz.shape[1] < 2:
        return extent / 20
    spacing = float(
        np.median([KDTree(one).query(one, 2)[0][:, 1] for one in xyz[:: len(xyz) // 8 + 1]])
    )
    return spacing * (0.36 if is_bonded else 0.48) or extent / 20


def atoms_panel(frames: Coordinates, ax: Any) -> Callable[[int], None]:
    """Set up `ax` for some frames. Returns the function that draws the one with a number."""
    from matplotlib.collections import EllipseCollection, LineCollection

    space = frames.space
    particles, (atoms, bonds) = space.particles, _shown(space)
    assert particles is not None
    xyz, symbols = _positions(frames, atoms, len(bonds) > 0), np.array(particles.elements)[atoms]
    kinds = list(dict.fromkeys(symbols))
    looks = [_ELEMENTS.get(s) or (colour(5 - kinds.index(s)), 1.0) for s in symbols]
    shades, sizes = (np.array(column) for column in zip(*looks, strict=True))
    low, high = xyz[..., :2].min(axis=(0, 1)), xyz[..., :2].max(axis=(0, 1))
    radius = _radius(xyz, float((high - low).max()) or 1.0, len(bonds) > 0)
    ax.set(xlim=(low[0] - 1.3 * radius, high[0] + 1.3 * radius), aspect="equal")
    ax.set(ylim=(low[1] - 1.3 * radius, high[1] + 1.3 * radius))
    ax.set_axis_off()

    def draw(number: int) -> None:
        for old in list(ax.collections):
            old.remove()
        points, order = xyz[number, :, :2], np.argsort(xyz[number, :, 2], kind="stable")
        ax.add_collection(
            LineCollection(list(points[bonds]), colors="#444444", lw=3, zorder=1), False
        )
        widths = 2 * radius * sizes[order]
        discs = EllipseCollection(
            widths, widths, 0, units="xy", offsets=points[order], offset_transform=ax.transData
        )
        discs.set(facecolor=shades[order], edgecolor="black", linewidth=0.8, zorder=2)
        ax.add_collection(discs, False)

    return draw
