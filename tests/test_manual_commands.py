"""The manual's commands that need input files run too, on short runs.

Their blocks have the language "text", so that test_manual.py leaves them out.
"""

import os
import re
import shutil
import subprocess
import sys

import pytest
from support import DATA, ROOT, snippets

import metashus as ms
from metashus.base.text import read_text

pytestmark = pytest.mark.long


def block(page, start):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return next(code for _, code in snippets(text) if code.startswith(start))


def shell(script, folder):
    """Run a script, in which `metashus` is this package and `sbatch` only records its call."""
    functions = f'metashus() {{ "{sys.executable}" -m metashus "$@"; }}; sbatch() {{ >"$1"; }}\n'
    environment = os.environ | {"PYTHONPATH": os.path.dirname(os.path.dirname(ms.__file__))}
    return subprocess.run(
        ["bash", "-c", functions + script], cwd=folder, env=environment
    ).returncode


def replace_in(path, pattern, new):
    text, count = re.subn(pattern, new, path.read_text(encoding="utf-8"), flags=re.MULTILINE)
    assert count
    path.write_text(text, encoding="utf-8")


def test_a_structure_leads_to_its_states_and_an_ensemble(tmp_path):
    shutil.copy(DATA / "peptides/ala2.pdb", tmp_path / "molecule.pdb")
    first, rest = block("states.md", "metashus init").split("\n", 1)
    assert shell(first, tmp_path) == 0
    replace_in(tmp_path / "metashus.toml", '"100 ns"', '"0.3 ns"')
    assert shell(f"set -e\n{rest}", tmp_path) == 0
    assert "MODEL" in (tmp_path / "states.pdb").read_text()
    assert len((tmp_path / "ensemble.xtc.csv").read_text().splitlines()) == 1001


def test_the_peptides_comparison_ends_in_a_report(tmp_path):
    shutil.copytree(ROOT / "examples/peptides", tmp_path, dirs_exist_ok=True)
    replace_in(tmp_path / "ala2-reference.toml", '"10 ns"', '"0.2 ns"')
    replace_in(tmp_path / "ala2.toml", '"1 ns"', '"20 ps"')
    replace_in(tmp_path / "ala2.toml", "replicas = 128", "replicas = 2")
    assert shell("set -e\n" + block("small_molecules.md", "metashus run"), tmp_path) == 0
    assert len(ms.load_comparison(tmp_path / "ala2-compared").outcomes) == 13


def test_a_rate_comes_from_colvar_files_or_from_times(tmp_path, capfd):
    for number, source in enumerate(sorted((DATA / "plumed-exits").glob("COLVAR.*"))):
        (tmp_path / f"run{number}").mkdir()
        (tmp_path / f"run{number}/COLVAR").write_text(read_text(source).replace("p.x", "d"))
    (tmp_path / "times.dat").write_text("3.1e5\n0.4e5\n9e5\n")
    assert shell("set -e\n" + block("rates.md", "metashus rate run"), tmp_path) == 0
    assert capfd.readouterr().out.count("Do not trust this rate") == 3  # They are too few.


def test_the_job_script_submits_itself_until_the_run_is_finished(tmp_path):
    config, script = tmp_path / "alanine.toml", block("jobs.md", "#!/bin/bash")
    config.write_text(block("jobs.md", "steps ="), encoding="utf-8")
    replace_in(config, "^until_converged.*", "")
    replace_in(config, "3 h 55 min", "20 s")
    assert shell(script, tmp_path) == 75 and (tmp_path / "job.sh").exists()
    (tmp_path / "job.sh").unlink()
    replace_in(config, '"100 ns"', str(steps := ms.load(tmp_path / "run").steps + 1000))
    replace_in(config, "20 s", "1 h")
    assert shell(script, tmp_path) == 0 and not (tmp_path / "job.sh").exists()
    assert ms.load(tmp_path / "run").steps == steps


def test_the_input_on_the_page_of_the_action_is_that_of_the_tested_example():
    assert block("plumed.md", "LOAD") in (ROOT / "examples/gromacs/alanine.dat").read_text()
