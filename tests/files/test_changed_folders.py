"""A run's folder that was edited, damaged, copied or moved. No result may be lost or misread."""

import json
import shutil
import threading
import warnings

import numpy as np
import pytest
from support import DATA, HILLS, assert_same_run, well

import metashus as ms
from metashus.cli.main import main

STREAMS = ("frames.bin", "COLVAR", "HILLS")


def stored(folder, *lengths, **options):
    sim = well(cv=HILLS, output=folder, **{"stride": 10} | options)
    for steps in lengths:
        sim.run(steps)
    return sim


def contents(folder, names=None):
    names = names or [path.name for path in folder.iterdir() if path.is_file()]
    return {name: (folder / name).read_bytes() for name in names}


def zero_a_stretch(path, start):
    with open(path, "r+b") as file:
        file.seek(int(start * path.stat().st_size))
        file.write(bytes(64))


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    """The streams of a run of 3,000 steps."""
    folder = tmp_path_factory.mktemp("unbroken")
    stored(folder, 3000)
    return contents(folder, STREAMS)


@pytest.mark.parametrize("option", ["--steps=0", "--steps=100", "--steps=1e5", "--to=100"])
def test_a_run_that_lost_its_checkpoints_is_not_extended(tmp_path, option):
    stored(tmp_path, 1000, 2000)
    for path in tmp_path.glob("*.npz"):
        path.unlink()
    before = contents(tmp_path)
    with pytest.raises(SystemExit, match=r"lost its checkpoints.*no number of steps"):
        main(["resume", str(tmp_path), option])
    assert contents(tmp_path) == before
    with pytest.warns(ms.MetashusWarning, match="Moved to"):
        ms.resume(tmp_path).run()
    for folder in (tmp_path, tmp_path / "set-aside/1"):
        assert contents(folder, STREAMS) == {name: before[name] for name in STREAMS}


@pytest.mark.parametrize("name", ["HILLS", "COLVAR"])
@pytest.mark.parametrize(
    ("newline", "encoding"), [("\r\n", "utf-8"), ("\n", "utf-8-sig"), ("\r\n", "utf-16")]
)
@pytest.mark.parametrize("resumed", [True, False], ids=["resumed", "same simulation"])
def test_a_converted_stream_is_converted_back(tmp_path, unbroken, name, newline, encoding, resumed):
    sim = stored(tmp_path, 2000)
    (tmp_path / name).write_text((tmp_path / name).read_text(), encoding, newline=newline)
    with pytest.warns(ms.MetashusWarning, match=f"{name} had other line ends"):
        (ms.resume(tmp_path) if resumed else sim).run(1000)
    assert contents(tmp_path, STREAMS) == unbroken


@pytest.mark.parametrize("version", ["version-1/run", "version-2/auto-switch"])
def test_a_converted_stream_of_a_released_format_loses_no_hill(tmp_path, version):
    folder = shutil.copytree(DATA / version, tmp_path / "run")
    original = (folder / "HILLS").read_bytes()
    (folder / "HILLS").write_bytes(original.replace(b"\n", b"\r\n"))
    with pytest.warns(ms.MetashusWarning, match="converted back"):
        ms.resume(folder).run(0)
    assert (folder / "HILLS").read_bytes() == original
    zero_a_stretch(folder / "frames.bin", 0.5)  # It has a checksum from now on.
    with pytest.warns(ms.MetashusWarning, match="frames.bin was edited or damaged"):
        ms.load(folder)


@pytest.mark.parametrize("name", ["frames.bin", "HILLS"])
def test_a_zeroed_stretch_is_refused_and_the_bias_can_still_be_used(tmp_path, name):
    folder = tmp_path / "run"
    expected = stored(folder, 1000).run(1000)
    surface, bias = expected.free_energy().values, expected.bias
    zero_a_stretch(folder / name, 0.2)
    before = contents(folder)
    for read in [ms.resume, ms.load] if name == "frames.bin" else [ms.resume]:
        with pytest.raises(ms.MetashusError, match=f"{name} was edited or damaged.*initial_bias"):
            read(folder)
    assert contents(folder) == before
    rescued = ms.load(folder, frames=False)
    np.testing.assert_array_equal(rescued.free_energy().values, surface)
    continued = well(cv=HILLS, initial_bias=rescued).run(0).bias
    np.testing.assert_allclose(continued - continued[0], bias - bias[0], atol=1e-9)


@pytest.mark.parametrize("name", ["frames.bin", "HILLS"])
def test_damage_after_the_previous_checkpoint_is_computed_again(tmp_path, unbroken, name):
    stored(tmp_path, 1000, 2000)
    zero_a_stretch(tmp_path / name, 0.9)
    with pytest.warns(ms.MetashusWarning, match="at step 1,000|Moved to"):
        ms.resume(tmp_path).run()
    assert contents(tmp_path, STREAMS) == unbroken


def test_a_comment_in_hills_is_refused_and_one_in_colvar_is_kept(tmp_path, unbroken):
    sim = stored(tmp_path, 2000)
    before = contents(tmp_path)
    for name in ("HILLS", "COLVAR"):
        (tmp_path / name).write_bytes(b"# mine\n" + before[name])
    with pytest.raises(ms.MetashusError, match="HILLS was edited"):
        sim.run(1000)
    (tmp_path / "HILLS").write_bytes(before["HILLS"])
    with pytest.warns(ms.MetashusWarning, match="COLVAR has changed"):
        sim.run(1000)
    assert contents(tmp_path, STREAMS) == unbroken
    assert (tmp_path / "set-aside/1/COLVAR").read_bytes() == b"# mine\n" + before["COLVAR"]


