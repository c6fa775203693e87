"""What the rest of PLUMED's input contributes to a run: its CVs' definitions, and other biases.

A restart must repeat them. PLUMED tells an action the atoms of the others, but not their keywords.
Those are read from the input file, which PLUMED has open when it starts the helper.
"""

import contextlib
import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from metashus.base.errors import FileError
from metashus.base.text import read_text
from metashus.drivers.settings import digest
from metashus.importers.plumed_input import MAX_BYTES, actions_in
from metashus.plugin.messages import Request

#: The biases that do not change with time. PLUMED 2.10 adds endings such as _SCALAR to these names.
_FIXED = ("RESTRAINT", "UPPER_WALLS", "LOWER_WALLS", "EXTERNAL", "BIASVALUE", "FUNNEL")
#: A longer list of atoms, in characters, is stored as a digest.
_LONGEST_LIST = 60
Statement = tuple[str, dict[str, str]]


def read_inherited_input() -> list[Statement]:
    """Return the actions in PLUMED's input, if this process has inherited that file open."""
    for descriptor in sorted(map(int, os.listdir("/dev/fd"))):
        path = Path(os.path.realpath(f"/dev/fd/{descriptor}"))
        with contextlib.suppress(FileError, OSError):
            # The outermost file is opened first. This test spares us from parsing a trajectory.
            if path.is_file() and re.search("METASHUS|INCLUDE", read_text(path, MAX_BYTES), re.I):
                statements = list(actions_in(path, []))
                if any(name == "METASHUS" and "ARG" in options for name, options in statements):
                    return statements
    return []


def describe(request: Request, statements: list[Statement]) -> dict[str, Any]:
    """Return the definitions of the actions in the request ``start``, by their labels."""
    biases, described = request.all("bias"), dict[str, Any]()
    listed = biases + request.all("action")
    labels, kinds = {label for label, _, _ in listed}, {kind for _, kind, _ in biases}
    for name, options in statements:
        is_bias = name != "METASHUS" and any(kind.startswith(name) for kind in kinds)
        if is_bias or options.get("LABEL") in labels:
            key = options.get("LABEL") or f"{name} on {options.get('ARG')}"
            words = {word: text or "given" for word, text in options.items()}
            described.setdefault(key, {"action": name}).update(words)
    for label, _, atoms in listed:
        if atoms and not label.startswith("@"):  # Such a label changes when a line is added.
            text = atoms.strip() if len(atoms) <= _LONGEST_LIST else digest(atoms.encode())
            described.setdefault(label, {})["atoms"] = text
    return described


def facts_for_verdict(request: Request, monitors: Collection[str]) -> dict[str, Any]:
    """Return the settings that `metashus.estimators.plugin_checks` reads, if they apply."""
    actions = [(label, kind) for label, kind, _ in request.all("action")]
    changing = [
        (label, kind) for label, kind, _ in request.all("bias") if not kind.startswith(_FIXED)
    ]
    changing += [
        (label, kind) for label, kind in actions if kind == "TIME" and label not in monitors
    ]
    facts = {
        "changing_actions": [
            kind if label.startswith("@") else f"{kind} {label}" for label, kind in changing
        ],
        "reads_energy": any(kind == "ENERGY" for _, kind in actions),
    }
    return {name: fact for name, fact in facts.items() if fact}
