"""Which file is which, and the run that they make together."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from metashus.base import units
from metashus.base.errors import FileError, SettingError
from metashus.base.text import PathLike
from metashus.base.thermostat import Thermostat
from metashus.estimators.analysis import Analysis
from metashus.files.plumed.hills import as_paths, headers_of, hills_by_file, is_opes, read_files
from metashus.files.plumed.tables import first_fields
from metashus.importers import colvars_files
from metashus.importers.columns import names_in
from metashus.importers.colvars_hills import completed
from metashus.importers.metadynamics import read_metadynamics
from metashus.importers.ranges import Wish, wishes_of
from metashus.importers.reading import Reading
from metashus.importers.reweighted import read_reweighted
from metashus.importers.tracks import read_tracks


def _refuse_folders(paths: Sequence[PathLike]) -> None:
    for path in filter(Path.is_dir, map(Path, paths)):
        ours = (path / "run.json").exists()
        raise FileError(
            f"{path} is a folder. Name the files in it, such as {path / 'HILLS'}."
            + " It holds a run of metashus, which ms.load and metashus report read." * ours
        )


def lists_kernels(path: PathLike) -> bool:
    """Tell hills or kernels from a COLVAR file, by the first header. An empty file goes by name."""
    _refuse_folders([path])
    if colvars_files.is_of_colvars(path):
        return colvars_files.lists_hills(path)
    fields = first_fields(path)
    if not fields:
        return "colvar" not in Path(path).name.lower()
    return "height" in fields and any(name.startswith("sigma_") for name in fields)


def _read_colvars(
    reading: Reading,
    hills: list[PathLike],
    trajectories: list[PathLike],
    wishes: list[Wish],
    asked: list[str] | None,
) -> Analysis:
    """Return a run of the Colvars module."""
    if reading.thermostat.kelvin:
        raise SettingError(
            "Colvars writes energies in its engine's unit, which the files do not name. For that "
            f"temperature, give kT={reading.kT / units.KILOCALORIE:.4g} if it is kcal/mol, as in "
            f"NAMD, or kT={reading.kT:.4g} if it is kJ/mol, as in GROMACS. Or name it with unit=."
        )
    reading = replace(reading, has_bias_factors=False)
    reading.notes.append(
        "The files are Colvars', and their times are steps. A bias whose energy is not among the "
        "columns, such as a wall with no outputEnergy, stays in the free energy."
    )
    tracks = colvars_files.read_trajectories(trajectories)
    if hills:
        tables = [colvars_files.read_hills_table(path) for path in hills]
        parts = completed(tables, tracks, wishes, reading)
        return read_metadynamics(reading, parts, tracks, wishes, asked)
    if not tracks:
        raise FileError(f"{trajectories[0]} holds no row yet. Try again later.")
    return read_reweighted(reading, [], tracks, wishes, asked)


def read_run(
    hills: Any, colvar: Any, thermostat: Thermostat, cvs: Any, bias: Any, unit: str
) -> Analysis:
    """Return the run in some files. The arguments are those of `load_plumed`."""
    wishes, asked = wishes_of(cvs), names_in(bias)
    kernel_paths, colvar_paths = ([] if p is None else as_paths(p) for p in (hills, colvar))
    if not (kernel_paths or colvar_paths):
        raise SettingError("No file was given. Give hills=, colvar=, or both.")
    _refuse_folders([*kernel_paths, *colvar_paths])
    given = {"hills": kernel_paths, "colvar": colvar_paths}
    reading = Reading(thermostat, {key: list(map(str, v)) for key, v in given.items() if v}, unit)
    if any(map(colvars_files.is_of_colvars, [*kernel_paths, *colvar_paths])):
        return _read_colvars(reading, kernel_paths, colvar_paths, wishes, asked)
    if thermostat.kelvin:
        reading.notes.append(
            "Energies are taken to be in kJ/mol and times in ps, PLUMED's defaults."
        )
    files, tracks = read_files(kernel_paths) if kernel_paths else [], read_tracks(colvar_paths)
    filled = [block for block in headers_of(files) if len(block)]
    if not (filled or (tracks and not files)):
        raise FileError(f"{[*kernel_paths, *colvar_paths][0]} holds no row yet. Try again later.")
    if len({is_opes(block) for block in filled}) > 1:
        raise FileError("Some files hold hills, and some the kernels of OPES. Give one run's.")
    if filled and not is_opes(filled[0]):
        return read_metadynamics(reading, hills_by_file(files), tracks, wishes, asked)
    return read_reweighted(reading, files, tracks, wishes, asked)
