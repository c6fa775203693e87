"""``metashus init --structure``: the configuration that it writes, and the files it refuses."""

import shutil
import tomllib
from pathlib import Path

import openmm
import pytest
from openmm import app, unit
from support import DATA, ROOT

import metashus as ms
from metashus.config.file import Config

ALANINE = DATA / "peptides/ala2.pdb"


def alanine():
    pdb = app.PDBFile(str(ALANINE))
    return app.Modeller(pdb.topology, pdb.positions)


def save(model, name="molecule.pdb"):
    with open(name, "w") as file:
        app.PDBFile.writeFile(model.topology, model.positions, file)


def without(is_removed):
    model = alanine()
    model.delete([atom for atom in model.topology.atoms() if is_removed(atom)])
    return model


def solvated():
    model = alanine()
    model.addSolvent(app.ForceField("amber14-all.xml", "amber14/tip3p.xml"), boxSize=[1.9] * 3)
    return model


def ligand():
    model = without(lambda atom: atom.residue.name != "NME")
    next(model.topology.residues()).name = "LIG"
    return model


def written(command, arguments, path="metashus.toml"):
    status, text = command(f"init {path} {arguments}")
    assert status == 0, status
    return tomllib.loads(Path(path).read_text(encoding="utf-8")), text


@pytest.mark.long
def test_a_peptide_gets_implicit_water_and_a_path_from_the_configuration(command):
    Path("jobs").mkdir()
    shutil.copy(ALANINE, name := "α'{x}.pdb")
    config, text = written(command, f"--structure {name}", "jobs/a.toml")
    assert config["molecule"]["pdb"] == f"../{name}" and config["walkers"] == 16
    assert config["molecule"]["engine"] == "built-in"
    assert "implicit water" in text and "phi2, psi2" in text


def test_a_given_force_field_is_used_as_it_is_and_an_empty_box_is_not(command):
    model = alanine()
    model.topology.setUnitCellDimensions([3, 3, 3] * unit.nanometer)
    save(model)
    config, text = written(command, "--structure molecule.pdb --forcefield amber99sb.xml")
    assert config["molecule"]["nonbonded"] == "NoCutoff" and "in vacuum" in text
    assert config["molecule"]["engine"] == "built-in"


@pytest.mark.long
def test_explicit_water_runs_on_openmm(command):
    save(solvated())
    config, text = written(command, "--structure molecule.pdb")
    assert config["molecule"]["engine"] == "openmm" and "The engine is OpenMM" in text
    assert command("run metashus.toml -o run --steps 2000")[0] == 0
    assert ms.load("run").positions.shape[1:] == (22, 3)


@pytest.mark.long
@pytest.mark.parametrize(
    "arguments",
    [
        "--structure erlotinib.prmtop",
        "--structure erlotinib.inpcrd",
        "--structure erlotinib.inpcrd --structure erlotinib.prmtop",
        "--structure erlotinib.inpcrd --forcefield erlotinib.prmtop",
    ],
)
def test_amber_files_are_found_from_either_one(command, arguments):
    for suffix in ("prmtop", "inpcrd"):
        shutil.copy(DATA / f"inputs/erlotinib.{suffix}", ".")
    molecule = written(command, arguments)[0]["molecule"]
    assert (molecule["prmtop"], molecule["coordinates"]) == ("erlotinib.prmtop", "erlotinib.inpcrd")


@pytest.mark.parametrize(
    ("make", "arguments", "message"),
    [
        (lambda: without(lambda atom: atom.element.symbol == "H"), "", "ACE 1 lacks hydrogens"),
        (lambda: without(lambda atom: atom.name == "HA"), "", "ALA 2 lacks hydrogens"),
        (lambda: without(lambda atom: atom.residue.name == "NME"), "", "no cap"),
        (ligand, "", "does not know the residue LIG 1"),
        (lambda: without(lambda atom: atom.residue.name == "ALA"), "", "It is rigid"),
        (solvated, "--forcefield amber99sb.xml", "no model for it"),
        (alanine, "--structure drug.sdf", "antechamber"),
        (alanine, "--structure other.pdb", "Give one molecule"),
        (alanine, "--forcefield amber99sb-ildn", "such as amber14-all.xml, amber99sbildn.xml"),
        (alanine, "--forcefield amber99sb.xml tip3p.xml --overwrite", "once for each file"),
    ],
)
def test_a_fault_gets_its_cause_and_no_file(command, make, arguments, message):
    save(make())
    assert message in command(f"init --structure molecule.pdb {arguments}")[0]
    assert [path.name for path in Path().iterdir()] == ["molecule.pdb"]


def test_the_advice_on_hydrogens_works(command):
    model = without(lambda atom: atom.element.symbol == "H")
    # OpenMM's minimiser crashes on OpenCL if its device is the processor.
    model.addHydrogens(platform=openmm.Platform.getPlatformByName("Reference"))
    save(model)
    assert (
        "phi2, psi2" in written(command, "--structure molecule.pdb --forcefield amber99sb.xml")[1]
    )


@pytest.mark.long
@pytest.mark.statistical
def test_a_structure_alone_gives_the_reference_populations(command):
    written(command, f"--structure {ALANINE} --forcefield amber99sb.xml")
    Path("seeded.toml").write_text("seed = 1\n" + Path("metashus.toml").read_text())
    status, text = command("run seeded.toml -o run")
    run = ms.load("run")
    assert status == 0 and "S2" in text and Path("run/report.html").exists()
    assert run.verdict().converged and run.times[-1] < 50_000
    rare = run.states(borders={"phi2": [-0.07, 2.23]})[1].population
    assert abs(rare.value - 0.0252) < 4 * rare.error < 0.02


@pytest.mark.long
def test_the_examples_comparison_takes_its_reference_from_a_stored_run(command):
    name = "ala-pro"  # The manual's commands run the other example.
    shutil.copytree(ROOT / "examples/peptides", ".", dirs_exist_ok=True)
    assert command(f"run {name}-reference.toml -o {name}-reference --steps 20000")[0] == 0
    arguments = Config(Path(f"{name}.toml")).comparison() | {"replicas": 2, "time": 20}
    result = ms.compare(**arguments)
    assert result["Auto"].reference == "the given reference" and len(arguments["sims"]) == 13
