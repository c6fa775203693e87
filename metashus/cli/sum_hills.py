"""The work of the command ``metashus sum-hills``, which mirrors ``plumed sum_hills``.

This file checks the options, names the output files as PLUMED does, and writes them. A file's
suffix selects its format: a picture, a CSV table, or otherwise PLUMED's text grid. The sums
themselves are computed in `files/plumed`.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from metashus.base.errors import SettingError
from metashus.base.text import write_text
from metashus.files.plumed.hills import read_hills
from metashus.files.plumed.histogram import Histogram, rows_as_hills
from metashus.files.plumed.sum_hills import Summation
from metashus.pictures.style import PICTURE_SUFFIXES
from metashus.results.free_energy import as_result

#: The formats that `FreeEnergy.save` writes here. Each suffix has four characters.
_RESULT_SUFFIXES = (*PICTURE_SUFFIXES, ".csv")
#: Binary formats that are not supported. A text grid under such a name would mislead the user.
_REFUSED = ".jpg .jpeg .gif .tif .tiff .bmp .webp .eps .ps .npy .npz .xlsx .gz".split()  # noqa: SIM905


@dataclass(frozen=True)
class Output:
    """The output file of one sum, or a numbered series of files.

    Attributes
    ----------
    option
        The command-line option that names the file, for messages.
    name
        The value of that option, or None.
    default
        The file name, without a suffix, that is used if `name` is None.
    stride
        The number of hills between two files of a series, or None for a single file.
    """

    option: str
    name: str | None
    default: str
    stride: int | None

    @property
    def _suffix(self) -> str:
        return Path(self.name or "").suffix.lower()

    def paths(self) -> Iterator[Path]:
        """Yield the file names, as PLUMED chooses them.

        In a series, the number goes before a picture or CSV suffix. Any other name is a prefix, to
        which the number and ".dat" are added.
        """
        if self.stride is None:
            return iter([Path(self.name or f"{self.default}.dat")])
        stem, suffix = self.name or f"{self.default}_", ".dat"
        if stem.lower().endswith(_RESULT_SUFFIXES):
            stem, suffix = stem[:-4], stem[-4:]
        return (Path(f"{stem}{number}{suffix}") for number in itertools.count())

    def check(self, taken: dict[Path, str]) -> None:
        """Refuse an unsupported format, or a path that would overwrite another file of the command.

        `taken` maps the paths in use to their descriptions. This output's first path is added to
        it.
        """
        if self._suffix in _REFUSED:
            raise SettingError(
                f"{self.option} {self.name}: {self._suffix} cannot be written. Give .dat for "
                f"PLUMED's grid, or one of {', '.join(_RESULT_SUFFIXES)}."
            )
        first = next(self.paths())
        if what := taken.get(first.resolve()):
            raise SettingError(f"{self.option} {first} would replace {what}. Give another name.")
        taken[first.resolve()] = f"the file of {self.option}"

    def write(self, summation: Summation, mintozero: bool, fmt: str) -> list[Path]:
        """Write each sum, and return the paths."""
        written = []
        if self._suffix in _RESULT_SUFFIXES:
            for surface, path in zip(summation.surfaces(self.stride), self.paths(), strict=False):
                as_result(surface).save(path)
                written.append(path)
        else:
            texts = summation.texts(self.stride, mintozero, fmt)
            for text, path in zip(texts, self.paths(), strict=False):
                write_text(path, text)
                written.append(path)
        return written


def write_sums(
    *,
    hills: str | None,
    histo: str | None,
    sigma: str | None,
    outfile: str | None,
    outhisto: str | None,
    stride: int | None,
    nohistory: bool,
    mintozero: bool,
    fmt: str,
    idw: Any,
    kt: float | None,
    negbias: bool,
    **ranges: Any,
) -> list[list[Path]]:
    """Write the sum of the hills, the histogram, or both. Return the list of paths for each.

    The arguments are the command's options. `ranges` holds min, max, bin and spacing.
    """
    if not (hills or histo):
        raise SettingError("Give --hills, --histo, or both.")
    if bool(histo) != bool(sigma) or (outhisto and not histo):
        raise SettingError("--histo and --sigma go together, and --outhisto needs both.")
    if nohistory and stride is None:
        raise SettingError("--nohistory needs --stride, the number of hills in each file.")
    hill_files, row_files = (names.split(",") if names else [] for names in (hills, histo))
    taken = {Path(name).resolve(): "the rows of --histo" for name in row_files}
    taken |= {Path(name).resolve(): "the hills" for name in hill_files}
    jobs: list[tuple[Output, Summation]] = []
    if hills:
        output = Output("--outfile", outfile, "negativebias" if negbias else "fes", stride)
        summation = Summation(read_hills(hill_files), ranges, idw, kt, negbias, not nohistory)
        jobs.append((output, summation))
    if histo:
        rows = rows_as_hills(row_files, idw or (summation.names if hills else None), sigma)
        histogram_ranges = summation.ranges(rows.names) if hills else ranges
        histogram = Histogram(rows, histogram_ranges, kt, not nohistory)
        jobs.append((Output("--outhisto", outhisto, "histo", stride), histogram))
    for output, _ in jobs:
        output.check(taken)
    return [output.write(summed, mintozero, fmt) for output, summed in jobs]
