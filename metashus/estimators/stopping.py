"""`Goal`: the step at which a run ends, and the rule by which ``until_converged`` ends it sooner.

An error bar is itself noisy. A run that stopped as soon as its error fell under the tolerance would
often stop when that error happens to be too small. So the verdict is taken only at a few steps, the
*checks*, and it must be "converged" at three checks in a row. The checks depend on the step alone,
so a run stops at the same step however it is split into jobs.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

from metashus.base.checks import MAX_COUNT
from metashus.estimators.question import Question

#: The step of the first check. A shorter run cannot hold the transitions that a verdict needs.
_FIRST_CHECK = 1000
#: Each check is this many times later than the one before.
_GROWTH = 1.25
#: The run is then half as long again as at its first pass, so much of its error bar comes from new
#: steps. It was chosen with benchmarks/stopping.py: two passes leave the bars a quarter too small.
PASSES_IN_A_ROW = 3
#: The `Goal.steps` of a run that was given no length.
NO_LIMIT = MAX_COUNT


def check_steps() -> Iterator[int]:
    """Yield the steps of all checks. They are rounded to three digits, to be easy to read."""
    for number in itertools.count():
        yield int(float(f"{_FIRST_CHECK * _GROWTH**number:.3g}"))


@dataclass(frozen=True, eq=False)
class Goal:
    """A run ends at the step `steps`, or sooner if it has a `question` and that is answered.

    `passed` holds the steps of the checks at which the verdict was "converged".
    """

    steps: int = 0
    question: Question | None = None
    passed: tuple[int, ...] = ()

    @property
    def limit(self) -> int | None:
        """The `steps`, or None if the run was given no length."""
        return None if self.steps == NO_LIMIT else self.steps

    def changed_to(self, steps: int, question: Question | None) -> "Goal":
        """Return a new goal. The checks so far still count if the question is the same."""
        is_same = question is not None and question.is_same(self.question)
        return Goal(steps, question, self.passed if is_same else ())

    def next_check(self, step: int) -> int:
        """Return the first step, from `step` on, at which there is a check or the run ends."""
        if self.question is None:
            return self.steps
        return min(next(check for check in check_steps() if check >= step), self.steps)

    def after_check(self, step: int, is_converged: bool) -> "Goal":
        """Return this goal with the result of the check at `step`."""
        earlier = tuple(check for check in self.passed if check < step)
        return replace(self, passed=(*earlier, step) if is_converged else earlier)

    def is_answered(self, step: int) -> bool:
        """Tell whether the run may stop at `step` because it is converged."""
        if step not in self.passed:
            return False
        checks = list(itertools.takewhile(lambda check: check <= step, check_steps()))
        return len(set(checks[-PASSES_IN_A_ROW:]) & set(self.passed)) == PASSES_IN_A_ROW

    def is_met(self, step: int) -> bool:
        """Tell whether a run that has reached `step` is finished."""
        return step >= self.steps or self.is_answered(step)
