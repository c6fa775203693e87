"""``metashus init`` on a drug and in explicit water, each beside a run on two chosen CVs.

    python benchmarks/other_molecules.py FOLDER [lidocaine] [water]

The second run of each pair is well-tempered metadynamics on a joint grid. The states of both are
cut at the borders that the first found. The runs are kept in FOLDER, so a call that was stopped
goes on where it was.
"""

import math
import random
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from openmm import Vec3, app

import metashus as ms
from metashus.config.from_structure import configuration

DATA = Path(__file__).parents[1] / "tests/data"
ANGLE = '[[cv]]\nname = "{}"\n{}\nbounds = ["-pi", "pi"]\nsigma = 0.35\nperiodic = true\n\n'
METHOD = '[method]\nkind = "well-tempered"\nbias_factor = 10\nheight = 1.2\npace = 100\n\n'


def lidocaine(folder):
    """Write the input files. Return the structure, the chosen CVs, and options for the runs."""
    for suffix in ("prmtop", "inpcrd"):
        shutil.copy(DATA / f"inputs/lidocaine.{suffix}", folder)
    atoms = {"N1_C5": [1, 2, 5, 6], "C5_C6": [2, 5, 6, 7]}
    chosen = {name: f'kind = "dihedral"\natoms = {each}' for name, each in atoms.items()}
    return folder / "lidocaine.prmtop", chosen, []


def water(folder):
    """The same for alanine dipeptide in a box of 2 nm. Its runs are short, for a processor."""
    if not (path := folder / "water.pdb").exists():
        random.seed(1)
        pdb = app.PDBFile(str(DATA / "peptides/ala2.pdb"))
        box = app.Modeller(pdb.topology, pdb.positions)
        force_field = app.ForceField("amber14-all.xml", "amber14/tip3p.xml")
        box.addSolvent(force_field, boxSize=Vec3(2, 2, 2))
        app.PDBFile.writeFile(box.topology, box.positions, str(path))
    chosen = {f"{kind}2": f'kind = "{kind}"\nresidue = 1' for kind in ("phi", "psi")}
    return path, chosen, ["--steps", "1.5 ns"]


def run(folder, name, text, options):
    (folder / f"{name}.toml").write_text(text, encoding="utf-8")
    words = ["run", f"{name}.toml", "-o", name, "--resume", *options]
    subprocess.run([sys.executable, "-m", "metashus", *words], cwd=folder, check=True)
    return ms.load(folder / name)


def populations(found, borders):
    """Return each state by its well along each CV."""

    def wells(state):
        places = [(state.position[name], cuts) for name, cuts in borders.items()]
        return tuple(np.searchsorted(cuts, value, "right") % len(cuts) for value, cuts in places)

    return {wells(state): state for state in found.states(borders=borders)}


def main(folder, case):
    folder.mkdir(parents=True, exist_ok=True)
    structure, cvs, options = case(folder)
    text = "seed = 1\n" + configuration([structure], [], folder)[0]
    tables = "".join(ANGLE.format(*cv) for cv in cvs.items()) + METHOD
    joint = text[: text.index("[[cv]]")] + tables + text[text.index("[integrator]") :]
    runs = [run(folder, "all", text, options), run(folder, "chosen", joint, options)]
    borders = runs[0].states(along=list(cvs)).borders
    first, second = (populations(each, borders) for each in runs)
    for each in runs:
        print(f"\n{each.times[-1] / 1000:.3g} ns, converged: {each.verdict().converged}")
    print("\n| State | All torsions, % | Chosen CVs, % | Apart, in errors |\n|---|---|---|---|")
    for key, state in first.items():
        one, other = (
            state.population,
            second[key].population if key in second else ms.Estimate(0, 0),
        )
        if max(one.value, other.value) > 0.01:
            apart = abs(one.value - other.value) / math.hypot(one.error, other.error)
            print(f"| {state.description} | {100 * one} | {100 * other} | {apart:.1f} |")


if __name__ == "__main__":
    for name in sys.argv[2:] or ("lidocaine", "water"):
        main(Path(sys.argv[1]) / name, {"lidocaine": lidocaine, "water": water}[name])
