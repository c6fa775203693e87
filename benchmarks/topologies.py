"""The energy of a protein from GROMACS's own force fields, beside that of ``gmx mdrun -rerun``.

The protein is the villin headpiece that comes with OpenMM, with six of its waters. The program gmx
must be on PATH. There is no cut-off.
"""

import subprocess
import tempfile
import warnings
from pathlib import Path

import mdtraj
import numpy as np
from openmm import app, unit

import metashus as ms
from metashus.config.file import Config

#: Each force field, with its model of water.
FORCE_FIELDS = {
    "amber99sb-ildn": "tip3p",
    "amber14sb": "tip3p",
    "amber19sb": "tip3p",
    "charmm27": "tip3p",
    "oplsaa": "tip3p",
    "gromos43a1": "spc",
    "gromos54a7": "spc",
}
#: GROMACS needs a box and a cut-off. Every pair is within this cut-off, and no image is.
SETTINGS = Path(__file__).parents[1] / "tests/data/gromacs/toy.mdp"
CUTOFF, BOX = "5.9", 12
CONFIGURATION = """
steps = 1
temperature = 300
cv = { kind = "distance", atoms = [0, 1], bounds = [0, 1], bins = 2 }
method = { kind = "unbiased" }
integrator = { kind = "langevin", dt = 0.001 }

[molecule]
top = "topol.top"
coordinates = "moved.gro"
nonbonded = "NoCutoff"
constraints = "None"
minimize = false
platform = "Reference"
"""


def gmx(folder, line, text=None):
    options = {"cwd": folder, "input": text, "text": True, "check": True, "capture_output": True}
    subprocess.run(["gmx", *line.split()], **options)


def build(folder, force_field, water):
    """Write the topology, and coordinates in which each atom is moved at random by 0.004 nm."""
    whole = mdtraj.load(Path(app.__file__).parent / "data/test.pdb")
    protein = whole.topology.select("protein")
    waters = whole.topology.select("water")
    nearest = mdtraj.compute_neighbors(whole, 0.35, protein, waters[::3], periodic=False)[0][:6]
    kept = np.concatenate([protein, *(oxygen + np.arange(3) for oxygen in nearest)])
    whole.atom_slice(kept).save(folder / "villin.pdb")
    gmx(folder, f"pdb2gmx -f villin.pdb -ff {force_field} -water {water} -ignh")
    lines = (folder / "conf.gro").read_text().splitlines()
    rng = np.random.default_rng(1)
    for k, line in enumerate(lines[2:-1], start=2):
        position = np.array(line[20:44].split(), dtype=float) + rng.normal(0, 0.004, 3)
        lines[k] = line[:20] + "".join(f"{x:8.3f}" for x in position)
    (folder / "moved.gro").write_text("\n".join([*lines[:-1], f"{BOX} {BOX} {BOX}\n"]))


def their_energy(folder):
    (folder / "grompp.mdp").write_text(SETTINGS.read_text().replace("3.9", CUTOFF))
    gmx(folder, "grompp -c moved.gro -maxwarn 3")
    gmx(folder, "mdrun -nt 1 -rerun moved.gro")
    gmx(folder, "energy", "Potential\n")
    return float((folder / "energy.xvg").read_text().split()[-1])


def our_energy(folder):
    (folder / "run.toml").write_text(CONFIGURATION)
    sim = Config(folder / "run.toml").simulation()
    context = sim.contexts[0]
    # The simulation has applied the constraints of water to its start, and the rerun does not.
    context.setPositions(app.GromacsGroFile(str(folder / "moved.gro")).positions)
    return context.getState(getEnergy=True).getPotentialEnergy() / unit.kilojoule_per_mole


if __name__ == "__main__":
    warnings.simplefilter("ignore", ms.MetashusWarning)
    print("| Force field | GROMACS (kJ/mol) | Ours minus theirs |\n|---|---|---|")
    for name, water in FORCE_FIELDS.items():
        with tempfile.TemporaryDirectory() as temporary:
            folder = Path(temporary)
            build(folder, name, water)
            theirs = their_energy(folder)
            print(f"| {name} | {theirs:.3f} | {our_energy(folder) - theirs:.3f} |", flush=True)
