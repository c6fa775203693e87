"""A gold atom hops across Al(100) in ASE's own Langevin dynamics. Run it again after a kill."""

import os
import sys

from ase import units
from ase.build import add_adsorbate, fcc100
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.io import read
from ase.md import Langevin

import metashus as ms

steps = int(float(sys.argv[1])) if sys.argv[1:] else 60_000

if os.path.exists("ase_dynamics.traj"):
    slab = read("ase_dynamics.traj")
else:
    slab = fcc100("Al", size=(2, 2, 3), vacuum=4.0)
    add_adsorbate(slab, "Au", 1.7, "hollow")
    slab.set_constraint(FixAtoms(mask=slab.get_tags() > 1))
slab.calc = EMT()
dynamics = Langevin(
    slab,
    10 * units.fs,
    temperature_K=300,
    friction=0.005 / units.fs,
    fixcm=False,
    trajectory="ase_dynamics.traj",
    append_trajectory=True,
    loginterval=100,
)

spacing = slab.cell[0, 0] / 2 / 10  # From one hollow to the next, in nm.
bias = ms.ase.attach(
    dynamics,
    ms.CV(ms.cv.position("Au", "x"), (0, spacing), sigma="0.15 A", periodic=True, name="x"),
    ms.WellTempered(bias_factor=15, height="25 meV", pace=10),
    monitor={"neighbours": ms.cv.coordination("Au", "Al", r0="3.2 A")},
    output="ase_dynamics",
    resume=True,
)
dynamics.run(steps - dynamics.nsteps)

run = bias.result()
surface = run.free_energy().in_units("eV")
print(run.verdict())
print(f"The barrier is {surface.values.max():.2f} eV.")
surface.save("ase_dynamics.png")
run.report("ase_dynamics.html")
