"""Reads what a PLUMED input file states: the biases, the temperature, the units and the output.

An action is a line of words, or several lines between two ``...``. Actions that are no bias are
only listed by their labels, so a CV from any module or plug-in does no harm.
"""

import re
from collections.abc import Iterator
from pathlib import Path

from metashus.base import units
from metashus.base.errors import FileError
from metashus.base.text import read_text
from metashus.importers.kinds import ImportedBias, Kind, RunInput, numbers_in

#: The largest input that is read, in bytes, and the most files that it may include.
MAX_BYTES, _MAX_FILES = 2**24, 100
_ACTIONS = {
    Kind.HILLS: "METAD",
    Kind.QUASI_STATIC: "OPES_METAD OPES_METAD_EXPLORE OPES_WT VES_LINEAR_EXPANSION VES_DELTA_F",
    Kind.EXPANDED: "OPES_EXPANDED",
    Kind.FIXED: "RESTRAINT EXTERNAL BIASVALUE",
    Kind.WALL: "UPPER_WALLS LOWER_WALLS UWALLS LWALLS FUNNEL",
    Kind.PARALLEL: "PBMETAD",
    Kind.MOVING: "MOVINGRESTRAINT ABMD MAZE_OPTIMIZER_BIAS CALIBER",
    Kind.FORCE: "DRR LOGMFD",
    Kind.EXTENDED: "EXTENDED_LAGRANGIAN",
    Kind.FITTED: "MAXENT EDS METAINFERENCE FISST RESCALE",
}
_KINDS = {action: kind for kind, actions in _ACTIONS.items() for action in actions.split()}
#: The units of energy that UNITS knows by name, in kJ/mol.
_ENERGIES = {name.lower(): size for name, size in units.ENERGIES.items()}
_ENERGIES |= {"j/mol": 1e-3, "ha": units.plain("ENERGY", "1 Ha", "energy")}


def _split(text: str, separators: str, brackets: str) -> list[str]:
    """Split a text at the `separators` that lie outside any pair of `brackets`."""
    words, depth = [""], 0
    for piece in re.split(f"([{re.escape(separators + brackets)}])", text):
        depth += (piece == brackets[0]) - (piece == brackets[1])
        if depth == 0 and len(piece) == 1 and piece in separators:
            words.append("")
        else:
            words[-1] += piece
    return [word for word in words if word]


def _statements(path: Path) -> Iterator[list[str]]:
    """Yield the words of each action in a file."""
    lines, is_open = list[str](), False
    for line in read_text(path, MAX_BYTES).split("\n"):
        line = " ".join(line.partition("#")[0].split())
        if is_open and line.startswith("..."):
            line, is_open = "", False
        elif line.endswith("..."):
            line, is_open = line[:-3], True
        lines.append(line)
        if not is_open:
            if words := _split(" ".join(lines), " ", "{}"):
                yield words
            lines = []
    if is_open:
        raise FileError(f"{path} has an action that starts with '...' and never ends.")


def actions_in(path: Path, paths: list[Path]) -> Iterator[tuple[str, dict[str, str]]]:
    """Yield the name and the keywords of each action. Each file that is read joins `paths`."""
    paths.append(path)
    if len(paths) > _MAX_FILES:
        raise FileError(f"{paths[0]} includes itself, or over {_MAX_FILES} files.")
    for name, *words in _statements(path):
        if name.endswith(":") and words:
            name, words = words[0], [f"LABEL={name[:-1]}", *words[1:]]
        pairs = (word.partition("=") for word in words)
        options = {key.upper(): value.strip("{}") for key, _, value in pairs}
        if name.upper() == "ENDPLUMED":
            return
        if name.upper() == "INCLUDE":
            yield from actions_in(paths[0].parent / options.get("FILE", ""), paths)
        else:
            yield name.upper(), options


def arguments(text: str) -> tuple[str, ...]:
    """Return the patterns in the value of a keyword such as ARG."""
    return tuple(_split(text, ", ", "()"))


def _energy(path: Path, text: str | None) -> float | None:
    """Return in kJ/mol the unit that the keyword ENERGY names, or None without that keyword."""
    try:
        return None if text is None else _ENERGIES.get(text.lower()) or float(text)
    except ValueError:
        raise FileError(f"{path} has UNITS ENERGY={text}, which is no unit of PLUMED.") from None


def read_plumed_input(path: Path) -> RunInput:
    """Return what the file and those that it includes state."""
    paths: list[Path] = []
    biases, printed, labels, temperatures, unit_of = [], {}, {}, set(), dict[str, str]()
    for name, options in actions_in(path, paths):
        label, cvs = options.get("LABEL", ""), arguments(options.get("ARG", ""))
        labels[label or name] = name
        if name in _KINDS:
            kind = Kind.FITTED if "FLYING_GAUSSIAN" in options else _KINDS[name]
            biases.append(ImportedBias(label, kind, name, cvs, {"FILE": "HILLS"} | options))
        elif name == "PRINT":
            printed[options.get("FILE", "")] = cvs
        elif name == "UNITS":
            unit_of = options
        # The TEMP of an action that only reweights may be another than that of the run.
        if "TEMP" in options and (name in _KINDS or name.startswith("ECV_")):
            temperatures |= set(numbers_in(options["TEMP"].removeprefix("@replicas:").strip("{}")))
    time = unit_of.get("TIME", "ps")
    return RunInput(
        tuple(paths),
        tuple(biases),
        printed,
        labels,
        frozenset(temperatures),
        _energy(path, unit_of.get("ENERGY")),
        "NATURAL" in unit_of,
        time if time in ("fs", "ps", "ns") and "NATURAL" not in unit_of else "",
    )
