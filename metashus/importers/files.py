"""Identifies the files that a user gave, and passes them to the right importer.

`read_run` does the work of `metashus.load_plumed`. It tells Colvars from PLUMED, and metadynamics
from OPES. A run with hills goes to `metadynamics`, and any other run to `reweighted`. The
``analyze`` command uses `lists_gaussians` to sort its arguments into hills and COLVAR files.
"""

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
from metashus.importers.columns import parse_bias_names
from metashus.importers.colvars_hills import complete_hills
from metashus.importers.metadynamics import read_metadynamics
from metashus.importers.ranges import parse_cvs
from metashus.importers.reading import Reading
from metashus.importers.reweighted import read_reweighted
from metashus.importers.tracks import read_tracks


def _refuse_folder(path: Path) -> None:
    if path.is_dir():
        message = f"{path} is a folder. Name the files in it, such as {path / 'HILLS'}."
        if (path / "run.json").exists():
            message += " It holds a run of metashus, which ms.load and metashus report read."
        raise FileError(message)


def lists_gaussians(path: PathLike) -> bool:
    """Tell whether a file lists Gaussians (hills, or those of OPES), and is not a COLVAR file.

    The first header decides. If the file has none yet, its name decides.
    """
    _refuse_folder(Path(path))
    if colvars_files.is_of_colvars(path):
        return colvars_files.lists_hills(path)
    fields = first_fields(path)
    if not fields:
        return "colvar" not in Path(path).name.lower()
    return "height" in fields and any(name.startswith("sigma_") for name in fields)


def _read_colvars(reading: Reading, hills: list[PathLike], trajs: list[PathLike]) -> Analysis:
    """Return the analysis of a Colvars run, from its files of hills and its trajectories."""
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
    tracks = colvars_files.read_trajectories(trajs)
    if hills:
        tables = [colvars_files.read_hills_table(path) for path in hills]
        return read_metadynamics(reading, complete_hills(tables, tracks, reading), tracks)
    if not tracks:
        raise FileError(f"{trajs[0]} holds no row yet. Try again later.")
    return read_reweighted(reading, [], tracks)


def read_run(
    hills: Any, colvar: Any, thermostat: Thermostat, cvs: Any, bias: Any, unit: str
) -> Analysis:
    """Return the analysis of the run in some files. The arguments are those of `load_plumed`."""
    chosen_cvs, bias_names = parse_cvs(cvs), parse_bias_names(bias)
    hill_paths, colvar_paths = ([] if p is None else as_paths(p) for p in (hills, colvar))
    if not (paths := hill_paths + colvar_paths):
        raise SettingError("No file was given. Give hills=, colvar=, or both.")
    for path in paths:
        _refuse_folder(Path(path))
    given = {"hills": hill_paths, "colvar": colvar_paths}
    file_names = {key: list(map(str, listed)) for key, listed in given.items() if listed}
    reading = Reading(thermostat, file_names, unit, chosen_cvs, bias_names)
    if any(map(colvars_files.is_of_colvars, paths)):
        return _read_colvars(reading, hill_paths, colvar_paths)
    if thermostat.kelvin:
        reading.notes.append(
            "Energies are taken to be in kJ/mol and times in ps, PLUMED's defaults."
        )
    files, tracks = read_files(hill_paths) if hill_paths else [], read_tracks(colvar_paths)
    filled = [block for block in headers_of(files) if len(block)]
    if not (filled or (tracks and not files)):
        raise FileError(f"{paths[0]} holds no row yet. Try again later.")
    if len({is_opes(block) for block in filled}) > 1:
        raise FileError("Some files hold hills, and some the Gaussians of OPES. Give one run's.")
    if filled and not is_opes(filled[0]):
        return read_metadynamics(reading, hills_by_file(files), tracks)
    return read_reweighted(reading, files, tracks)
