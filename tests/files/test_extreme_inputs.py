"""Units, names and sizes far from the usual ones still give whole files, or a refusal."""

import csv
import tracemalloc

import numpy as np
import pytest
from support import HILLS, well

import metashus as ms
from metashus.cli.main import main
from metashus.estimators import hidden
from metashus.estimators.features import Feature
from metashus.fields.space import Space
from metashus.pictures import time_series
from metashus.record.samples import Coordinates, Samples


def test_joules_and_metres_keep_their_digits_in_every_file(tmp_path):
    energy, length = 4.1e-21, 1e-9
    run = ms.Simulation(
        ms.potentials.DoubleWell(barrier=energy, tilt=energy / length),
        ms.CV(
            "x", (-1.6 * length, 1.6 * length), sigma=0.1 * length, wall=1e3 * energy / length**2
        ),
        ms.WellTempered(bias_factor=10, height=0.5 * energy, pace=100),
        ms.integrators.Metropolis(0.15 * length),
        **{"kT": energy, "start": [-length], "seed": 1, "output": tmp_path},
    ).run(100_000)
    surface = run.free_energy()
    x, values, _, error = np.loadtxt(tmp_path / "fes.dat").T
    for read, known in ((x, surface.axes[0]), (values, surface.values), (error, surface.error)):
        np.testing.assert_allclose(read, known, rtol=1e-9)
    np.testing.assert_allclose(ms.read_grid(tmp_path / "fes.dat").values, surface.values, rtol=1e-9)
    np.testing.assert_allclose(np.loadtxt(tmp_path / "COLVAR")[:, 2], run.frame_bias, rtol=1e-9)
    options = [f"--hills={tmp_path / 'HILLS'}", "--min=-1.6e-9", "--max=1.6e-9", "--negbias"]
    with pytest.raises(SystemExit, match="0"):
        main(["sum-hills", *options, f"--bin={len(x) - 1}", f"--outfile={tmp_path / 'sum.dat'}"])
    summed = -np.loadtxt(tmp_path / "sum.dat")[:, 1]
    np.testing.assert_allclose(summed / energy, run.bias / energy, atol=0.01)


@pytest.mark.parametrize(
    "name", ["weight", "metad.bias", "metad.rct", "file.free", "error", "progress", "free_energy"]
)
def test_no_file_has_two_columns_of_one_name(tmp_path, name):
    run = well(cv=ms.CV("x", (-1.6, 1.6), sigma=0.1, name=name), output=tmp_path).run(20_000)
    for file in ("COLVAR", "HILLS", "fes.dat"):
        fields = (tmp_path / file).read_text().partition("\n")[0].split()
        assert len(set(fields)) == len(fields), file
    run.export(tmp_path / "frames.xyz")
    run.free_energy().save(tmp_path / "surface.csv")
    run.free_energy().path("A", "B").save(tmp_path / "path.csv")
    for file in ("frames.xyz.csv", "surface.csv", "path.csv"):
        header = next(csv.reader((tmp_path / file).read_text().splitlines()))
        assert len(set(header)) == len(header), file


def test_a_report_copies_only_a_small_part_of_the_coordinates(monkeypatch):
    monkeypatch.setattr(hidden, "_VALUES", 100_000)
    ramp = np.arange(8000.0)
    rows = np.broadcast_to(ramp[:, None], (8000, 1000))
    coordinates = Coordinates(Space(tuple(f"x{k}" for k in range(1000))), rows)
    samples = Samples.of({"s": ramp}, ["s"], coordinates=coordinates)
    tracemalloc.start()
    shown = time_series._thinned(samples)
    searched = hidden._values(samples, np.arange(1, 8000, 4), [Feature("twice", "2*x7")])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert shown.columns["s"][[0, -1]].tolist() == [0, 7999] and peak < rows.nbytes / 20
    np.testing.assert_array_equal(searched[:, 0], 2 * ramp[1::4])


@pytest.mark.parametrize("given", [{"kT": 1e200}, {"kT": 1e-200}, {"kT": None, "beta": 1e-320}])
def test_a_kt_whose_square_is_no_double_is_refused(given):
    with pytest.raises(ms.MetashusError, match="unit of energy"):
        well(**given)


def test_bounds_whose_width_is_no_double_are_refused():
    with pytest.raises(ms.MetashusError, match="too wide"):
        ms.CV("x", (-1e308, 1e308), bins=4)


def test_a_number_of_thousands_of_digits_is_refused(tmp_path):
    for make in (
        lambda number: well(seed=number),
        lambda number: well(kT=number),
        lambda number: well(start=[number]),
        lambda number: well(cv=HILLS).run(number),
        lambda number: ms.CV("x", (0, number), bins=4),
        lambda number: ms.WellTempered(bias_factor=5, height=1, pace=-number),
    ):
        with pytest.raises(ms.MetashusError):
            make(10**5000)
    (tmp_path / "c.toml").write_text("seed = " + "1" * 5000)
    with pytest.raises(SystemExit, match="not valid TOML"):
        main(["run", str(tmp_path / "c.toml"), "-o", str(tmp_path / "run")])
