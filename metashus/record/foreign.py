"""What sets a run apart that was read from another program's files."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Foreign:
    """Such a run has the files' columns for coordinates, with the time first. A row is a step.

    Attributes
    ----------
    assumptions
        What the reader took for granted or decided, in sentences.
    doubts
        What it saw that keeps the run from being called converged.
    domains
        The bounds of each column that is periodic.
    features
        The columns that describe the system, and are not its CVs.
    is_projection
        Whether its CVs are others than those that were biased.
    energy_unit
        That of the files, if the user has named it.
    """

    assumptions: tuple[str, ...]
    doubts: tuple[str, ...]
    domains: dict[str, tuple[float, float]]
    features: tuple[str, ...]
    is_projection: bool = False
    energy_unit: str = ""
