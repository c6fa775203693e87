"""Reads CHARMM's structure and parameter files through OpenMM, and checks what it would skip."""

import contextlib
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import openmm
from openmm import app

from metashus.base.errors import SettingError, warn
from metashus.base.text import read_text
from metashus.config.coordinates import plain_copy

#: Every PSF file has these sections. OpenMM takes a missing one to be empty.
_REQUIRED = ("NATOM", "NBOND", "NTHETA", "NPHI", "NIMPHI")
#: The other sections that OpenMM builds, and those that hold no part of the energy.
_OPTIONAL = ("NTITLE", "NDON", "NACC", "NNB", "NGRP", "MOLNT", "NUMLP", "NUMANISO", "NCRTERM")
_ADVICE = "Remove that, or build the System yourself and give it as system."


def _read_sections(path: Path) -> dict[str, tuple[int, list[list[str]]]]:
    """Return the count in the heading of each section of a PSF file, and the words of its lines."""
    sections: dict[str, tuple[int, list[list[str]]]] = {}
    lines: list[list[str]] = []
    for line in read_text(path).split("\n"):
        if heading := re.match(r"\s*(\d+)[\d\s]*!\s*(\w+)", line):
            sections[heading[2].upper()] = int(heading[1]), (lines := [])
        elif line.strip():
            lines.append(line.split())
    return sections


def _check_psf(path: Path, sections: dict[str, tuple[int, list[list[str]]]]) -> None:
    flags = read_text(path).partition("\n")[0].split()
    for name in _REQUIRED:
        if name not in sections:
            raise SettingError(f"{path} has no section !{name}. Give the whole PSF file.")
    if "CMAP" in flags and "NCRTERM" not in sections:
        warn(f"{path} begins with CMAP, but has no section !NCRTERM. Check that it is complete.")
    for name, (count, _) in sections.items():
        if count and (name == "NNB" or name not in (*_REQUIRED, *_OPTIONAL)):
            raise SettingError(
                f"{path} has entries in the section !{name}, which OpenMM's reader would skip. "
                + _ADVICE
            )
    count, atoms = sections["NATOM"]
    if [words[0] for words in atoms] != [str(k + 1) for k in range(count)]:
        raise SettingError(
            f"The section !NATOM of {path} must list the atoms 1 to {count} in order."
        )
    # The column after the mass is 1 for a fixed atom, and −1 for a lone pair.
    if fixed := [words[0] for words in atoms if words[8:9] == ["1"]]:
        warn(
            f"{path} marks {len(fixed):,} atom(s) as fixed, the first of which is {fixed[0]}. They "
            "will move. To hold them, add a [[restraint]]."
        )
    # OpenMM takes an atom for a Drude particle or a lone pair by its name, and drops its bonds.
    if "DRUDE" not in flags:
        for number in {word for words in sections["NBOND"][1] for word in words}:
            words = atoms[int(number) - 1]
            if re.match("D|LP|OM$", words[4].upper()) and float(words[7]):
                raise SettingError(
                    f"OpenMM's reader would drop the bonds of atom {number} of {path}, because of "
                    f"its name {words[4]}. Give it a name that is not OM and does not start with D "
                    "or LP."
                )


def _warn_of_lost_nbfix(file: app.CharmmPsfFile, parameters: app.CharmmParameterSet) -> None:
    """Warn of an NBFIX that was skipped, because it came before the MASS line of a type."""
    used = {atom.type.name: atom.type for atom in file.atom_list}
    for first, second in parameters.nbfix_types:
        is_needed = first in used and second in used
        if is_needed and not (second in used[first].nbfix and first in used[second].nbfix):
            warn(
                f"The NBFIX of {first} and {second} is not applied, because it is read before "
                "the last MASS line of one of them. The .rtf files are read first, then the "
                ".prm and then the .str files. Move it to the end of the last file."
            )


def read_charmm(
    path: Path, parameter_paths: Sequence[Path], box: Any, options: dict[str, Any]
) -> tuple[app.Topology, openmm.System]:
    """Return the topology and the system of a PSF file. `options` are those of ``createSystem``."""
    _check_psf(path, _read_sections(path))
    with contextlib.ExitStack() as stack:
        psf, *names = (stack.enter_context(plain_copy(each)) for each in (path, *parameter_paths))
        file = app.CharmmPsfFile(psf, periodicBoxVectors=box)
        parameters = app.CharmmParameterSet(*names)
    system = file.createSystem(parameters, **options)
    _warn_of_lost_nbfix(file, parameters)
    return file.topology, system
