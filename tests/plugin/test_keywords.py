"""What the keywords mean, and how the action is built. None of this needs an engine."""

import math
import re
import shutil

import numpy as np
import pytest
from engines import HILLS, POSITIONS, drive, plugin, program, walk
from hypothesis import given
from hypothesis import strategies as st

import metashus as ms
from metashus.plugin import build
from metashus.plugin.keywords import FLAGS, KEYWORDS, in_plumed_words, refuse_unread
from metashus.plugin.messages import Request
from metashus.plugin.settings import Settings

ANGLE, LENGTH = ["argument", "phi", repr(-math.pi), repr(math.pi)], ["argument", "d-1", "0", "0"]


def settings(words, arguments=(ANGLE,), units="1 1 1", **facts):
    facts = {"natural": 0, "kT": 2.494339, "dt": 0.0020000000949949026} | facts
    facts = {"stride": 1, "restart": 0, "suffix": ""} | facts
    lines = [["keyword", *word.partition("=")[::2]] for word in words.split()]
    lines += [[key, str(value)] for key, value in facts.items()]
    return Settings(Request("open", [*lines, *arguments, ["units", *units.split()]], np.zeros(0)))


def parts(*arguments, **options):
    """The CVs, the method, the thermostat and dt."""
    return settings(*arguments, **options).make_engine.args


def test_a_line_of_metad_keeps_its_meaning():
    words = "SIGMA=0.3,0.1 HEIGHT=1.2 PACE=500 GRID_MIN=-3.14,0 GRID_MAX=pi,2 GRID_SPACING=0.05"
    (phi, d), method, thermostat, dt = parts(f"{words} GRID_BIN=100", (ANGLE, LENGTH))
    assert phi == ms.CV("phi", (-math.pi, math.pi), 126, 0.3, periodic=True)
    assert d == ms.CV("d_1", (0, 2), 100, 0.1)
    assert method == ms.WellTempered(bias_factor=math.inf, height=1.2, pace=500)
    assert (thermostat.temperature, dt) == (300, 0.002)


def test_energies_and_times_are_converted_and_cvs_are_not():
    words = "GRID_MIN=2 GRID_MAX=9 WALL=10 RATE=0.5 DELTA_T=900 PACE=50 ALPHA=0.7 SWITCH_AT=1e4"
    (d,), method, thermostat, dt = parts(words, [LENGTH], "4.184 0.1 0.001", kT=0.5961613, dt=2)
    assert (d.bounds, d.wall, thermostat.temperature, dt) == ((2, 9), 41.84, 300, 0.002)
    assert method == ms.WellTempered(delta_T=900, rate=2092, pace=50, alpha=0.7, switch_at=10_000)
    _, method, thermostat, _ = parts("BARRIER=9 TEMP=1.5", natural=1, kT=0)
    assert (method, thermostat.kT, thermostat.kelvin) == (ms.Auto(9), 1.5, False)


@pytest.mark.parametrize(
    ("words", "options", "message"),
    [
        ("", {}, "METHOD=auto needs BARRIER"),
        ("METHOD=shuss", {}, "Did you mean 'shus'?"),
        ("BARRIER=50 BIASFACTOR=8", {}, "has no use for BIASFACTOR"),
        ("BARRIER=50 TEMP=310", {}, "TEMP=310 disagrees with the engine's temperature, 300"),
        ("BARRIER=50", {"kT": 0}, "Give it as TEMP"),
        ("BARRIER=50 GRID_MIN=-180 GRID_MAX=180", {}, "phi is periodic from -3.14159"),
        ("BARRIER=50 SIGMA=1,2", {}, "SIGMA has 2 values"),
        ("BARRIER=50 SIGMA=ADAPTIVE", {}, "SIGMA='ADAPTIVE' is not a number"),
        ("BARRIER=50 GRID_BIN=9 BINS=9", {}, "GRID_BIN and BINS mean the same"),
        ("BARRIER=50 INITIAL_BIAS=old/HILLS", {}, "old/HILLS is not a file or a folder"),
        ("BARRIER=50 EDGES2=0,1", {}, "has no use for EDGES2"),
        ("BARRIER=50", {"arguments": [LENGTH]}, "Give GRID_MIN and GRID_MAX"),
        ("BARRIER=50 EDGES=0,1", {"arguments": [ANGLE, LENGTH]}, "EDGES1 is for the first"),
        ("HEIGHT=1", {"arguments": [ANGLE] * 4}, "Add the flag PARALLEL"),
        ("TAU=1 PACE=50", {}, "needs BIASFACTOR"),
        ("HEIGHT=1 BIASFACTOR=1", {}, "BIASFACTOR=1.0 is out of range"),
    ],
)
def test_a_mistake_is_named_in_plumeds_words(words, options, message):
    with pytest.raises(ms.MetashusError) as error:
        settings(words, **options)
    assert message in in_plumed_words(str(error.value))


