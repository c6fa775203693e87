"""Reads the files that a user gave, has the run identified, and passes it to the right importer.

`read_run` does the work of `metashus.load_plumed`. A run with hills goes to `metadynamics` or to
`parallel`, and any other run to `reweighted`. The ``analyze`` command uses `role_of` to sort its
arguments.
"""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from metashus.base.errors import FileError, SettingError
from metashus.base.text import PathLike, read_start
from metashus.base.thermostat import Thermostat
from metashus.estimators.analysis import Analysis
from metashus.files.plumed.hills import (
    Files,
    as_paths,
    cv_names,
    hills_by_file,
    is_opes,
    read_files,
)
from metashus.files.plumed.tables import first_fields
from metashus.importers import colvars_files, inputs
from metashus.importers.columns import parse_bias_names
from metashus.importers.colvars_hills import complete_hills
from metashus.importers.identification import identify, is_parallel
from metashus.importers.kinds import Kind
from metashus.importers.metadynamics import read_metadynamics
from metashus.importers.parallel import read_parallel
from metashus.importers.ranges import parse_cvs
from metashus.importers.reading import Reading
from metashus.importers.reweighted import read_reweighted
from metashus.importers.timeline import doubt_of_gaps, require_usable_times
from metashus.importers.tracks import read_tracks

#: A header lies within this many characters of the start of a file.
_START = 2**14
#: Files that lie beside those of a run, by a pattern near their start, and what to say of each.
_OTHER_FILES = {
    r"\A.{0,257}ustar|\APK\x03\x04|\ABZh\d|\A.7zXZ": "an archive. Unpack it first",
    r"^#! SET nbins_": "a grid, such as a free energy or a bias. ms.read_grid reads it",
    r"^#! FIELDS .*\bDeltaF_": "the DELTAFS file of OPES_EXPANDED. Give the run's COLVAR file",
    r"^#! FIELDS idx_": "a file of the coefficients of VES. Give the run's COLVAR file",
    r"^(configuration|hill) \{": "a state of Colvars. Give its .hills.traj and .colvars.traj files",
    r"\A#! ACTIVE[^!]*\Z": "a file of bias exchange from PLUMED 1, which does not name its columns",
}


def _refuse_other_files(path: Path) -> None:
    if path.is_dir():
        message = f"{path} is a folder. Name the files in it, such as {path / 'HILLS'}."
        if (path / "run.json").exists():
            message += " It holds a run of metashus, which ms.load and metashus report read."
        raise FileError(message)
    start = read_start(path)[:_START]
    for pattern, what in _OTHER_FILES.items():
        if re.search(pattern, start, re.MULTILINE):
            raise FileError(f"{path} is {what}.")


def role_of(path: PathLike) -> str:
    """Return the argument of `load_plumed` that takes a file: hills, colvar or input_file.

    The first header decides. If the file has none yet, its name decides.
    """
    _refuse_other_files(Path(path))
    if colvars_files.is_of_colvars(path):
        return "hills" if colvars_files.lists_hills(path) else "colvar"
    if fields := first_fields(path):
        has_widths = any(name.startswith("sigma_") for name in fields)
        return "hills" if "height" in fields and has_widths else "colvar"
    if inputs.is_input(path):
        return "input_file"
    return "colvar" if "colvar" in Path(path).name.lower() else "hills"


def _refuse_bias_exchange(paths: list[PathLike]) -> None:
    """Refuse files whose ``#! ACTIVE`` lines, which METAGUI reads, name different biased CVs."""
    lines = {tuple(re.findall(r"(?m)^#! ACTIVE[ \d]*\d", read_start(p)[:_START])) for p in paths}
    if len(lines - {()}) > 1:
        raise FileError(
            "The '#! ACTIVE' lines show that these are replicas of bias exchange. Each has its own "
            "bias, so they cannot be pooled like walkers. Give the files of one replica."
        )


