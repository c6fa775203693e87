"""Makes the simulation of a stored run again."""

import json
from pathlib import Path
from typing import Any

import openmm

from metashus.analysis.record import Description
from metashus.base.errors import FileError
from metashus.base.text import read_text
from metashus.engine.building import Builder
from metashus.methods import Method
from metashus.openmm.setup import integrator_at, platforms
from metashus.openmm.simulation import Simulation, digest


def rebuild(
    folder: Path, description: Description, method: Method, common: dict[str, Any]
) -> Simulation:
    """Return the simulation in `folder`, at its start."""
    settings = description.settings
    engine = settings["openmm"]
    texts = {name: read_text(folder / name) for name in engine["files"]}
    for name, text in texts.items():
        if digest(text) != engine["files"][name]:
            raise FileError(f"{folder / name} has changed since the run began. Restore it.")
    parts = {n: openmm.XmlSerializer.deserialize(t) for n, t in texts.items() if n.endswith(".xml")}
    integrator = integrator_at(texts["openmm-integrator.xml"], settings["temperature"])
    installed = engine["platform"] in platforms()
    platform = {name: engine[name] for name in ("platform", "properties") if installed}
    tables = enumerate(settings["cv"])
    return Simulation(
        description.space.topology.to_openmm(),
        parts["openmm-system.xml"],
        [Builder(folder).cv(table, force=parts.get(f"openmm-cv{k}.xml")) for k, table in tables],
        method,
        integrator,
        positions=json.loads(texts["openmm-start.json"]),
        **platform,
        **common,
    )
