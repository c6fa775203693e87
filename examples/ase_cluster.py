"""An ASE calculator: four copper atoms turn their tetrahedron inside out."""

import sys

from ase import Atoms
from ase.calculators.emt import EMT
from ase.optimize import BFGS

import metashus as ms

steps = float(sys.argv[1]) if sys.argv[1:] else 2e4

# A triangle, and a fourth atom that can fold over one of its edges.
atoms = Atoms("Cu4", [[0, -1.2, 0], [0, 1.2, 0], [2, 0, 0], [0.7, 0, 1.9]], calculator=EMT())
BFGS(atoms, logfile=None).run(fmax=0.01)

sim = ms.Simulation(
    ms.potentials.ASE(atoms),  # From here on, the units are kJ/mol, nm and ps.
    ms.CV(ms.cv.dihedral(2, 0, 1, 3), ("-pi", "pi"), sigma=0.2, periodic=True, name="fold"),
    ms.WellTempered(bias_factor=10, height=2.5, pace=20),
    ms.integrators.Langevin(dt=0.008, friction=5),
    temperature=500,
    seed=1,
)
run = sim.run(steps)
print(run.verdict())
run.free_energy().save("ase_cluster.png")
