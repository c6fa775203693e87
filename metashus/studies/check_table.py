"""The result of `verify`: a table of checks, each with its figure and its tolerance."""

from dataclasses import dataclass

from metashus.base.text import table

#: Two implementations of the same algorithm may differ in ln θ̃ only by accumulated rounding.
THETA_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Check:
    """The result of one check in group `number`. The `figure` must not exceed `tolerance`.

    A `control` has an error put in on purpose, so its figure must exceed the tolerance.
    """

    number: int
    name: str
    figure: float
    tolerance: float
    control: bool = False

    @property
    def passed(self) -> bool:
        """Whether the figure is on the correct side of the tolerance. NaN never passes."""
        return self.figure > self.tolerance if self.control else self.figure <= self.tolerance


@dataclass(frozen=True, repr=False)
class Verification:
    """The `checks` that `verify` made. It is true if all passed, and prints as a table."""

    checks: tuple[Check, ...]

    @property
    def passed(self) -> bool:
        """Whether every check passed."""
        return all(check.passed for check in self.checks)

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        rows = []
        for check in self.checks:
            limit = f"{'>' if check.control else '<='} {check.tolerance:g}"
            status = "ok" if check.passed else "MISS"
            rows.append([str(check.number), check.name, f"{check.figure:.2g}", limit, status])
        summary = f"All {len(rows)} checks passed."
        if missed := sum(not check.passed for check in self.checks):
            summary = f"{missed} of {len(rows)} checks missed."
        return table(["", "check", "figure", "tolerance", ""], rows) + "\n" + summary
