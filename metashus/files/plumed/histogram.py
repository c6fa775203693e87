"""The equivalent of ``plumed sum_hills --histo``: a free energy from a smoothed histogram.

A Gaussian is placed on each row of a COLVAR or HILLS file, with no weights, and the free energy is
−kT·ln of their sum. The rows are treated as hills of height 1, so the code that sums hills is
reused. The command ``metashus sum-hills`` uses this module.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from metashus.base import checks
from metashus.base.errors import FileError, SettingError, suggestion, warn
from metashus.base.grid import MAX_AXES
from metashus.base.text import PathLike
from metashus.files.plumed.hills import Hills, cv_names, headers_of, read_files
from metashus.files.plumed.sum_hills import Summation, listed, per_cv
from metashus.files.plumed.tables import Block, bound_value


def _chosen_columns(block: Block, idw: Any) -> list[str]:
    """Return the columns that `idw` names, or all CVs, in the file's order as PLUMED does."""
    has_widths = any(name.startswith("sigma_") for name in block.fields)
    known = cv_names(block) if has_widths else [name for name in block.fields if name != "time"]
    asked = known if idw is None else listed(idw)
    for name in asked:
        if name not in known:
            raise block.error(f"there is no column {name!r}. {suggestion(name, known)}")
    names = [name for name in known if name in asked]
    if not 0 < len(names) <= MAX_AXES:
        raise block.error(f"choose one to {MAX_AXES} columns with --idw: {', '.join(known)}.")
    if names != asked:
        warn(f"The histogram's columns, and its options' values, are in the file's order: {names}.")
    return names


def rows_as_hills(paths: Sequence[PathLike], idw: Any, sigma: Any) -> Hills:
    """Return a hill of height 1 and widths `sigma` for each row of COLVAR or HILLS files."""
    blocks = [block for block in headers_of(read_files(paths)) if len(block)]
    if not blocks:
        raise FileError(f"{paths[0]} holds no row yet.")
    first, names = blocks[0], _chosen_columns(blocks[0], idw)
    given = per_cv("sigma", sigma, names)
    widths = [checks.positive("sigma", bound_value("sigma", text)) for text in given]
    centres = np.vstack([np.column_stack([block.column(n) for n in names]) for block in blocks])
    ones = np.ones(len(centres))
    return Hills(
        names=tuple(names),
        domains=first.spelt_domains(names),
        interval=None,
        times=np.arange(len(ones), dtype=float),
        centres=centres,
        covariances=ones[:, None, None] * np.diag(np.square(widths)),
        heights=ones,
        bias_factors=ones,
        stretched=np.full(len(ones), True),
        multivariate=np.full(len(ones), False),
        clocks=np.zeros(len(ones)),
    )


class Histogram(Summation):
    """The free energy F = −kt·ln(sum of the Gaussians in `rows`), infinite where the sum is 0."""

    def __init__(
        self, rows: Hills, ranges: dict[str, Any], kt: float | None, history: bool = True
    ) -> None:
        if kt is None:
            raise SettingError("--histo needs --kt, the thermal energy.")
        super().__init__(rows, ranges, kt=kt, history=history)
        self._thermal_energy = kt

    @staticmethod
    def _grid_margins(hills: Hills) -> np.ndarray:
        return hills.widths

    def sums(self, stride: int | None, slopes: bool) -> Iterator[np.ndarray]:
        """Yield F after every `stride` rows and at the end, with its derivatives if `slopes`."""
        for total in super().sums(stride, slopes):
            # The base class yields the negative of the sum.
            reached = total[0] < 0
            density = np.where(reached, -total[0], 1.0)
            values = np.where(reached, -self._thermal_energy * np.log(density), np.inf)
            yield np.array([values, *(self._thermal_energy * reached * total[1:] / density)])

    @staticmethod
    def _is_visited(values: np.ndarray) -> np.ndarray:
        return np.isfinite(values)
