"""`sum_hills`: the free energy from PLUMED's HILLS files, without needing PLUMED.

The arguments have the names of the options of ``plumed sum_hills``. `files.plumed.sum_hills` adds
up the Gaussians.
"""

from collections.abc import Sequence
from typing import Any

from metashus.base import checks
from metashus.base.text import PathLike
from metashus.files.plumed.hills import Hills, read_hills
from metashus.files.plumed.sum_hills import Summation
from metashus.results.free_energy import FreeEnergy, as_result


@checks.keywords
def sum_hills(
    hills: PathLike | Sequence[PathLike] | Hills,
    *,
    min: Any = None,
    max: Any = None,
    bin: Any = None,
    spacing: Any = None,
    idw: Any = None,
    kt: float | None = None,
    negbias: bool = False,
) -> FreeEnergy:
    """Return the free energy that ``plumed sum_hills --mintozero`` gives with these options.

    Parameters
    ----------
    hills
        A HILLS file, several walkers' files, or what `read_hills` returned.
    min, max, bin, spacing
        One value per CV. Bounds may be text such as ``"-pi"``. The default covers all hills.
    idw
        The CVs to keep. The others are integrated out at the thermal energy `kt`.
    kt
        The thermal energy. `FreeEnergy.difference` and `FreeEnergy.marginal` also need it.
    negbias
        Return the negative of the deposited bias instead of the free energy.
    """
    ranges = {"min": min, "max": max, "bin": bin, "spacing": spacing}
    read = hills if isinstance(hills, Hills) else read_hills(hills)
    return as_result(next(Summation(read, ranges, idw, kt, negbias).surfaces(None)))
