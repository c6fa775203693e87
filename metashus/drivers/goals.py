"""Turns the arguments of a simulation's ``run`` into a `Goal`."""

from typing import Any

import numpy as np

from metashus.base.errors import SettingError, shown
from metashus.estimators.findings import check_states
from metashus.estimators.question import Question
from metashus.estimators.stopping import NO_LIMIT, Goal
from metashus.record.description import Description
from metashus.record.lengths import steps_of


def question_of(until_converged: Any, description: Description) -> Question | None:
    """Return the question of ``until_converged``, after checking its states before any step."""
    if question := Question.of_option(until_converged):
        check_states(question, description.samples(np.empty((0, description.columns)), 1))
    return question


def total_steps(name: str, length: Any, done: int, description: Description) -> int:
    """Return the steps of the `length` of a whole run, of which some are `done`."""
    if (last := steps_of(name, length, description, least=0)) < done:
        raise SettingError(
            f"{name}={shown(length)} is less than the {done:,} steps that are done. Give at least "
            "that many."
        )
    return last


def last_step(steps: Any, to: Any, done: int, description: Description) -> int | None:
    """Return the step that `steps` more, or the total `to`, leads to. None if neither is given."""
    if steps is not None and to is not None:
        raise SettingError("Give either steps, which adds to the run, or to, which is its total.")
    if steps is not None:
        return min(done + steps_of("steps", steps, description, least=0), NO_LIMIT)
    return None if to is None else total_steps("to", to, done, description)


def goal_without_length(old: Goal, done: int, question: Question | None, is_open: bool) -> Goal:
    """Return the goal of a call that gives no length. It keeps the `old` one while steps remain.

    After that, the run has no limit if it `is_open`, which means that something else will end it.
    """
    return old.changed_to(NO_LIMIT if is_open and old.steps <= done else old.steps, question)
