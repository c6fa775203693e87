"""Runs of PLUMED's PBMETAD: the replayed bias is the printed one, and the states are right."""

import gzip

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.special import logsumexp
from support import DATA, assert_near

import metashus as ms
from metashus.cli.main import cli

FOLDER = DATA / "foreign/pbmetad"
HILLS, COLVAR = [FOLDER / "HILLS.x.gz", FOLDER / "HILLS.y.gz"], FOLDER / "COLVAR.gz"
X = np.linspace(-2.5, 2.5, 2000)
DELTA_F = np.diff([-logsumexp(-8 * (x**2 - 1) ** 2 - x) for x in np.split(X, 2)])[0]


def copy(source, target, change=lambda table: table):
    lines = gzip.decompress(source.read_bytes()).decode().splitlines()
    header = "\n".join(line for line in lines if line.startswith("#"))
    np.savetxt(target, change(np.loadtxt(lines)), header=header, comments="")
    return target


@pytest.mark.parametrize("input_file", [None, False], ids=["input", "none"])
@pytest.mark.parametrize("colvar", [COLVAR, None], ids=["colvar", "hills alone"])
def test_the_states_are_the_exact_ones(colvar, input_file):
    run = ms.load_plumed(HILLS, colvar, kT=1, input_file=input_file)
    left, right = run.states()
    assert left.position["p.x"] == pytest.approx(-1, abs=0.15)
    assert_near(right.free_energy, DELTA_F, most=1.2)
    assert_near(run.free_energy(along="p.x").difference(left, right), DELTA_F, most=1.2)
    assert "confirm the temperature" in run.assumptions[-1]


def test_the_replayed_bias_is_the_one_that_plumed_printed():
    printed, replayed = ms.load_plumed(HILLS, COLVAR), ms.load_plumed(HILLS)
    common, rows, centres = np.intersect1d(printed.times, replayed.times, return_indices=True)
    assert len(common) > 100 and printed.frame_bias.max() > 3
    np.testing.assert_allclose(replayed.frame_bias[centres], printed.frame_bias[rows], atol=0.05)
    # By the definition of c(t), the weights have the mean 1.
    assert np.exp(printed.log_weights[len(rows) // 2 :]).mean() == pytest.approx(1, abs=0.25)


def test_a_wrong_temperature_is_refused():
    with pytest.raises(ms.MetashusError, match=r"heights of the hills show kT = (0\.99|1)"):
        ms.load_plumed(HILLS, COLVAR, kT=1.2, input_file=False)


def test_a_file_that_is_a_few_hills_ahead_is_cut(tmp_path):
    behind = copy(HILLS[1], tmp_path / "HILLS.y", lambda table: table[:-3])
    run = ms.load_plumed([HILLS[0], behind], kT=1, input_file=False)
    assert len(run.times) == len(ms.read_hills(HILLS[0])) - 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table * [2, 1, 1, 1, 1], "do not have the same times"),
        (lambda table: np.c_[table[:, 0], table[::-1, 1:]], "do not follow the law of PBMETAD"),
    ],
)
def test_hills_that_are_not_those_of_one_parallel_bias_are_refused(tmp_path, change, message):
    other = copy(HILLS[1], tmp_path / "HILLS.y", change)
    with pytest.raises(ms.MetashusError, match=message):
        ms.load_plumed([HILLS[0], other], kT=1, input_file=False)


def test_the_command_prints_the_states_and_writes_a_report(tmp_path):
    arguments = ["analyze", *map(str, [*HILLS, COLVAR]), "-o", str(tmp_path / "report.html")]
    result = CliRunner().invoke(cli, arguments)
    assert result.exit_code == 0 and "All states share one well of p.y." in result.output
    assert "Free energy along each CV" in (tmp_path / "report.html").read_text("utf-8")


def test_a_table_of_many_columns_gives_states(tmp_path):
    rng, names = np.random.default_rng(1), list("abcde")
    values = np.sign(rng.random((20_000, 5)) - [0.2, 0.5, 2, 2, 2]) + rng.normal(
        0, 0.2, (20_000, 5)
    )
    header = f"#! FIELDS time {' '.join(names)}"
    np.savetxt(tmp_path / "COLVAR", np.c_[:20_000, values], "%.4f", header=header, comments="")
    states = ms.load_plumed(colvar=tmp_path / "COLVAR", kT=1, cvs=names, bias=[]).states()
    populations = [state.population.value for state in states]
    np.testing.assert_allclose(populations, [0.4, 0.4, 0.1, 0.1], atol=0.015)
