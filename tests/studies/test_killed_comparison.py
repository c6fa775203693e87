"""A comparison that was stopped goes on, and gives what an unbroken one gives."""

import json

import pytest
from support import particle, well

import metashus as ms
from metashus.cli.main import main
from metashus.files.task_log import TaskLog

CONFIG = """
steps = 3000
kT = 1
potential = { model = "double-well", barrier = 10, tilt = 1 }
cv = { formula = "x", bounds = [-1.6, 1.6], bins = 64 }
method = { kind = "well-tempered", bias_factor = 10, height = 0.2, pace = 3 }
integrator = { kind = "metropolis", step = 0.15 }
compare = { until = "x > 1", sweep = { height = [0.2, 0.4] }, replicas = 2 }
"""


@pytest.fixture
def stored_tasks(monkeypatch):
    """The tasks that were stored. Ctrl-C arrives in place of the fourth. Figures are left out."""
    tasks, put = [], TaskLog.put

    def counted(log, path, *arguments):
        tasks.append(path)
        if len(tasks) == 4:
            raise KeyboardInterrupt
        put(log, path, *arguments)

    monkeypatch.setattr(TaskLog, "put", counted)
    monkeypatch.setattr("metashus.studies.comparison.facets.figure_of", lambda pictures: None)
    monkeypatch.setattr("metashus.studies.comparison.save_figure", lambda *_: None)
    monkeypatch.setattr(ms.Comparison, "report", lambda self, path: path.write_text("report"))
    return tasks


def command(folder, *options):
    with pytest.raises(SystemExit) as stop:
        main(
            ["compare", str(folder / "c.toml"), "-o", str(folder / "out"), "--threads=1", *options]
        )
    return stop.value.code


def test_the_command_goes_on_with_its_own_seed_and_runs_only_what_is_missing(
    tmp_path, stored_tasks
):
    (tmp_path / "c.toml").write_text(CONFIG)
    data = tmp_path / "out/comparison.json"
    assert command(tmp_path) != 0 and not data.exists()
    stored_tasks[0].write_bytes(stored_tasks[0].read_bytes()[:-100])
    assert command(tmp_path) == 0
    # Two searches for exits and four replicas make six tasks. Two were finished and undamaged.
    assert len(stored_tasks) == 4 + 4 and not set(stored_tasks[1:3]) & set(stored_tasks[4:])
    assert not (tmp_path / "out/unfinished").exists()
    continued = data.read_text()

    assert "already holds a finished comparison" in command(tmp_path)
    (tmp_path / "out/report.html").unlink()  # As after a kill while the figures are drawn.
    assert command(tmp_path) == 0 and (tmp_path / "out/report.html").exists()
    assert len(stored_tasks) == 8 and data.read_text() == continued

    seed = next(iter(json.loads(continued)["outcomes"].values()))["settings"]["seed"]
    (tmp_path / "c.toml").write_text(f"seed = {seed}\n{CONFIG}")
    assert command(tmp_path, "--overwrite") == 0
    assert len(stored_tasks) == 14 and data.read_text() == continued


@pytest.mark.parametrize(
    ("change", "reused"), [({"steps": 2000}, 0), ({"estimator": "reweight"}, 0), ({}, 3)]
)
def test_replicas_are_reused_only_for_the_same_settings(tmp_path, stored_tasks, change, reused):
    sims = {f"seed {seed}": well(seed=seed) for seed in range(2)}
    options = {"steps": 1000, "replicas": 2, "threads": 1, "output": tmp_path}
    options["reference"] = well().run(100_000).free_energy()
    with pytest.raises(KeyboardInterrupt):
        ms.compare(sims, **options)
    result = ms.compare(sims, **options | change)
    assert len(stored_tasks) == 8 - reused
    assert str(result) == str(ms.compare(sims, **options | change | {"output": None}))


@pytest.mark.long
def test_a_comparison_on_openmm_goes_on(tmp_path, stored_tasks):
    methods = (ms.WellTempered(bias_factor=5, height=1, pace=50), ms.OPES(10, 50))
    sims = {type(method).__name__: particle(method) for method in methods}
    with pytest.raises(KeyboardInterrupt):
        ms.compare(sims, 2000, 2, threads=1, output=tmp_path)
    result = ms.compare(sims, 2000, 2, threads=1, output=tmp_path)
    assert len(stored_tasks) == 5 and str(result) == str(ms.compare(sims, 2000, 2, threads=1))
