"""`cv.torsions` finds the bonds that a chemist would call rotatable."""

from pathlib import Path

import mdtraj
import pytest
from molecular_graphs import molecule

import metashus as ms
from metashus.config.parts import Builder

PEPTIDES = Path(__file__).parents[1] / "data" / "peptides"
PHENYL = "C.9 CH CH CH CH CH.9"


def names(topology):
    return [cv.name for cv in ms.cv.torsions(topology)]


def test_a_peptide_has_its_backbone_and_side_chain_torsions():
    topology = mdtraj.load_topology(PEPTIDES / "val-phe.pdb")
    expected = ["phi2", "psi2", "chi1_2", "phi3", "psi3", "chi1_3", "chi2_3"]
    assert names(topology) == expected
    assert ms.cv.torsions(topology)[2].definition == ms.cv.dihedral(6, 8, 12, 14)
    assert len(names(mdtraj.load_topology(PEPTIDES / "enkephalin.pdb"))) == 17


def test_proline_has_an_omega_and_a_ring_that_is_not_covered():
    with pytest.warns(ms.MetashusWarning, match=r"PRO 3 \(N, CA, CB, CG, CD\)"):
        found = names(mdtraj.load_topology(PEPTIDES / "ala-pro.pdb"))
    assert found == ["phi2", "psi2", "omega3", "psi3"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("CH3 CH2 CH2 CH2 CH3", ["C2_C3", "C3_C4"]),
        ("OH CH2 CH2 C (F) (F) F", ["C2_C3"]),
        ("CH3 CH2 CH2 C (CH3) (CH3) CH3", ["C2_C3"]),
        ("CH2 CH CH CH2", ["C2_C3"]),
        ("CH3 CH2 CH2 C C CH2 CH3", ["C2_C3"]),
        ("CH3 CH2 C (O) OH", ["C2_C3", "C3_O5"]),
        ("CH3 CH2 C (O) N (CH3) CH3", ["C2_C3"]),
        ("CH3 C (O) N (CH2 CH3) CH2 CH3", ["C2_N4", "N4_C5", "N4_C7"]),
        (f"CH ({PHENYL}) CH {PHENYL}", ["C1_C2", "C8_C9"]),
        (f"CH3 N.1 CH CH C (CH CH.1) CH CH {PHENYL}", ["C5_C8", "C9_C10"]),
        ("CH3 N.1 CH CH C (CH CH.1) C.2 CH CH N (CH3) CH CH.2", ["C5_C8"]),
        (f"O N (O) {PHENYL}", ["N2_C4"]),
    ],
)
def test_single_bonds_that_give_another_conformer_are_rotatable(text, expected):
    assert names(molecule(text)) == expected


def test_solvent_is_ignored_and_two_solutes_get_different_names():
    topology = molecule("CH3 CH2 CH2 CH3", molecule("CH3 CH2 CH2 CH3"))
    for _ in range(30):
        molecule("CH3 CH2 CH2 OH", topology, "POL")
    assert names(topology) == ["C2_C3_4_7", "C2_C3_18_21"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"CH3 {PHENYL}", "It is rigid"),
        ("CH3 CH CH CH3", "It is rigid"),
        ("CH2.1 CH2 CH2 CH2 CH2 CH2.1", "can only pucker, in the ring of MOL 1"),
        ("C C C C C", "lack hydrogens"),
        ("C", "has no bonds"),
    ],
)
def test_a_molecule_without_torsions_is_told_why(text, message):
    with pytest.raises(ms.MetashusError, match=message):
        ms.cv.torsions(molecule(text))


def test_one_table_gives_all_torsions():
    builder, pentane = Builder(Path()), molecule("CH3 CH2 CH2 CH2 CH3")
    found = builder.cvs([{"kind": "torsions", "sigma": 0.2}], pentane)
    assert found == ms.cv.torsions(pentane, sigma=0.2)
    with pytest.raises(ms.MetashusError, match="unknown key 'bounds'"):
        builder.cvs({"kind": "torsions", "bounds": [0, 1]}, pentane)
    with pytest.raises(ms.MetashusError, match=r"needs a \[molecule\]"):
        builder.cvs({"kind": "torsions"})