@pytest.mark.parametrize(
    ("left", "message"),
    [
        ("WALKERS_N=4, WALKERS_ID=0", "WALKERS_N is not supported. Walkers"),
        ("ADAPTIVE=DIFF", "ADAPTIVE is not supported"),
        ("STATE_WFILE=x", "STATE_WFILE is not supported"),
        ("PACE, =, 5", "Give PACE once"),
        ("PARALLEL=true", "PARALLEL is a flag"),
        ("GRID_WFILE=x, FMT=y, RCT_USTRIDE=1", "Leave it out.\nRCT_USTRIDE is not supported"),
        ("BARIER=5", "Did you mean 'BARRIER'?"),
        ("MONITOR=e", "Give MONITOR once"),
    ],
)
def test_a_word_that_is_left_is_refused_by_name(left, message):
    with pytest.raises(ms.MetashusError, match=re.escape(message)):
        refuse_unread(f"cannot understand the following words from the input line : {left} ")


def test_a_grid_that_states_its_unit_is_not_taken_to_be_in_plumeds(tmp_path):
    cv = ms.CV("phi", ("-pi", "pi"), sigma=0.3, periodic=True)
    surface = ms.exact_free_energy(ms.Potential("5*cos(phi)"), cv, temperature=300)
    surface.save(path := tmp_path / "copy.dat")
    engine = settings(
        f"METHOD=static SIGMA=0.3 BIAS={path}", units="4.184 1 1", kT=2.494339 / 4.184
    ).make_engine()
    assert np.ptp(engine.model.bias(engine.model.first.log_theta)) == pytest.approx(10, abs=0.02)


@pytest.mark.filterwarnings("ignore::metashus.MetashusWarning")
@given(
    st.dictionaries(
        st.sampled_from([key for key in (*KEYWORDS, *FLAGS) if not re.search(r"\d\d", key)]),
        st.sampled_from(["0", "1", "-1", "0.5,2", "inf", "nan", "pi", "x", ",", "1e400", "auto"]),
        max_size=4,
    ),
    st.sampled_from(["BARRIER=50", "HEIGHT=1", "METHOD=shus"]),
)
def test_any_keywords_give_settings_or_our_own_error(keywords, start):
    words = " ".join(f"{key}={text}" for key, text in keywords.items())
    try:
        found = parts(f"{start} {words}")
    except ms.MetashusError as error:
        assert str(error).endswith((".", "?"))
    else:
        assert isinstance(found[1], ms.Method)


def test_a_missing_plumed_gets_the_cause_and_the_fix(command, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("PLUMED_KERNEL", raising=False)
    assert "PLUMED was not found" in command("plugin")[0]
    assert "--plumed nowhere does not lead to the program" in command("plugin --plumed nowhere")[0]
    (tmp_path / "plumed").write_text("#!/bin/sh\necho 2.8.3\n")
    (tmp_path / "plumed").chmod(0o755)
    assert "is PLUMED 2.8.3, and METASHUS needs 2.9 or 2.10" in command("plugin")[0]


def test_only_the_first_build_needs_a_compiler(command, monkeypatch, tmp_path):
    installation, path = plugin(program("plumed"))
    monkeypatch.setenv("CXX", "no-compiler")
    monkeypatch.setenv("PLUMED_KERNEL", str(installation.kernel))
    assert command("plugin") == (0, f"{path}\n")
    monkeypatch.setattr(build, "cache_folder", lambda: tmp_path)
    assert "CXX=no-compiler was not found. Install one" in command("plugin")[0]


def test_a_library_for_another_plumed_names_the_cause(tmp_path):
    other = program("lmp").with_name("plumed")
    if not shutil.which(other) or str(plugin(other)[0]) == str(plugin(program("plumed"))[0]):
        pytest.skip("This needs two different builds of PLUMED: one on PATH, and one of LAMMPS.")
    (tmp_path / "metashus-plumed.so").symlink_to(plugin(other)[1])
    output = drive(tmp_path, f"{POSITIONS}METASHUS ARG=p.x {HILLS}", walk(1), fails=True)
    assert f"was built for PLUMED {plugin(other)[0]}, and cannot be loaded" in output
