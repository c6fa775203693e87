"""Writes answers.json: GROMACS's energy and forces at moved.gro. It needs gmx on the path."""

import json
import subprocess
import tempfile
from pathlib import Path

from MDAnalysis.coordinates.TRR import TRRReader

HERE = Path(__file__).resolve().parent
CASES = [
    ("", "None"),
    ("NREXCL_1", "None"),
    ("NBFIX", "None"),
    ("NEGATIVE_SIGMA", "None"),
    ("RULE_1", "None"),
    ("RULE_1 NBFIX", "None"),
    ("RULE_3", "None"),
    ("RULE_3 NBFIX NEGATIVE_SIGMA", "None"),
    ("OTHER_FUNCTIONS", "None"),
    ("POSRES POSRES_Y=200", "None"),
    ("BETWEEN", "None"),
    ("FLEXIBLE", "None"),
    ("FLEXIBLE", "HBonds"),
    ("FLEXIBLE", "AllBonds"),
]
CONSTRAINTS = {"None": "none", "HBonds": "h-bonds", "AllBonds": "all-bonds"}


def answer(defines, constraints, folder):
    def gmx(*arguments, text=None):
        return subprocess.run(
            ["gmx", *arguments], cwd=folder, input=text, text=True, check=True, capture_output=True
        )

    flags = " ".join(f"-D{name}" for name in defines.split())
    settings = f"define = {flags}\nconstraints = {CONSTRAINTS[constraints]}\n"
    (folder / "grompp.mdp").write_text((HERE / "toy.mdp").read_text() + settings)
    start = HERE / "toy.gro"
    gmx("grompp", "-p", HERE / "toy.top", "-c", start, "-r", start, "-maxwarn", "2")
    gmx("mdrun", "-nt", "1", "-rerun", HERE / "moved.gro", "-rerunvsite")
    gmx("energy", text="Potential\n")
    energy = float((folder / "energy.xvg").read_text().split()[-1])
    forces = 10 * TRRReader(str(folder / "traj.trr")).ts.forces  # MDAnalysis gives them per Å.
    return {"energy": energy, "forces": [round(float(f), 2) for f in forces.flat]}


if __name__ == "__main__":
    lines = []
    for defines, constraints in CASES:
        with tempfile.TemporaryDirectory() as folder:
            found = answer(defines, constraints, Path(folder))
        lines.append(json.dumps({"defines": defines, "constraints": constraints} | found))
    (HERE / "answers.json").write_text("[\n" + ",\n".join(lines) + "\n]\n")
