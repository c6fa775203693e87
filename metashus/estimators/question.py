"""`Question`: what a verdict is about, and how precise the answer must be."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from metashus.base import checks, units
from metashus.base.errors import SettingError, shown

#: The default tolerance, in kT. That is 20% in a ratio of populations.
DEFAULT_TOLERANCE = 0.2
_EXAMPLE = "('x < 0', 'x > 0')"


@dataclass(frozen=True, eq=False)
class Question:
    """The free-energy difference `between` two states or, if that is None, the whole surface.

    `tolerance` is the largest standard error that is acceptable, in kT.
    """

    between: tuple[Any, Any] | None = None
    tolerance: float = DEFAULT_TOLERANCE

    @classmethod
    def given(cls, between: Any = None, tolerance: Any = None) -> "Question":
        """Return the question that a user's arguments state. None stands for a default."""
        if between is not None:
            if not isinstance(between, list | tuple) or len(between) != 2:
                raise SettingError(
                    f"between={shown(between)} is not two states. Give, for example, {_EXAMPLE}."
                )
            for state in between:
                if state is None or isinstance(state, int | float | dict):
                    raise SettingError(
                        f"{shown(state)} is not a state. Give a basin, its name or a condition, "
                        f"as in between={_EXAMPLE}."
                    )
            between = tuple(between)
        if tolerance is None:
            return cls(between)
        if units.is_quantity(tolerance):
            raise SettingError(
                f"tolerance={shown(str(tolerance))} has a unit. Give the standard error that you "
                "want as a plain number, in kT."
            )
        return cls(between, checks.positive("tolerance", tolerance))

    @classmethod
    def of_option(cls, until_converged: Any) -> "Question | None":
        """Return the question of the option ``until_converged``, or None if that is false."""
        if isinstance(until_converged, Mapping):
            keys = checks.keys("until_converged", until_converged, ("between", "tolerance"))
            return cls.given(**keys)
        if isinstance(until_converged, bool | np.bool_):
            return cls() if until_converged else None
        raise SettingError(
            f"until_converged={shown(until_converged)} is not true, false or a table. Give, for "
            f"example, {{'between': {_EXAMPLE}, 'tolerance': 0.1}}."
        )

    def require_text(self) -> None:
        """Refuse states that a folder cannot store."""
        for state in self.between or ():
            if not isinstance(state, str):
                raise SettingError(
                    f"A folder cannot store the state {shown(state)}. With output=, give "
                    f"until_converged the names of basins, or conditions such as {_EXAMPLE}."
                )

    def to_table(self) -> dict[str, Any]:
        """Return the arguments that state this question. `of_option` reads such a table."""
        return {"between": self.between, "tolerance": self.tolerance}

    def is_same(self, other: "Question | None") -> bool:
        """Tell whether `other` asks the same. States that are not text must be the same objects."""
        return other is not None and _identity(self) == _identity(other)


def _identity(question: Question) -> list[Any]:
    states = (state if isinstance(state, str) else id(state) for state in question.between or ())
    return [question.tolerance, *states]


WHOLE_SURFACE = Question()
