"""A user's own forces: as observables, and those that hold Python."""

import json
import os
import pickle
import sys

import numpy as np
import openmm
import pytest
from fluids import argon, fluid, height_of_atom_0, nearest, spring_on_atom_1
from support import assert_same_run, well

import metashus as ms
from metashus.drivers.settings import digest

python_force = pytest.mark.skipif(
    not hasattr(openmm, "PythonForce"), reason="This version of OpenMM has no PythonForce."
)


def as_released(folder, edit):
    """Let `edit` change the manifest, and make the checkpoint's settings follow."""
    manifest = json.loads((folder / "run.json").read_text())
    edit(manifest)
    (folder / "run.json").write_text(json.dumps(manifest))
    arrays = dict(np.load(folder / "checkpoint.npz"))
    arrays["settings"] = np.frombuffer(json.dumps(manifest["settings"]).encode(), np.uint8)
    arrays.pop("description", None)  # A released checkpoint has no copy of this.
    np.savez(folder / "checkpoint.npz", **arrays)


def test_a_force_is_an_observable_with_the_systems_masses_and_each_frames_box(tmp_path):
    system, force = argon()[1], openmm.CustomCentroidBondForce(2, "distance(g1, g2)")
    system.setParticleMass(0, 10)
    system.setParticleMass(5, 0)
    force.addGroup([0, 1, 5])
    force.addGroup([20])
    force.addBond([0, 1])
    force.setUsesPeriodicBoundaryConditions(True)
    force.setForceGroup(7)
    barostat = openmm.MonteCarloBarostat(1000, 300, 5)
    run = fluid(system=system, forces=[barostat], output=tmp_path, stride=10).run(300)
    x, boxes = run.positions, run.to_mdtraj().unitcell_vectors
    vectors = x[:, 20] - (0.2 * x[:, 0] + 0.8 * x[:, 1])
    true = np.array([nearest(*frame) for frame in zip(vectors, boxes, strict=True)])
    assert np.ptp(boxes[:, 0, 0]) > 0.05

    def forget_masses(manifest):
        manifest["description"]["particles"]["masses"] = 1.0

    stored = ms.load(tmp_path)
    as_released(tmp_path, forget_masses)
    for each in (run, stored, ms.load(tmp_path)):
        assert each.mean(force).value == pytest.approx(run.weights @ true, rel=1e-6)
    along = run.free_energy(along=ms.CV(force, (0, 2), 40), transient=0).values
    weights = run.with_transient(0).weights
    shares = np.histogram(true, 40, (0, 2), weights=weights)[0]
    np.testing.assert_allclose(np.nan_to_num(np.exp(-along / run.kT)), shares / shares.max())
    assert force.getForceGroup() == 7


def test_a_force_that_does_not_fit_the_run_is_refused_in_words():
    force = openmm.CustomBondForce("r")
    force.addBond(0, 99)
    with pytest.raises(ms.MetashusError, match="CustomBondForce on this run's 22 particles"):
        fluid().run(100).mean(force)
    with pytest.raises(ms.MetashusError, match="needs particles in three dimensions"):
        well().run(100).mean(force)


def with_python(**options):
    nested = openmm.CustomCVForce("z")
    nested.addCollectiveVariable("z", openmm.PythonForce(height_of_atom_0))
    forces = [openmm.PythonForce(spring_on_atom_1)]
    return fluid(ms.CV(nested, (-2, 2), sigma=0.1), forces=forces, stride=50, **options)


@python_force
def test_python_forces_are_not_stored_and_are_handed_back(tmp_path):
    with_python(output=tmp_path).run(100)
    stored = "".join(path.read_text() for path in tmp_path.glob("*.xml"))
    assert stored.count("PythonForce") > 1 and b"fluids".hex() not in stored
    for wrong, message in (
        (None, r"used 2 PythonForce.*forces=\["),
        (height_of_atom_0, "and 1 were given"),
        ([height_of_atom_0, spring_on_atom_1], "differs in the energies"),
        ([lambda state: 0, height_of_atom_0], "top level of a module"),
        ([3], "Give a PythonForce or a function"),
    ):
        with pytest.raises(ms.MetashusError, match=message):
            ms.resume(tmp_path, forces=wrong)
    sim = ms.resume(tmp_path, forces=[openmm.PythonForce(spring_on_atom_1), height_of_atom_0])
    assert_same_run(sim.run(100), with_python().run(200))
    fluid(output=tmp_path / "plain").run(1)
    with pytest.raises(ms.MetashusError, match="has no PythonForce"):
        ms.resume(tmp_path / "plain", forces=height_of_atom_0)


@python_force
def test_a_python_force_is_compared_even_if_the_start_differs(tmp_path):
    def job(function, shift):
        options = {"positions": argon()[2] + shift, "output": tmp_path, "resume": True}
        return fluid(forces=[openmm.PythonForce(function)], **options)

    job(spring_on_atom_1, 0).run(10)
    with pytest.raises(ms.MetashusError, match="PythonForce gives other values"):
        job(height_of_atom_0, 0.01)
    with pytest.warns(ms.MetashusWarning, match="positions are not those"):
        assert job(spring_on_atom_1, 0.01).steps == 10


@python_force
def test_a_pickle_that_the_first_release_stored_is_never_loaded(tmp_path):
    class Marker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "loaded"),)

    def with_pickles(manifest):
        engine = manifest["settings"]["openmm"]
        del engine["python_forces"]
        for name in ("openmm-system.xml", "openmm-cv0.xml"):
            text = (tmp_path / name).read_text()
            text = text.replace('function=""', f'function="{pickle.dumps(Marker()).hex()}"')
            (tmp_path / name).write_bytes(text.encode())
            engine["files"][name] = digest(text.encode())

    with_python(output=tmp_path).run(100)
    as_released(tmp_path, with_pickles)
    assert ms.load(tmp_path).steps == 100
    with pytest.raises(ms.MetashusError, match="used 2 PythonForce"):
        ms.resume(tmp_path)
    with pytest.raises(ms.MetashusError, match="differs in the CV's last value"):
        ms.resume(tmp_path, forces=[height_of_atom_0, spring_on_atom_1])
    run = ms.resume(tmp_path, forces=[spring_on_atom_1, height_of_atom_0]).run(100)
    assert_same_run(run, with_python().run(200))
    assert not (tmp_path / "loaded").exists()


@python_force
def test_a_process_that_lacks_a_forces_function_says_so(monkeypatch):
    sim = with_python()
    sent = pickle.dumps(sim)
    assert_same_run(pickle.loads(sent).run(50), sim.run(50))
    monkeypatch.delattr(sys.modules["fluids"], "height_of_atom_0")
    with pytest.raises(ms.MetashusError, match="not found in this process"):
        pickle.loads(sent)
