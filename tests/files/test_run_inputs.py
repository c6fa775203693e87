"""The input files of PLUMED and Colvars: what they state, and when they are believed."""

import gzip
import shutil

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA

import metashus as ms
from metashus.base.text import read_text
from metashus.cli.main import cli
from metashus.importers.colvars_input import read_colvars_input
from metashus.importers.kinds import Kind, matching
from metashus.importers.plumed_input import read_plumed_input

OPES = DATA / "plumed-runs/opes"
METAD = DATA / "plumed-runs/rct"
MAIN = """\
# METAD ARG=old
RESTART
UNITS LENGTH=A TIME=fs ENERGY=kcal/mol
MOLINFO STRUCTURE=protein.pdb
INCLUDE FILE=cvs.dat
METAD ...
  ARG=phi,c.x   # BIASFACTOR=3

  SIGMA={0.35 0.1} BIASFACTOR=10 LABEL=metad CALC_RCT
  TEMP=310
... METAD
wall: ...
  upper_walls ARG=c.x AT=@replicas:{1,2}
...
PRINT ARG=phi,(c\\.[xy]{1,2}),*.bias FILE=out/COLVAR
ENDPLUMED
steer: MOVINGRESTRAINT ARG=phi
"""
COLVARS = """\
units real
Colvar
{
  name phi   # width 1
  width 5
  dihedral { group1 { atomNumbers 1 }
     wrapAround 180 }
}
colvar {
  name z
  distanceZ {
    period 30
  }
}
colvar {
  name d
  distance { }
}
metadynamics {
  colvars phi d
  hillWidth 2
}
harmonic {
  name pull
  colvars d
  targetCenters 4
}
ABF { colvars z }
"""


def test_plumeds_syntax_is_read_as_plumed_reads_it(tmp_path):
    (tmp_path / "cvs.dat").write_text("phi: TORSION ATOMS=@phi-2\nc: X SWITCH={RATIONAL TEMP=1}\n")
    (tmp_path / "plumed.dat").write_text(MAIN, encoding="utf-16", newline="\r\n")
    stated = read_plumed_input(tmp_path / "plumed.dat")
    assert [(bias.label, bias.kind, bias.cvs) for bias in stated.biases] == [
        ("metad", Kind.HILLS, ("phi", "c.x")),
        ("wall", Kind.WALL, ("c.x",)),
    ]
    assert stated.biases[0].numbers("SIGMA") == [0.35, 0.1] and stated.actions["c"] == "X"
    assert (stated.temperatures, stated.energy, stated.time_unit) == ({310}, 4.184, "fs")
    names = ["phi", "psi", "c.x", "c.z", "wall.bias"]
    assert matching(stated.printed["out/COLVAR"], names) == ["phi", "c.x", "wall.bias"]


def test_colvars_syntax_gives_kinds_widths_and_periods(tmp_path):
    (tmp_path / "colvars.in").write_text(COLVARS)
    stated = read_colvars_input(tmp_path / "colvars.in")
    assert [(bias.label, bias.kind) for bias in stated.biases] == [
        ("metadynamics1", Kind.HILLS),
        ("pull", Kind.MOVING),
        ("abf1", Kind.FORCE),
    ]
    assert stated.biases[0].numbers("SIGMA") == [5, 1] and stated.energy == 4.184
    assert stated.domains == {"phi": (0, 360), "z": (-15, 15)}


@settings(max_examples=100, deadline=None)
@given(st.lists(st.sampled_from([*MAIN.split(), *COLVARS.split(), *"\n\n\n{}(=:"]), max_size=30))
def test_any_text_is_read_or_refused_with_our_own_error(tmp_path_factory, words):
    path = tmp_path_factory.getbasetemp() / "cvs.dat"
    path.write_text(" ".join(words))
    for read in (read_plumed_input, read_colvars_input):
        try:
            assert read(path).paths[0] == path
        except ms.MetashusError as error:
            assert str(path.parent) in str(error)


def beside(tmp_path, folder, *changes):
    """Copy a run with its input, in which some text is replaced. Return the COLVAR file."""
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    text = (folder / "plumed.dat").read_text()
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    (tmp_path / "plumed.dat").write_text(text)
    return tmp_path / "COLVAR.gz"


@pytest.mark.parametrize(
    ("units", "kT", "unit"),
    [
        ("", 2.494339, "kJ/mol"),
        ("UNITS ENERGY=kcal/mol", 0.596161, "kcal/mol"),
        ("UNITS ENERGY=96.485", 0.025852, "eV"),
        ("UNITS ENERGY=Ha", 0.000950043, ""),
    ],
)
def test_the_temperature_and_the_unit_come_from_the_input(units, kT, unit, tmp_path):
    colvar = beside(tmp_path, OPES, ("UNITS NATURAL", units), ("TEMP=1", "TEMP=300"))
    for options in ({}, {"temperature": 300}):
        surface = ms.load_plumed(colvar=colvar, **options).free_energy()
        assert (surface.kT, surface.energy_unit) == (pytest.approx(kT, rel=1e-4), unit)


def test_a_temperature_that_the_input_contradicts_is_refused_unless_the_data_confirm_it(tmp_path):
    colvar = beside(tmp_path, OPES, ("TEMP=1", "TEMP=2"))
    with pytest.raises(ms.MetashusError, match=r"states kT = 2. .* give --input none"):
        cli.main(["analyze", str(colvar), "--kt", "1"], standalone_mode=False)
    assert ms.load_plumed(colvar=colvar, kT=1, input_file=False).free_energy().kT == 1
    run = ms.load_plumed(tmp_path / "KERNELS.gz", colvar, kT=1)
    assert "confirms the temperature" in run.assumptions[-1] and "states 2" in run.assumptions[-1]
    with pytest.raises(ms.MetashusError, match="KERNELS shows kT = 1 "):
        ms.load_plumed(tmp_path / "KERNELS.gz", colvar)


