"""An export is read back as the same molecule, and a failed one leaves every file as it was."""

import sys

import ase.io
import MDAnalysis
import mdtraj
import numpy as np
import pytest
from support import well

import metashus as ms
from metashus.files.topology import topology_from_table
from metashus.files.trajectory.export import FORMATS
from metashus.files.trajectory.pdb_writer import write_pdb

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning:MDAnalysis", "ignore::DeprecationWarning"
)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return well(stride=10, output=folder).run(3000), folder


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no limit on a file's size.")
@pytest.mark.parametrize("suffix", FORMATS)
def test_a_full_disk_gives_a_clear_error_and_keeps_the_old_files(run, tmp_path, suffix):
    import resource

    path = run[0].export(tmp_path / f"all{suffix}")
    sizes = {size for file in tmp_path.iterdir() for size in (file.stat().st_size - 1, 100, 9000)}
    largest = max(sizes)
    run[0].export(path, stride=2)
    before, limits = contents(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    for size in (size for size in sizes if size <= largest):
        with pytest.raises(ms.MetashusError, match=r"Cannot write .*all\."):
            resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
            try:
                run[0].export(path)
            finally:
                resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert contents(tmp_path) == before


@pytest.mark.parametrize("suffix", FORMATS)
def test_any_path_gives_the_same_file(run, tmp_path, monkeypatch, suffix):
    plain = run[0].export(tmp_path / f"all{suffix}")
    (home := tmp_path / "josé 分子").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(home))
    assert run[0].export(home / f"é@1%s{suffix}").read_bytes() == plain.read_bytes()
    assert not list(tmp_path.rglob(".*"))


def test_an_export_into_the_folder_of_the_run_changes_none_of_its_files(run):
    run, folder = run
    before = contents(folder)
    for path in before:
        with pytest.raises(ms.MetashusError):
            run.export(path)
        run.export(path.with_suffix(".xtc"), stride=100)
    assert before.items() <= contents(folder).items()


def test_no_file_that_is_still_needed_becomes_a_topology_or_a_surface(run, tmp_path):
    for name in ("a.pdb", "a.topology.pdb", "a.surface.pdb"):
        (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    with pytest.warns(ms.MetashusWarning, match=r"is in .*a\.(topology|surface)2\.pdb"):
        run[0].export(tmp_path / "a.xtc", surface=True)
    assert before.items() <= contents(tmp_path).items()

    # The topology of b.xtc must stay, when b.dcd has other atoms.
    run[0].export(tmp_path / "b.xtc")
    topology = (tmp_path / "b.pdb").read_text().replace("PNT", "LIG")
    (tmp_path / "b.pdb").write_text(topology)
    with pytest.warns(ms.MetashusWarning, match=r"is in .*b\.topology\.pdb"):
        run[0].export(tmp_path / "b.dcd")
    assert (tmp_path / "b.pdb").read_text() == topology


def written(path, table, xyz):
    topology = topology_from_table(table)
    with open(path, "w") as file:
        write_pdb(file, topology, [mdtraj.Trajectory(xyz, topology)])
    return mdtraj.load(path), MDAnalysis.Universe(path), ase.io.read(path, ":")


def bonds_in(ours, theirs):
    found = {tuple(sorted((a.index, b.index))) for a, b in ours.topology.bonds}
    assert found == {tuple(sorted(bond)) for bond in theirs.bonds.indices.tolist()}
    return found


def test_names_numbers_elements_and_bonds_are_read_back(tmp_path):
    residues = [["POPC", 7, 0], ["POPE", 7, 0], ["POPE", 7, 0], ["POPE", 7, 1], ["CA", -3, 1]]
    atoms = [["C210", "C", 0], ["CA", "C", 1], ["P", "P", 2], ["P", "P", 3], ["CA", "Ca", 4]]
    bonds = [[0, 1], [0, 2], [0, 3], [0, 4]]
    table = {"chains": ["MEMB", "A"], "residues": residues, "atoms": atoms, "bonds": bonds}
    xyz = np.random.default_rng(0).normal(size=(2, 5, 3)) * [1, 1, 2000]
    ours, theirs, images = written(tmp_path / "a.pdb", table, xyz)
    names = [name for name, _, _ in residues]
    assert [r.name for r in ours.topology.residues] == list(theirs.residues.resnames) == names
    assert [r.resSeq for r in ours.topology.residues] == [7, 7, 7, 7, -3]
    assert ours.n_chains == len(theirs.segments) == 2
    assert (
        [a.name for a in ours.topology.atoms] == list(theirs.atoms.names) == [a[0] for a in atoms]
    )
    symbols = [symbol for _, symbol, _ in atoms]
    assert [a.element.symbol for a in ours.topology.atoms] == list(theirs.atoms.elements) == symbols
    assert [image.get_chemical_symbols() for image in images] == [symbols] * 2
    assert bonds_in(ours, theirs) == set(map(tuple, bonds))
    for read in (ours.xyz[1], theirs.trajectory[1].positions / 10, images[1].positions / 10):
        np.testing.assert_allclose(read, xyz[1], rtol=1e-5, atol=1e-4)

    table["residues"][0][0] = "CHOLé"
    with pytest.warns(ms.MetashusWarning, match="'CHOLé' is CHOL"):
        written(tmp_path / "a.pdb", table, xyz)


def many_atoms(count):
    residues = [["AR", k + 1, 0] for k in range(count - 4)]
    atoms = [["C1", "C", 0], ["C2", "C", 0], *(["AR", "Ar", k + 1] for k in range(count - 4))]
    atoms += [["C1", "C", count - 3], ["C2", "C", count - 3]]
    residues = [["LIG", 1, 0], *residues, ["END", 1, 0]]
    bonds = [[0, 1], [count - 2, count - 1]]
    return {"chains": ["A"], "residues": residues, "atoms": atoms, "bonds": bonds}


def test_the_last_serial_numbers_go_to_the_atoms_with_bonds(tmp_path, monkeypatch):
    limit, xyz = "metashus.files.trajectory.pdb_writer._MAX_SERIAL", np.zeros((2, 12, 3))
    monkeypatch.setattr(limit, 5)
    assert bonds_in(*written(tmp_path / "a.pdb", many_atoms(12), xyz)[:2]) == {(0, 1), (10, 11)}
    monkeypatch.setattr(limit, 3)
    with pytest.warns(ms.MetashusWarning, match="lacks those from END1-C2 on"):
        assert bonds_in(*written(tmp_path / "a.pdb", many_atoms(12), xyz)[:2]) == {(0, 1)}


@pytest.mark.long
def test_over_99_999_atoms_are_read_back(tmp_path):
    count = 100_050
    xyz = np.random.default_rng(0).uniform(0, 20, (2, count, 3))
    ours, theirs, images = written(tmp_path / "a.pdb", many_atoms(count), xyz)
    assert ours.n_residues == len(theirs.residues) == count - 2
    assert bonds_in(ours, theirs) == {(0, 1), (count - 2, count - 1)}
    for read in (ours.xyz[1], theirs.trajectory[1].positions / 10, images[1].positions / 10):
        np.testing.assert_allclose(read, xyz[1], atol=1e-4)


@pytest.mark.parametrize("element", ["C\nZ", "", "\t"])
def test_an_element_that_would_break_a_file_is_refused(element):
    with pytest.raises(ms.MetashusError, match="elements has"):
        ms.Particles([element, "O"])
