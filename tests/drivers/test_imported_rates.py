"""`ms.rate` on the exit times of another program."""

import gzip

import numpy as np
import pytest
from click.testing import CliRunner
from support import DATA

import metashus as ms
from metashus.cli.main import cli

COLVARS = sorted((DATA / "plumed-exits").glob("COLVAR.*"))


def summed_by_hand(path, until=np.inf):
    """Σ dt·exp(V_bias/kT) over the steps up to the first one beyond `until`."""
    _, x, bias, _ = np.loadtxt(path).T
    last = np.append(np.flatnonzero(x > until), len(x))[0]
    return 0.02 * np.exp(bias[1 : last + 1]).sum()


def test_plumeds_acceleration_gives_the_sum_of_the_rescaled_steps():
    expected = [summed_by_hand(path) for path in COLVARS]
    for rate in (ms.rate(COLVARS), ms.rate(DATA / "plumed-exits/COLVAR*", until="p.x > 0.8")):
        np.testing.assert_allclose(rate.times, expected, rtol=1e-4)
        assert rate.censored.tolist() == [False, False, True, True]
        assert rate.mean_time.value == pytest.approx(sum(expected) / 2, rel=1e-4)
        assert rate.acceleration == pytest.approx(sum(expected) / (3.58 + 6.34 + 2 * 8), rel=1e-2)
    earlier = ms.rate(COLVARS[:2], until="p.x > 0").times
    np.testing.assert_allclose(earlier, [summed_by_hand(p, 0) for p in COLVARS[:2]], rtol=1e-4)


def test_runs_that_end_early_without_meeting_until_are_doubted():
    with pytest.warns(ms.MetashusWarning, match="No run"):
        assert "2 run(s) end early" in str(ms.rate(COLVARS, until="p.x > 2").verdict())


@pytest.mark.statistical
def test_exponential_times_are_trusted_and_others_are_not():
    times = np.random.default_rng(1).exponential(5, 400)
    rate = ms.rate(np.minimum(times, 8), censored=times > 8)
    assert abs(rate.mean_time.value - 5) < 4 * rate.mean_time.error < 1.5
    assert rate.p_value > 1e-3 and not ms.rate(times**2).verdict()


@pytest.mark.parametrize(
    "text",
    [
        "1.5\n2e3\n40",
        "\ufeff# From three runs\r\n\r\n  1.5 # the first\r\n2E+03\r\n40.\r\n",
        'Exit time (ns)\n"1.5"\n2000,\n40\n',
        "run;Rescaled time\n1;1.5\n2;2000\n3;40\n",
    ],
)
def test_a_list_reads_the_same_however_it_was_saved(tmp_path, text):
    (tmp_path / "times").write_bytes(text.encode())
    assert ms.rate(tmp_path / "times").times.tolist() == [1.5, 2000, 40]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,5\n2,5\n", "line 1.*point for decimals"),
        ("run time\n1 3.5\n", "line 2.*name the column"),
        ("3\n-1\n", "line 2: give a time above 0"),
        ("3\n#N/A\n", "line 2: '#N/A'"),
        ("nan\n3\n", "line 1"),
        ("# nothing\n", "holds no times"),
        ("#! FIELDS time d metad.bias\n1 1 1\n", "ACCELERATION"),
        ("#! FIELDS time metad.acc\n1 9\n#! FIELDS time metad.acc\n2 1\n", "ACCELERATION_RFILE"),
    ],
)
def test_a_file_that_could_be_misread_is_refused(tmp_path, text, words):
    (tmp_path / "times").write_text(text)
    with pytest.raises(ms.MetashusError, match=words):
        ms.rate(tmp_path / "times")


@pytest.mark.parametrize(
    ("source", "options", "words"),
    [
        ([1, 2], {"replicas": 5}, "replicas is for a simulation"),
        ([1, 2], {"until": "x > 0"}, "only times"),
        ([1, 2], {"censored": [True]}, "each of the 2 times"),
        ([1, 0], {}, "above 0"),
        (COLVARS * 2, {}, "twice"),
        (COLVARS, {"until": "p.x < 0"}, "first row"),
        (COLVARS, {"until": "q > 0"}, "'q'"),
    ],
)
def test_arguments_that_do_not_fit_are_refused(source, options, words):
    with pytest.raises(ms.MetashusError, match=words):
        ms.rate(source, **options)


def test_the_command_takes_colvars_and_its_own_table(tmp_path):
    (tmp_path / "COLVAR").write_bytes(gzip.decompress(COLVARS[0].read_bytes()))
    files = [str(path) for path in (tmp_path / "COLVAR", *COLVARS[1:])]
    first = CliRunner().invoke(cli, ["rate", *files, "-o", str(tmp_path / "a")])
    table = str(tmp_path / "a/times.csv")
    second = CliRunner().invoke(cli, ["rate", table, "-o", str(tmp_path / "b")])
    assert "2 exits of 4" in first.output
    assert first.output.partition(";")[0] == second.output.partition(";")[0]
    again = CliRunner().invoke(cli, ["rate", table, "-o", str(tmp_path / "b")])
    assert "--overwrite" in str(again.exception)
