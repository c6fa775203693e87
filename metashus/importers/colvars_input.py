"""Reads what a Colvars input file states: the biases, the periods of the CVs, and the units.

A line holds a keyword and its value. The value may be a block in braces, which holds further
keywords. Keywords are not case-sensitive. The temperature belongs to the engine, and is not here.
"""

import re
from collections import Counter
from pathlib import Path

from metashus.base import units
from metashus.base.errors import FileError
from metashus.base.text import read_text
from metashus.importers.kinds import ImportedBias, Kind, RunInput
from metashus.importers.plumed_input import MAX_BYTES

_KINDS = {
    "METADYNAMICS": Kind.HILLS,
    "OPES_METAD": Kind.QUASI_STATIC,
    "HARMONIC": Kind.FIXED,
    "LINEAR": Kind.FIXED,
    "HISTOGRAMRESTRAINT": Kind.FIXED,
    "HARMONICWALLS": Kind.WALL,
    "ABF": Kind.FORCE,
    "ABMD": Kind.MOVING,
    "ALB": Kind.FITTED,
}
#: A restraint with one of these keywords changes during the run.
_MOVING = {"TARGETCENTERS", "TARGETFORCECONSTANT", "DECOUPLING"}
#: The components that are angles with a period of 360 degrees.
_ANGLES = {"DIHEDRAL", "SPINANGLE", "POLARPHI", "EULERPHI", "EULERPSI"}
#: The unit of energy in each system of units, in kJ/mol.
_ENERGIES = {"real": units.KILOCALORIE, "gromacs": 1.0, "metal": units.ELECTRONVOLT}


def _entries(path: Path, text: str) -> list[tuple[str, str]]:
    """Return each keyword of a block in capitals, with its value without the outer braces."""
    lines, depth = [""], 0
    for piece in re.split(r"([{}\n])", re.sub(r"\s+\{", " {", text)):
        depth += (piece == "{") - (piece == "}")
        lines[-1] += " " if (piece, depth) in (("{", 1), ("}", 0)) else piece
        if depth == 0 and piece in ("\n", "}"):
            lines.append("")
    if depth:
        raise FileError(f"The braces in {path} do not match.")
    pairs = [[*line.split(maxsplit=1), ""] for line in lines if line.strip()]
    return [(pair[0].upper(), pair[1].strip()) for pair in pairs]


def _domain(path: Path, colvar: dict[str, str]) -> tuple[float, float] | None:
    """Return the bounds of a periodic CV, or None. Its component gives the period."""
    for keyword, block in [*colvar.items(), ("", "")]:
        component = dict(_entries(path, block)) if keyword else colvar
        if period := float(component.get("PERIOD", 360 if keyword in _ANGLES else 0)):
            centre = float(component.get("WRAPAROUND", 0))
            return centre - period / 2, centre + period / 2
    return None


def _bias(
    action: str, options: dict[str, str], number: int, widths: dict[str, str]
) -> ImportedBias:
    """Return the `number`-th bias of its type. PLUMED's SIGMA and WALKERS_N are added."""
    cvs = tuple(options.get("COLVARS", "").split())
    if "HILLWIDTH" in options:
        sigmas = (float(options["HILLWIDTH"]) * float(widths.get(name, 1)) / 2 for name in cvs)
        options["GAUSSIANSIGMAS"] = " ".join(map(str, sigmas))
    options["SIGMA"] = options.get("GAUSSIANSIGMAS", "")
    if options.get("MULTIPLEREPLICAS", "off").lower() in ("on", "yes", "true", ""):
        options["WALKERS_N"] = "2"  # There are at least two.
    kind = Kind.MOVING if _MOVING & set(options) else _KINDS[action]
    return ImportedBias(
        options.get("NAME", f"{action.lower()}{number}"), kind, action.lower(), cvs, options
    )


def read_colvars_input(path: Path) -> RunInput:
    """Return what the file states."""
    entries = _entries(path, re.sub("#.*", "", read_text(path, MAX_BYTES)))
    blocks = [dict(_entries(path, text)) for keyword, text in entries if keyword == "COLVAR"]
    colvars = {block.get("NAME", f"colvar{k}"): block for k, block in enumerate(blocks, 1)}
    widths = {name: block.get("WIDTH", "1") for name, block in colvars.items()}
    biases, counts = [], Counter[str]()
    try:
        domains = {name: ends for name, block in colvars.items() if (ends := _domain(path, block))}
        for keyword, text in entries:
            counts[keyword] += 1
            if keyword in _KINDS:
                biases.append(_bias(keyword, dict(_entries(path, text)), counts[keyword], widths))
    except ValueError as error:
        raise FileError(f"{path} has a value that is not a number: {error}.") from None
    # A column is a CV or a bias, perhaps with a prefix such as v_, or an element's number.
    names = [*colvars, *(bias.label for bias in biases)]
    patterns = [rf"((\w+_)?{re.escape(name)}([_.]\w+)?)" for name in names]
    energy = _ENERGIES.get(dict(entries).get("UNITS", "").lower())
    printed = {"": patterns} if colvars else {}
    return RunInput((path,), tuple(biases), printed, energy=energy, domains=domains)
