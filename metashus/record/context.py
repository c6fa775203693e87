"""What the maker of some samples knows about them, beyond the samples themselves.

A simulation and an importer each fill this in. The verdict and the report pass it on to the user,
so they never need to ask where a run came from.
"""

from dataclasses import dataclass, field
from typing import Any


def has_users_method(settings: dict[str, Any]) -> bool:
    """Tell whether a run's `settings` name a method that its user wrote."""
    return "python" in settings["method"]


@dataclass(frozen=True)
class Context:
    """Facts about a run, and the words with which to give advice on it.

    Attributes
    ----------
    settings
        The arguments that made the run, with the keys of a configuration file.
    seed
        The seed that repeats the run, if it is known.
    acceptance
        The share of the moves that were accepted.
    walled_cvs
        The CVs that a wall keeps near their bounds. The probability beyond those is not wanted.
    assumptions
        What was taken for granted in reading the run, in sentences.
    doubts, notes
        Sentences for the verdict. Any doubt keeps the run from being called converged.
    stronger_bias, narrower_range, wider_range
        How the user can get each of these, as a phrase in the imperative.
    """

    settings: dict[str, Any] = field(default_factory=dict)
    seed: int | None = None
    acceptance: float = 1.0
    walled_cvs: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    stronger_bias: str = ""
    narrower_range: str = "start a new run with narrower bounds"
    wider_range: str = "Widen them"

    @property
    def method_name(self) -> str:
        """The kind of method that made the run."""
        method = self.settings.get("method", {})
        kind = method.get("kind", "an unknown method")
        return f"parallel {kind}" if method.get("parallel") else kind
