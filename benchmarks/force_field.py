"""How far the built-in force field is from OpenMM's Reference platform, on frames at 600 K."""

import itertools

import numpy as np
import openmm
from openmm import app
from peptides import PEPTIDES

import metashus as ms
from metashus.potentials.potential import Landscape

FORCE_FIELDS = (
    ["amber99sb.xml"],
    ["amber99sb.xml", "amber99_obc.xml"],
    ["amber14-all.xml"],
    ["amber14-all.xml", "implicit/obc2.xml"],
)
DRUG, FRAMES = PEPTIDES.parent / "inputs/erlotinib", 16


def differences(topology, system, positions):
    """Return the largest difference of the forces relative to their norm, and of the energy."""
    field = Landscape(ms.potentials.Molecule(topology, system, positions)).energy
    integrator = openmm.LangevinMiddleIntegrator(600, 50, 0.001)
    integrator.setRandomNumberSeed(1)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(positions)
    found = []
    for _ in range(FRAMES):
        integrator.step(20)
        state = context.getState(getPositions=True, getEnergy=True, getForces=True)
        forces = state.getForces(asNumpy=True)._value.ravel()
        point = state.getPositions(asNumpy=True)._value.reshape(1, -1)
        (energy,), (gradient,) = field.evaluate(point, gradient=True)
        relative = np.linalg.norm(gradient + forces) / np.linalg.norm(forces)
        found.append([relative, abs(energy - state.getPotentialEnergy()._value)])
    return np.max(found, axis=0)


def single_molecules():
    for path, files in itertools.product(sorted(PEPTIDES.glob("*.pdb")), FORCE_FIELDS):
        pdb = app.PDBFile(str(path))
        yield pdb.topology, app.ForceField(*files).createSystem(pdb.topology), pdb.positions
    prmtop = app.AmberPrmtopFile(f"{DRUG}.prmtop")
    positions = app.AmberInpcrdFile(f"{DRUG}.inpcrd").positions
    for solvent in (None, app.OBC2):
        yield prmtop.topology, prmtop.createSystem(implicitSolvent=solvent), positions


def distant_pair(distance=1000):
    pdb = app.PDBFile(str(PEPTIDES / "ala2.pdb"))
    model, shift = app.Modeller(pdb.topology, pdb.positions), openmm.Vec3(distance, 0, 0)
    model.add(pdb.topology, [x + shift * openmm.unit.nanometer for x in pdb.positions])
    system = app.ForceField("amber99sb.xml").createSystem(model.topology)
    return model.topology, system, model.positions


if __name__ == "__main__":
    print("| System | Forces, relative to their norm | Energy (kJ/mol) |\n|---|---|---|")
    cases = {"One molecule": single_molecules(), "Two, 1,000 nm apart": [distant_pair()]}
    for name, systems in cases.items():
        forces, energy = np.max([differences(*parts) for parts in systems], axis=0)
        print(f"| {name} | {forces:.1e} | {energy:.1e} |", flush=True)