def test_hills_that_another_program_appended_are_kept(tmp_path, unbroken):
    stored(tmp_path, 2000)
    with open(tmp_path / "HILLS", "ab") as file:
        file.write(b" 2001 0.5 0.1 0.2 10\n")
    with pytest.warns(ms.MetashusWarning, match="the end of HILLS"):
        ms.resume(tmp_path).run(1000)
    assert contents(tmp_path, STREAMS) == unbroken
    assert (tmp_path / "set-aside/1/HILLS.end").read_bytes() == b" 2001 0.5 0.1 0.2 10\n"


@pytest.mark.parametrize("early", [("COLVAR", "HILLS"), ("frames.bin",)])
def test_a_copy_of_a_running_folder_goes_back_to_the_checkpoint_before(tmp_path, unbroken, early):
    sim = stored(tmp_path / "run", 1000)
    copied_early = contents(tmp_path / "run", early)
    sim.run(2000)
    copy = shutil.copytree(tmp_path / "run", tmp_path / "copy")
    for name, data in copied_early.items():
        (copy / name).write_bytes(data)
    with pytest.warns(ms.MetashusWarning, match="shorter than.*at step 1,000|Moved to"):
        ms.resume(copy).run()
    assert contents(copy, STREAMS) == unbroken


def test_a_folder_that_is_renamed_stops_the_run_and_resumes(tmp_path, unbroken, monkeypatch):
    sim = stored(tmp_path / "run", 1000)
    advance = sim._batch.advance

    def renamed(last):
        if (tmp_path / "run").exists():
            (tmp_path / "run").rename(tmp_path / "moved")
        advance(last)

    monkeypatch.setattr(sim._batch, "advance", renamed)
    for _ in range(2):
        with pytest.raises(ms.MetashusError, match=r"moved or.*where it is now"):
            sim.run(2000)
    assert not (tmp_path / "run").exists()
    ms.resume(tmp_path / "moved").run()
    assert contents(tmp_path / "moved", STREAMS) == unbroken


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda run: run["description"].update(kT=2.0), "description.kT was 1.0"),
        (lambda run: run.update(stride=20), "stride was 10"),
        (lambda run: run["settings"]["potential"].update(tilt=2), "tilt was 1"),
        (lambda run: run.update(target="soon"), "target"),
    ],
)
def test_an_edited_manifest_is_not_loaded(tmp_path, edit, message):
    stored(tmp_path, 100)
    manifest = json.loads((tmp_path / "run.json").read_text())
    edit(manifest)
    (tmp_path / "run.json").write_text(json.dumps(manifest))
    with pytest.raises(ms.MetashusError, match=message):
        ms.load(tmp_path)


def test_reading_a_running_folder_never_fails(tmp_path):
    sim = stored(tmp_path, 1000, checkpoint_seconds=1e-3)
    (tmp_path / ".report.0123abcd.part.html").write_text("A report is being saved.")
    writer = threading.Thread(target=lambda: [sim.run(500) for _ in range(30)])
    seen = []
    with warnings.catch_warnings(action="error", category=ms.MetashusWarning):
        writer.start()
        while writer.is_alive():
            run = ms.load(tmp_path)
            assert len(run.times) == run.steps // 10
            seen.append(run.steps)
    assert len(set(seen)) > 1 and (tmp_path / ".report.0123abcd.part.html").exists()
    assert_same_run(ms.load(tmp_path), well(cv=HILLS, stride=10).run(16_000))


def test_nothing_is_saved_over_the_files_of_a_run(tmp_path):
    stored(tmp_path, 1000, 1000)
    shutil.copy(tmp_path / "HILLS", tmp_path / "plumed.dat")
    before, surface = contents(tmp_path), ms.load(tmp_path).free_energy()
    for name in ("HILLS", "COLVAR", "plumed.dat"):
        with pytest.raises(ms.MetashusError, match="belongs to a stored run"):
            surface.save(tmp_path / name)
    for name in ("run.json", "frames.bin", "checkpoint.npz", "checkpoint.previous.npz", "COLVAR"):
        for command in (
            ["init", "--overwrite"],
            ["sum-hills", f"--hills={tmp_path / 'HILLS'}", "--outfile"],
        ):
            with pytest.raises(SystemExit, match=r"belongs to a stored run|npz cannot be written"):
                main([*command, str(tmp_path / name)])
    assert contents(tmp_path) == before


def test_overwriting_keeps_the_files_of_another_program(tmp_path):
    (tmp_path / "HILLS").write_text("PLUMED's")
    with pytest.raises(ms.MetashusError, match="already holds HILLS") as refusal:
        stored(tmp_path)
    with pytest.warns(ms.MetashusWarning, match="another program"):
        stored(tmp_path, 100, overwrite=True)
    assert (tmp_path / "set-aside/1/HILLS").read_text() == "PLUMED's"
    with pytest.raises(ms.MetashusError, match="already holds a run") as second:
        stored(tmp_path)
    assert "overwrite" not in f"{refusal.value} {second.value}"


@pytest.mark.long
def test_sorting_the_keys_of_the_manifest_exchanges_no_monitors(tmp_path):
    run = well(monitor={"twice": "2*x", "square": "x^2"}, output=tmp_path / "run").run(2000)
    manifest = tmp_path / "run/run.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()), sort_keys=True))
    assert ms.load(tmp_path / "run").mean("square").value == run.mean("x^2").value
