"""Every snippet of the README and of docs/ runs, and so does every example."""

import gzip
import re
import runpy
import shlex
import sys

import openmm
import pytest
from matplotlib import pyplot
from support import DATA, ROOT, snippets

from metashus.cli.main import cli
from metashus.config.file import Config

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
STEPS = {
    "ase_cluster": "500",
    "ase_dynamics": "200",
    "ase_surface": "100",
    "binding": "2000",
    "learned_cv": "15000",
}
#: Commands that other tests run, since they take long or need another program.
TESTED_ELSEWHERE = ("compare", "demo", "verify", "paper", "plugin")
#: The snippets of these pages run in tests/plugin.
NEED_AN_ENGINE = ("gromacs.md", "lammps.md")


def run_command(line):
    words = shlex.split(line, comments=True)
    if words[:1] == ["metashus"] and words[1] in TESTED_ELSEWHERE:
        cli.commands[words[1]].make_context(words[1], words[2:])
    elif words[:1] == ["metashus"]:
        cli.main(words[1:], standalone_mode=False)


@pytest.mark.long_except("README.md", "CONTRIBUTING.md")
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_a_pages_snippets_run_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for packed in (DATA / "plumed-runs/rct").glob("*.gz"):
        (tmp_path / packed.stem).write_bytes(gzip.decompress(packed.read_bytes()))
    monkeypatch.setitem(sys.modules, "dask_jobqueue", __import__("fake_jobqueue"))
    text, scope = page.read_text(encoding="utf-8"), {"__name__": "snippet"}
    text = re.sub(r'run\("(\d) ns"\)', r'run("\g<1>0 ps")', text)  # The tutorial, in short.
    for number, (language, code) in enumerate(
        () if page.name in NEED_AN_ENGINE else snippets(text)
    ):
        assert language in ("python", "toml", "sh", "text")
        file = tmp_path / f"snippet{number}.{language}"
        file.write_text(code, encoding="utf-8")
        if language == "python":
            exec(compile(code, str(file), "exec"), scope)
        elif language == "toml":
            assert Config(file).simulation().run(100).steps == 100
        for line in code.splitlines() if language == "sh" else ():
            run_command(line)
    pyplot.close("all")
    for link in re.findall(r"\]\((?!https:)([^)#]+)", text):
        assert (page.parent / link).exists(), link


@pytest.mark.long_except("rate.py")
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_an_example_ends_in_a_picture(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if example.stem == "learned_cv" and not hasattr(openmm, "PythonForce"):
        pytest.skip("OpenMM is too old.")
    monkeypatch.setattr(sys, "argv", [str(example), STEPS.get(example.stem, "100000")])
    runpy.run_path(str(example), run_name="__main__")
    pyplot.close("all")
    assert (tmp_path / f"{example.stem}.png").stat().st_size > 5000