def test_reduced_units_that_the_input_does_not_state_are_not_taken_for_kelvin(tmp_path):
    colvar = beside(tmp_path, OPES, ("UNITS NATURAL", ""))
    with pytest.raises(ms.MetashusError, match="Give temperature="):
        ms.load_plumed(colvar=colvar)
    assert ms.load_plumed(colvar=colvar, kT=1).free_energy().kT == 1


@pytest.mark.parametrize(
    "change",
    [
        ("ARG=p.x PACE", "ARG=p.y PACE"),
        ("SIGMA=0.1", "SIGMA=0.2"),
        ("BIASFACTOR=8", "BIASFACTOR=9"),
        ("metad: METAD", "metad: OPES_METAD"),
        ("metad: ", "other: "),
        ("p.x,p.y,metad", "p.x,metad"),
        ("FILE=COLVAR", "FILE=plumed.dat"),
        ("FMT=%12.7f", "..."),
    ],
    ids=lambda change: change[1],
)
def test_the_input_of_another_run_is_not_believed(change, tmp_path):
    steered = ("BIASVALUE ARG=u", "MOVINGRESTRAINT ARG=p.x")
    files = tmp_path / "HILLS.gz", beside(tmp_path, METAD, change, steered)
    with pytest.raises(ms.MetashusError, match=r"Give temperature=.*plumed.dat is not used"):
        ms.load_plumed(*files)
    assert "plumed.dat is not used" in " ".join(ms.load_plumed(*files, kT=1).assumptions)


def test_an_input_that_is_given_must_fit():
    with pytest.raises(ms.MetashusError, match="is not the input of this run"):
        cli.main(
            ["analyze", str(OPES / "plumed.dat"), str(METAD / "HILLS.gz")], standalone_mode=False
        )


def test_of_two_inputs_that_fit_and_differ_the_user_chooses(tmp_path):
    colvar = beside(tmp_path, OPES, ("TEMP=1", "TEMP=2"))
    right = shutil.copy(OPES / "plumed.dat", tmp_path / "plumed-old.dat")
    with pytest.raises(ms.MetashusError, match="Name the right one with input_file="):
        ms.load_plumed(colvar=colvar)
    assert ms.load_plumed(colvar=colvar, input_file=right).free_energy().kT == 1


def test_an_unknown_bias_is_refused_by_name_until_the_user_names_it(tmp_path):
    x = np.random.default_rng(1).normal(size=500)
    header = "#! FIELDS time x b.bias"
    np.savetxt(tmp_path / "COLVAR", np.c_[range(500), x, -x], header=header, comments="")
    (tmp_path / "plumed.dat").write_text("b: MY_BIAS ARG=x\nPRINT ARG=* FILE=COLVAR\n")
    with pytest.raises(ms.MetashusError, match=r"MY_BIAS.*give bias=\['b.bias'\]"):
        ms.load_plumed(colvar=tmp_path / "COLVAR", kT=1)
    run = ms.load_plumed(colvar=tmp_path / "COLVAR", kT=1, bias=["b.bias"])
    np.testing.assert_allclose(run.log_weights, -x)


def test_replicas_at_different_temperatures_are_not_pooled(tmp_path):
    colvar = beside(tmp_path, OPES, ("TEMP=1", "TEMP=@replicas:1,2"))
    lines = gzip.decompress(colvar.read_bytes()).splitlines(keepends=True)
    for k in range(2):
        (tmp_path / f"COLVAR.{k}").write_bytes(b"".join(lines[: 300 + k]))
    with pytest.raises(ms.MetashusError, match="parallel tempering"):
        ms.load_plumed(colvar=sorted(tmp_path.glob("COLVAR.?")), kT=1)
    assert ms.load_plumed(colvar=tmp_path / "COLVAR.0", kT=1).steps == 299


def test_abf_beside_the_hills_of_colvars_is_refused(tmp_path):
    text = (DATA / "colvars/cv.in").read_text() + "abf {\n colvars x\n}\n"
    (tmp_path / "cv.in").write_text(text)
    hills = DATA / "colvars/out.colvars.meta.hills.traj.gz"
    with pytest.raises(ms.MetashusError, match="adaptive biasing force"):
        ms.load_plumed(hills, kT=1, input_file=tmp_path / "cv.in")


def test_a_limit_on_the_size_of_a_text_applies_after_it_is_unpacked(tmp_path):
    (path := tmp_path / "packed.gz").write_bytes(gzip.compress(b"a" * 3_000_000))
    assert read_text(path, 3_000_000) == "a" * 3_000_000
    with pytest.raises(ms.MetashusError, match="larger than the limit"):
        read_text(path, 2**21)


def test_a_colvar_that_was_printed_beside_our_own_action_leads_to_its_folder(tmp_path):
    (tmp_path / "COLVAR").write_text(read_text(METAD / "COLVAR.gz"))
    stated = (METAD / "plumed.dat").read_text()
    (tmp_path / "plumed.dat").write_text(stated.replace("METAD", "METASHUS"))
    with pytest.raises(ms.MetashusError, match=r"runs METASHUS.*metashus report"):
        ms.load_plumed([], tmp_path / "COLVAR", kT=1)
    (tmp_path / "earlier.dat").write_text(stated)
    assert "earlier.dat" in " ".join(ms.load_plumed([], tmp_path / "COLVAR").assumptions)
