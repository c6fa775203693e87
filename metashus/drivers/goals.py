"""Turns the arguments of a simulation's ``run`` into a `Goal`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from metashus.base.errors import SettingError, shown, warn
from metashus.estimators.findings import check_states
from metashus.estimators.question import Question
from metashus.estimators.stopping import NO_LIMIT, Goal
from metashus.record.description import Description
from metashus.record.lengths import steps_of


@dataclass(frozen=True)
class Goals:
    """Makes the next goal of a run that has the goal `old`, and has some steps `done`.

    `is_stored` says whether the run has a folder.
    """

    description: Description
    old: Goal
    done: int
    is_stored: bool

    def for_call(self, steps: Any, to: Any, until_converged: Any, has_wall_time: bool) -> Goal:
        """Return the goal that the arguments of ``run`` state."""
        if steps is not None and to is not None:
            raise SettingError("Give either steps, which adds to the run, or to, its whole length.")
        if to is not None:
            return self.up_to("to", to, until_converged)
        if steps is None:
            return self._without_length(until_converged, has_wall_time)
        last = min(self.done + steps_of("steps", steps, self.description, least=0), NO_LIMIT)
        return self.old.changed_to(last, self._question(until_converged))

    def up_to(self, name: str, length: Any, until_converged: Any) -> Goal:
        """Return the goal of a whole run of some `length`. `name` is for messages."""
        if (last := steps_of(name, length, self.description, least=0)) < self.done:
            raise SettingError(
                f"{name}={shown(length)} is less than the {self.done:,} steps that are done. Give "
                "at least that many."
            )
        return self.old.changed_to(last, self._question(until_converged))

    def _without_length(self, until_converged: Any, has_wall_time: bool) -> Goal:
        """Keep the old length while steps remain. After that, another limit must end the run."""
        old, new_question = self.old, self._question(until_converged)
        question = old.question if until_converged is None else new_question
        if self.done < old.steps:
            return old.changed_to(old.steps, question)
        # A stored run that is finished stays so, however often its job is submitted.
        if new_question is not None or (has_wall_time and not (self.is_stored and old.steps)):
            return old.changed_to(NO_LIMIT, new_question)
        if not self.is_stored:
            raise SettingError("run needs the number of steps, such as run(1_000_000).")
        if not old.steps:
            warn("This run was never given a length, so no step is done. Give it its steps.")
        return old

    def _question(self, until_converged: Any) -> Question | None:
        """Return the question of ``until_converged``, after checking its states."""
        question = None if until_converged is None else Question.of_option(until_converged)
        if question is not None:
            no_frames = np.empty((0, self.description.columns))
            check_states(question, self.description.samples(no_frames, 1))
            if self.is_stored:
                question.require_text()
        return question
