"""Finds the input file of a run, and takes the temperature and the unit of energy from it.

A folder often holds the inputs of several runs, or one that was edited later. So an input is used
only if it would have written the given files: their columns, and their hills' CVs, widths and bias
factor. `files.read_run` calls `find_input` and `thermostat_of`.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from metashus.base import units
from metashus.base.errors import FileError, SettingError
from metashus.base.text import PathLike, read_start
from metashus.base.thermostat import Thermostat
from metashus.importers.colvars_input import read_colvars_input
from metashus.importers.kinds import ImportedBias, Kind, RunInput, matching
from metashus.importers.plumed_input import read_plumed_input
from metashus.importers.tracks import Track

#: A file beside the run's is looked into if its name and its size in bytes are those of an input.
_INPUT_NAME = re.compile(r"plumed|colvar|\.(dat|in|inp|conf|cfg|config)(\.\w+)?$", re.IGNORECASE)
_MAX_SIZE = 2**20
#: Every input has one of these words outside a comment.
_INPUT_WORD = r"(?im)^[^#\n]{0,200}\b(ARG=|INCLUDE\s|colvar\s*\{)"
#: In kelvin. A lower TEMP with no UNITS comes from an engine that has its own reduced units.
_LOWEST_KELVIN = 10.0


@dataclass(frozen=True)
class Listing:
    """What one file shows of its last Gaussian. Colvars gives no names and no bias factor."""

    path: PathLike
    kind: Kind
    names: Sequence[str]
    widths: Sequence[float]
    bias_factor: float | None = None

    def is_from(self, bias: ImportedBias) -> bool:
        """Tell whether a bias would have written this Gaussian."""
        if bias.kind is Kind.PARALLEL:
            return self.kind is Kind.HILLS and bool(matching(bias.cvs, self.names))
        if bias.kind is not self.kind or matching(bias.cvs, self.names) != list(self.names):
            return False
        if self.kind is not Kind.HILLS:
            return True
        sigmas = [] if "ADAPTIVE" in bias.options else bias.numbers("SIGMA")
        # The tolerance allows for rounding. Colvars wrote 2σ before 2020.
        same_widths = not sigmas or any(
            len(sigmas) == len(self.widths)
            and np.allclose(self.widths, scale * np.array(sigmas), 0.02)
            for scale in ((1,) if self.names else (1, 2))
        )
        factors = bias.numbers("BIASFACTOR" if "BIASFACTOR" in bias.options else "RECT")
        if self.bias_factor is None or ("BIASFACTOR" in bias.options and not factors):
            return same_widths
        return same_widths and bool(np.isclose(max(self.bias_factor, 1), factors or 1, 1e-3).any())


def is_input(path: PathLike) -> bool:
    """Tell whether a file is an input of PLUMED or Colvars, and not a table."""
    start = read_start(path)
    return "#! FIELDS" not in start and bool(re.search(_INPUT_WORD, start[: 2**16]))


def _is_another_file(stated: RunInput, written: str, given: PathLike) -> bool:
    """Tell whether the file that an input has `written` exists, and is not the `given` one."""
    # A replica's number goes before the suffix, or at the end.
    plain = re.sub(r"\.gz$|\.\d+(?=\.|$)", "", Path(given).name)
    is_given = Path(written).name in (plain, Path(given).name.removesuffix(".gz"))
    return not is_given and (stated.paths[0].parent / written).is_file()


def _misfit(
    stated: RunInput, listings: Sequence[Listing], tracks: Sequence[Track], is_beside: bool
) -> str:
    """Return why an input is not that of these files, or an empty string if it may be."""
    for listing in listings:
        sources = [bias for bias in stated.biases if listing.is_from(bias)]
        if not sources:
            return f"none of its biases has the CVs, widths and bias factor of {listing.path}"
        files = [bias.options.get("FILE", "") for bias in sources]
        is_checked = is_beside and listing.kind is Kind.HILLS  # A STATE has another keyword.
        if is_checked and all(_is_another_file(stated, file, listing.path) for file in files):
            return f"it writes {files[0]}, and not {listing.path}"
    for track in tracks:
        names = [name for name in track.columns if name != "time"]
        files = [file for file, arg in stated.printed.items() if matching(arg, names) == names]
        labels = {name.removesuffix(".bias") for name in names if name.endswith(".bias")}
        labels -= {*stated.actions, *(bias.label for bias in stated.biases)}
        if not files or any(not label.startswith("@") for label in labels):
            return f"it does not print the columns of {track.source}"
        for bias in (bias for bias in stated.biases if bias.action == "OPES_METAD"):
            # That bias is negative wherever the walker has seldom been. That of hills never is.
            if np.min(track.columns.get(f"{bias.label}.bias", -1)) >= 0:
                return f"{bias.label}.bias in {track.source} is not a bias of OPES"
        if is_beside and all(_is_another_file(stated, file, track.source) for file in files):
            return f"it writes {files[0]}, and not {track.source}"
    return ""


def _candidates(paths: Sequence[PathLike]) -> list[Path]:
    """Return the files in the folders of `paths` that may be inputs."""
    folders = dict.fromkeys(Path(path).parent for path in paths)
    named = (path for folder in folders for path in sorted(folder.glob("*")))
    return [
        path
        for path in named
        if _INPUT_NAME.search(path.name) and path.is_file() and path.stat().st_size < _MAX_SIZE
    ]


def _refuse_own_action(stated: RunInput, tracks: Sequence[Track]) -> None:
    """Refuse a COLVAR that PLUMED printed beside METASHUS, whose own folder holds more."""
    if "METASHUS" in stated.actions.values() and tracks and not _misfit(stated, [], tracks, True):
        raise FileError(
            f"{stated} runs METASHUS, which keeps the whole run in its folder OUTPUT. Use "
            "'metashus report run' or ms.load('run'), with the name of that folder. If these files "
            "are from an earlier run of PLUMED, name its input with input_file=."
        )


def _meaning(stated: RunInput) -> tuple[Any, ...]:
    """Return the statements of an input that an analysis depends on."""
    changing = [bias for bias in stated.biases if bias.kind not in (Kind.FIXED, Kind.WALL)]
    biases = [(bias.label, bias.kind, bias.cvs, "TARGET" in bias.options) for bias in changing]
    return biases, stated.temperatures, stated.energy, stated.is_natural, stated.domains


def find_input(
    given: PathLike | None,
    paths: Sequence[PathLike],
    listings: Sequence[Listing],
    tracks: Sequence[Track],
    is_colvars: bool,
    notes: list[str],
) -> RunInput | None:
    """Return the `given` input, or else the one beside the files at `paths` that fits them.

    Any other input in their folders is named in `notes`, with the reason why it was not used.
    """
    read = read_colvars_input if is_colvars else read_plumed_input
    if given is not None:
        _refuse_own_action(stated := read(Path(given)), tracks)
        if reason := _misfit(stated, listings, tracks, False):
            raise FileError(
                f"{given} is not the input of this run: {reason}. Give its own, or none."
            )
        return stated
    found, unused = [], []
    for path in _candidates(paths):
        try:
            found += [read(path)] if is_input(path) else []
        except FileError as error:
            unused.append(f"{path} is not used as the run's input. {error}")
    included = {path for stated in found for path in stated.paths[1:]}
    fitting = []
    for stated in (each for each in found if each.paths[0] not in included):
        if reason := _misfit(stated, listings, tracks, True):
            unused.append(f"{stated} is not used as the run's input: {reason}.")
        else:
            fitting.append(stated)
    fitting = [stated for stated in fitting if "METASHUS" not in stated.actions.values()]
    if not fitting:
        for stated in found:
            _refuse_own_action(stated, tracks)
        notes += unused[:3]
        return None
    if others := [stated for stated in fitting if _meaning(stated) != _meaning(fitting[0])]:
        problem = (
            f"Both {fitting[0]} and {others[0]} fit, but differ in biases, temperature or units."
        )
        if max(len(listings), len(tracks)) > 1:
            raise SettingError(
                f"{problem} If the files are of different runs or replicas, analyse each by "
                "itself. Otherwise name the right input with input_file=."
            )
        notes.append(f"{problem} Neither is used. Name the right one with input_file=.")
        return None
    return fitting[0]


def stated_kT(stated: RunInput | None) -> float | None:
    """Return the thermal energy in the files' unit, if the input states one temperature."""
    if stated is None or len(stated.temperatures) != 1 or min(stated.temperatures) <= 0:
        return None
    (temperature,) = stated.temperatures
    if stated.is_natural:
        return temperature
    is_reduced = stated.energy is None and temperature < _LOWEST_KELVIN
    return None if is_reduced else units.BOLTZMANN * temperature / (stated.energy or 1.0)


