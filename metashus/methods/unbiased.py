"""`Unbiased`, the method with no bias, against which the others can be compared."""

from dataclasses import dataclass

from metashus.base import checks
from metashus.bias.method import Method, Rule
from metashus.bias.setup import RunSetup


@checks.keywords
@dataclass(frozen=True)
class Unbiased(Method):
    """Plain sampling. The free energy comes from the histogram of the CVs."""

    def rule(self, arena: RunSetup) -> Rule:
        return Rule(a=0.0)
