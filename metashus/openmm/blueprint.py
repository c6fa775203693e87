"""What the contexts of a simulation are made from, in any process."""

from collections.abc import Sequence
from dataclasses import dataclass

from openmm import app

from metashus.bias.model import BiasModel
from metashus.fields.restrained import Well
from metashus.openmm.frame_layout import FrameLayout
from metashus.openmm.serial import Recipe
from metashus.openmm.states import Start


@dataclass(frozen=True)
class Blueprint:
    """All that a replica is made from. OpenMM's objects are held as XML, so they are our own.

    Attributes
    ----------
    group
        The bias's force group.
    variables
        The forces of the CVs, and then of what else is restrained.
    restraints
        Each one's place among the `variables`, and its well.
    pairs
        Those of an `ImageCheck`.
    tied, molecules
        Those of the `Target`.
    start, properties
        Each has an entry for each walker.
    """

    topology: app.Topology
    system: Recipe
    integrator: Recipe
    group: int
    variables: Sequence[str]
    restraints: Sequence[tuple[int, Well]]
    frame_layout: FrameLayout
    pairs: dict[str, list[tuple[int, int]]]
    tied: Sequence[Sequence[int]]
    molecules: int
    start: Start
    periodic: bool
    platform: str
    properties: Sequence[dict[str, str]]
    model: BiasModel
    seed: int
