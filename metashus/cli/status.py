"""The command ``metashus status``, which tells how a stored run is doing.

It only reads the folder, and takes no lock. So it is safe while a job writes there.
"""

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from metashus.base.wall_time import span_in_words
from metashus.cli.options import PATH, question_options
from metashus.config.stored import load_with
from metashus.drivers.output import how_to_go_on
from metashus.estimators.findings import findings_of
from metashus.estimators.question import WHOLE_SURFACE, Question
from metashus.estimators.transitions import transitions_in_words
from metashus.files import store
from metashus.files.speed import read_speed
from metashus.pictures.states import in_sentences, states_as_text
from metashus.record.lengths import StepCounter
from metashus.results.run import analysis_of

#: A running job writes a checkpoint every `checkpoint_seconds`. After this many of those intervals,
#: and this many seconds for a slow step or a slow disk, it has probably been killed.
_SILENT_INTERVALS, _SILENT_SECONDS = 3, 60


def _seconds_since_writing(folder: Path) -> float:
    times = []
    for name in (store.MANIFEST, *store.CHECKPOINTS):
        with contextlib.suppress(FileNotFoundError):  # A running job renames its checkpoints.
            times.append((folder / name).stat().st_mtime)
    return max(time.time() - max(times, default=0), 0.0)


def _state(folder: Path, manifest: store.Manifest, steps: int) -> str:
    """Return whether the run is finished, stopped or running, in sentences."""
    if manifest.goal.is_answered(steps):
        return "Finished: it stopped because it was converged."
    if manifest.goal.is_met(steps) and steps:
        return "Finished."
    settings, silence = manifest.description.settings, _seconds_since_writing(folder)
    go_on = how_to_go_on(folder, settings)
    if manifest.phase == store.Phase.STOPPED:
        return f"Stopped. {go_on}" if "driven_by" in settings else f"Stopped early. {go_on}"
    last = f"It last wrote {span_in_words(silence)} ago."
    if silence < _SILENT_INTERVALS * manifest.streaming.checkpoint_seconds + _SILENT_SECONDS:
        return f"Running, unless it was just killed. {last}"
    return f"Probably killed. {last} {go_on}"


def _status(folder: Path, between: Any, tolerance: Any) -> Iterator[str]:
    manifest = store.read_manifest(folder)
    stored = manifest.goal.question or WHOLE_SURFACE
    question = Question.given(
        between or stored.between, stored.tolerance if tolerance is None else tolerance
    )
    if manifest.phase == store.Phase.STARTING:
        yield f"{_state(folder, manifest, 0)} There is no checkpoint yet."
        return
    run = analysis_of(load_with(folder, manifest))
    steps, goal = run.blocks.steps, manifest.goal
    total = steps if goal.is_met(steps) else goal.limit
    progress = StepCounter.of(manifest.description).summary(steps, total, read_speed(folder))
    yield _state(folder, manifest, steps)
    yield f"{run.context.method_name}: {progress}, {transitions_in_words(run)}"
    findings = findings_of([run], question)
    if findings.landmarks is not None:
        yield f"\n{in_sentences(findings.landmarks)}"
    if findings.states is not None:
        yield f"\n{states_as_text(findings.states)}"
    yield f"\n{findings.verdict}"


@click.command()
@click.argument("folder", type=PATH)
@question_options
def status(folder: Path, between: Any, tolerance: Any) -> None:
    """Show a run's progress, speed, estimates and verdict. It is safe on a running job.

    The verdict is on the question of the run's until_converged, unless the options ask another.
    """
    for text in _status(folder, between, tolerance):
        click.echo(text)
