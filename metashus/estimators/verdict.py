"""The result of the convergence checks, in sentences that a user can act on.

`Run.verdict` and `Ensemble.verdict` return it. The checks themselves are in other modules.
"""

from dataclasses import dataclass

from metashus.base.document import Document
from metashus.estimators.estimate import Estimate


@dataclass(frozen=True, repr=False)
class Verdict:
    """Whether a run looks converged. It is true in an ``if`` when no check failed.

    Attributes
    ----------
    reasons
        One text for each check that failed. Each says what is wrong and what to do.
    notes
        Further remarks, which do not count against convergence.
    difference
        For a verdict ``between`` two states that were both sampled: F(b) − F(a).
    """

    reasons: tuple[str, ...]
    notes: tuple[str, ...] = ()
    difference: Estimate | None = None

    @property
    def converged(self) -> bool:
        """Whether all checks passed. They cannot detect a state that the run never visited."""
        return not self.reasons

    def __bool__(self) -> bool:
        return self.converged

    @property
    def headline(self) -> str:
        """The verdict in one sentence."""
        return "Converged, as far as this run can tell." if self.converged else "Not converged."

    def __str__(self) -> str:
        notes = [f"Note: {note}" for note in self.notes]
        return "\n- ".join([self.headline, *self.reasons, *notes])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        document = Document("")
        add_verdict(document, self)
        return document.fragment()


def add_verdict(document: Document, verdict: Verdict) -> None:
    """Add a verdict's box to a document, and its notes below that."""
    document.verdict(verdict.headline, verdict.reasons, verdict.converged)
    for note in verdict.notes:
        document.aside(note)