def _listings(files: Files) -> list[inputs.Listing]:
    """Return what each file of PLUMED that has a row shows of its last Gaussian."""
    listings = []
    for path, blocks in files:
        for block in [block for block in blocks if len(block)][-1:]:
            last, names = dict(zip(block.fields, block.values[-1], strict=True)), cv_names(block)
            widths = [last.get(f"sigma_{name}", np.nan) for name in names]
            kind = Kind.QUASI_STATIC if is_opes(block) else Kind.HILLS
            listings.append(inputs.Listing(path, kind, names, widths, last.get("biasf")))
    if len({listing.kind for listing in listings}) > 1:
        raise FileError("Some files hold hills, and some the Gaussians of OPES. Give one run's.")
    return listings


def read_run(
    hills: Any,
    colvar: Any,
    given: Thermostat | None,
    cvs: Any,
    bias: Any,
    unit: str,
    input_file: Any,
) -> Analysis:
    """Return the analysis of the run in some files. The arguments are those of `load_plumed`."""
    chosen_cvs, bias_names = parse_cvs(cvs), parse_bias_names(bias)
    hill_paths, colvar_paths = ([] if p is None else as_paths(p) for p in (hills, colvar))
    if not (paths := hill_paths + colvar_paths):
        raise SettingError("No file was given. Give hills=, colvar=, or both.")
    for path in paths:
        _refuse_other_files(Path(path))
    _refuse_bias_exchange(paths)

    # Read the files. Those that Colvars writes for OPES have PLUMED's format.
    is_colvars = any(map(colvars_files.is_named_by_colvars, paths))
    is_traj = any(map(colvars_files.is_of_colvars, colvar_paths))
    tracks = (colvars_files.read_trajectories if is_traj else read_tracks)(colvar_paths)
    files: Files = []
    if any(map(colvars_files.is_of_colvars, hill_paths)):
        tables = [colvars_files.read_hills_table(path) for path in hill_paths]
        widths = [table[-1, table.shape[1] // 2 : -1].tolist() for table in tables]
        listings = [
            inputs.Listing(p, Kind.HILLS, (), w) for p, w in zip(hill_paths, widths, strict=True)
        ]
    else:
        tables, files = [], read_files(hill_paths) if hill_paths else []
        listings = _listings(files)
    if not (listings or (tracks and not files)):
        raise FileError(f"{paths[0]} holds no row yet. Try again later.")
    require_usable_times([(track.source, track.times) for track in tracks])

    # Identify the run.
    notes, stated = list[str](), None
    if input_file is not False:
        path_given = None if input_file is None else as_paths(input_file)[0]
        stated = inputs.find_input(path_given, paths, listings, tracks, is_colvars, notes)
    thermostat, unit = inputs.thermostat_of(given, unit, stated, is_colvars, notes)
    listed = {"hills": hill_paths, "colvar": colvar_paths}
    file_names = {key: list(map(str, some)) for key, some in listed.items() if some}
    reading = Reading(
        thermostat, file_names, unit, chosen_cvs, bias_names, is_colvars, stated, notes
    )
    if stated:
        notes.append(f"{stated} fits the files, and is taken as the run's input.")
        tracks = [replace(track, domains={**track.domains, **stated.domains}) for track in tracks]
    elif is_colvars:
        reading.notes.append(
            "The files are Colvars'. A bias whose energy is not among the columns, such as a wall "
            "with no outputEnergy, stays in the free energy."
        )
    elif thermostat.kelvin:
        reading.notes.append(
            "Energies are taken to be in kJ/mol and times in ps, PLUMED's defaults."
        )
    for doubt in filter(None, map(doubt_of_gaps, tracks)):
        reading.doubt(doubt)
    reading.biases = identify(reading, listings, tracks)
    reading.own = [
        b for b in reading.biases if b.action and any(each.is_from(b) for each in listings)
    ]

    if tables:
        return read_metadynamics(reading, complete_hills(tables, tracks, reading), tracks)
    if is_parallel(listings, stated):
        return read_parallel(reading, files, tracks)
    if listings and listings[0].kind is Kind.HILLS:
        parts = hills_by_file(files)
        require_usable_times([(str(e.path), p.times) for e, p in zip(listings, parts, strict=True)])
        return read_metadynamics(reading, parts, tracks)
    return read_reweighted(reading, files, tracks)