def thermostat_of(
    given: Thermostat | None, unit: str, stated: RunInput | None, is_colvars: bool, notes: list[str]
) -> tuple[Thermostat, str]:
    """Return the thermal energy in the files' unit, and that unit's name if it is known.

    What the user has `given` comes first, and the input adds what is missing. The `notes` say why
    any input was not used.
    """
    size = stated.energy if stated else None
    if unit and size and not np.isclose(units.ENERGIES[unit], size, 1e-3):
        raise SettingError(f"{stated} states a unit of energy that is not {unit}. Leave unit= out.")
    if size is None and not is_colvars and stated_kT(stated) and stated and not stated.is_natural:
        size = 1.0
    names = (name for name, each in units.ENERGIES.items() if np.isclose(each, size or 0, 1e-3))
    size, unit = (units.ENERGIES[unit], unit) if unit else (size, next(names, ""))
    if given is None:
        if (kT := stated_kT(stated)) is None:
            raise SettingError(
                "These files do not record the temperature, and no input that fits them states "
                "it. Give temperature=, in kelvin for files in kJ/mol or unit=, or give kT= in "
                f"the files' unit of energy. {' '.join(notes)}".strip()
            )
        return Thermostat(kT), unit
    if not given.kelvin:
        return given, unit
    if size:
        return Thermostat(given.kT / size), unit
    if stated and stated.is_natural:
        return Thermostat(given.kT / units.BOLTZMANN), unit
    if is_colvars:
        raise SettingError(
            "Colvars writes energies in its engine's unit, which the files do not name. For that "
            f"temperature, give kT={given.kT / units.KILOCALORIE:.4g} if it is kcal/mol, as in "
            f"NAMD, or kT={given.kT:.4g} if it is kJ/mol, as in GROMACS. Or name it with unit=."
        )
    return given, unit
