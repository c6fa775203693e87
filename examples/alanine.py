"""Alanine dipeptide in implicit water, with 16 walkers in the built-in engine."""

import sys
from pathlib import Path

from openmm import app, unit

import metashus as ms

length = sys.argv[1] if sys.argv[1:] else "2 ns"

pdb = app.PDBFile(str(Path(__file__).parent / "peptides/ala2.pdb"))
system = app.ForceField("amber14-all.xml", "implicit/obc2.xml").createSystem(
    pdb.topology, constraints=app.HBonds, hydrogenMass=3 * unit.dalton
)
sim = ms.Simulation(
    ms.potentials.Molecule(pdb.topology, system, pdb.positions),
    ms.cv.torsions(pdb.topology),  # They are phi2 and psi2.
    ms.Auto(barrier=50),
    ms.integrators.Langevin(dt="4 fs", friction=1),
    temperature=300,
    walkers=16,
    seed=1,
)
run = sim.run(length)
print(run.states())
print(run.verdict())
run.free_energy().save("alanine.png")
