"""With the same seed, each built-in method goes where versions 0.1.0 and 0.2.0 went."""

import json
import shutil

import numpy as np
import openmm
import pytest
import recorded_paths
import released_paths
from support import DATA, assert_same_run, long_unless, particle

import metashus as ms
from metashus.bias.bias import BiasState

ENDS = json.loads((DATA / "version-1/paths.json").read_text())
#: Each case may compile. By default every method runs with one kernel, and one with every kernel.
CASES = [long_unless("metropolis" in c or "accelerated" in c, c) for c in released_paths.CASES]
SUMMARIES = json.loads((DATA / "version-2/paths.json").read_text())
#: From the same seed, OpenMM before 8.6 draws a velocity's components in another order.
SAME_OPENMM = tuple(map(int, openmm.__version__.split(".")[:2])) >= (8, 6)
#: The case of each folder in version-2. Version 0.2.0 stopped it after 700 steps.
STORED = {
    "accelerated": "accelerated/langevin/strata/alone",
    "auto-switch": "auto-switch/metropolis/hills/alone",
    "auto": "auto/metropolis/hills/alone",
    "opes": "opes/metropolis/hills/alone",
    "flat-histogram": "flat-histogram/metropolis/strata/alone",
    "shus": "shus/metropolis/strata/alone",
    "openmm": "tempered/openmm/hills/walkers",
}
#: The hills of a replica reach 10⁵ kT. Version 0.2.0 went on, but now the run is stopped.
UNSTABLE = "shus/langevin/hills/replicas"


def is_quick(case):
    """These share their compiled code with the stored runs, or add lanes and OpenMM to them."""
    method, kernel, cv, mode = case.split("/")
    if kernel == "openmm":
        return cv == "hills" and mode == "walkers" and method in ("tempered", "auto", "opes")
    in_lanes = ("auto/metropolis/hills/replicas", "opes/overdamped/hills/walkers")
    return case in (*STORED.values(), *in_lanes)


@pytest.mark.long_except(
    "accelerated/langevin/strata/alone",
    "auto-switch/metropolis/hills/alone",
    "auto/metropolis/hills/alone",
    "flat-histogram/metropolis/strata/alone",
    "opes/metropolis/hills/alone",
    "shus/metropolis/strata/alone",
    "tempered/openmm/hills/walkers",
)
@pytest.mark.filterwarnings("ignore::metashus.MetashusWarning")
@pytest.mark.parametrize("case", [long_unless(is_quick(c), c) for c in recorded_paths.CASES])
def test_every_method_takes_the_path_of_version_0_2(case, monkeypatch):
    if case == UNSTABLE:
        with pytest.raises(ms.MetashusError, match=r"At step 1,179, .* hills grow without end"):
            recorded_paths.run_of(case)
        monkeypatch.setattr(BiasState, "require_bounded_hills", lambda bias: None)
    if "openmm" in case and not SAME_OPENMM:
        pytest.skip("The path was recorded with OpenMM 8.6.")
    summary = recorded_paths.summary_of(recorded_paths.run_of(case))
    np.testing.assert_allclose(summary, SUMMARIES[case], rtol=1e-9, atol=1e-9)


@pytest.mark.filterwarnings("ignore:OpenMM's checkpoint is from another platform")
@pytest.mark.parametrize("name", STORED)
def test_a_folder_of_version_2_goes_on_along_the_recorded_path(name, tmp_path):
    folder = shutil.copytree(DATA / "version-2" / name, tmp_path / "run")
    resumed = ms.resume(folder).run(recorded_paths.STEPS - 700)
    assert_same_run(ms.load(folder), resumed)
    if name != "openmm" or SAME_OPENMM:
        summary = recorded_paths.summary_of(resumed)
        np.testing.assert_allclose(summary, SUMMARIES[STORED[name]], rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    "name",
    [f"version-1/{name}" for name in ("run", "flat-histogram", "openmm")]
    + [f"version-2/{name}" for name in ("run", *STORED)],
)
def test_a_folder_of_an_earlier_release_reports_and_exports(name, tmp_path):
    run = ms.load(DATA / name)
    if name.startswith("version-2"):  # Version 1 was written with other estimators.
        stored = ms.read_grid(DATA / name / "fes.dat").values
        np.testing.assert_allclose(run.free_energy().values, stored, atol=1e-8)
    assert run.verdict().headline in run.report(tmp_path / "report.html").read_text("utf-8")
    run.export(tmp_path / "run.xyz")
    table = np.loadtxt(tmp_path / "run.xyz.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(table[:, 3], run.cv_values[:, 0])


@pytest.mark.long_except(
    "accelerated/langevin/strata",
    "accelerated/metropolis/hills",
    "accelerated/metropolis/strata",
    "accelerated/overdamped/hills",
    "accelerated/overdamped/strata",
    "flat-histogram/metropolis/strata",
    "pointwise/metropolis/hills",
    "shus/metropolis/strata",
    "tempered/metropolis/hills",
    "tempered/metropolis/strata",
    "unbiased/metropolis/strata",
    "wang-landau/metropolis/strata",
)
@pytest.mark.parametrize("case", CASES)
def test_a_method_and_a_kernel_take_the_released_path(case):
    end = released_paths.end_of(released_paths.simulation(case).run(1500))
    np.testing.assert_allclose(end, ENDS[case], rtol=1e-7, atol=1e-7)


def test_a_stored_flat_histogram_run_goes_on_past_its_next_review(tmp_path):
    folder = shutil.copytree(DATA / "version-1/flat-histogram", tmp_path / "run")
    fresh = released_paths.simulation("flat-histogram/metropolis/strata").run(9000)
    resumed = ms.resume(folder).run(7900)
    assert resumed.step_size == fresh.step_size < 0.02 / 2
    np.testing.assert_allclose(resumed.bias, fresh.bias, atol=1e-7)
    assert_same_run(ms.load(folder), resumed)


@pytest.mark.filterwarnings("ignore:OpenMM's checkpoint is from another platform")
def test_a_stored_molecule_opens_and_resumes(tmp_path):
    folder = shutil.copytree(DATA / "version-1/openmm", tmp_path / "run")
    stored = ms.load(folder)
    if SAME_OPENMM:
        fresh = particle(ms.WellTempered(bias_factor=6, height=0.5, pace=50), stride=50).run(200)
        np.testing.assert_allclose(stored.positions, fresh.positions, atol=1e-9)
        np.testing.assert_allclose(stored.bias, fresh.bias, atol=1e-9)
    resumed = ms.resume(folder).run(100)
    assert resumed.steps == 300 and (resumed.bias >= stored.bias).all()
    np.testing.assert_array_equal(resumed.positions[:4], stored.positions)
    summed = ms.Static(ms.read_hills(folder / "HILLS"))
    np.testing.assert_allclose(particle(summed).run(0).bias, resumed.bias, atol=1e-9)
