"""The data from which each walker of an OpenMM simulation builds its context.

`MolecularEngine` makes one `Blueprint` from the user's arguments. It can be pickled, so a walker
can be built in this process or in an executor's worker.
"""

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
    """Everything that is needed to create a `Walker`.

    The system, the integrator and the forces are held as XML. So each walker gets its own copies,
    and later changes to the user's objects have no effect.

    Attributes
    ----------
    group
        The force group of the bias force.
    variables
        The XML of each CV's force, followed by that of each other restrained quantity.
    restraints
        For each restraint: the index of its quantity in `variables`, and its harmonic well.
    frame_layout
        Builds the row of numbers that is stored for a frame.
    pairs
        For each CV or restrained quantity, by name: the pairs of atoms whose periodic images an
        `ImageCheck` watches.
    tied
        The groups of atoms that must stay together in one periodic image.
    molecules
        The number of molecules if the system has a barostat, and otherwise 0.
    start, properties
        The starting point and the platform's properties, with one entry for each walker.
    periodic
        Whether the system uses periodic boundary conditions.
    model
        The method, the grid and the other settings of the bias.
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
