"""What a method is, and the checks that methods share."""

import inspect
import math
from abc import ABC, abstractmethod
from typing import Any

from metashus.base import checks
from metashus.base.errors import SettingError, warn
from metashus.bias.model import Arena, Rule


class Method(ABC):
    """A rule for the size of deposits, as a frozen dataclass of its settings."""

    @abstractmethod
    def _rule(self, arena: Arena) -> Rule:
        """Return its compiled rule and numbers for a run, or refuse the run."""

    def _variable(self) -> list[str]:
        """Return the settings that `_varied` can change."""
        return list(inspect.signature(type(self)).parameters)

    def _varied(self, changes: dict[str, Any]) -> "Method":
        """Return a copy with some settings changed."""
        return type(self)(
            **{name: getattr(self, name) for name in Method._variable(self)} | changes
        )

    def _scaled(self, rule: Rule, log_factor: float) -> "Method":
        """Return a copy whose first growth is exp(`log_factor`) times that of its `rule`."""
        return self._varied({"gamma": math.exp(rule.numbers["log_gamma"] + log_factor)})

    def _require_strata(self, arena: Arena) -> None:
        if arena.sigmas is not None:
            raise SettingError(
                f"{type(self).__name__} is defined on strata, but the CVs have sigma=. Give them "
                "bins= alone, or use WellTempered, which has Gaussian hills."
            )


def exponent_alpha(alpha: Any) -> float:
    """Return α, the exponent at which the step size falls."""
    alpha = checks.within("alpha", alpha, 0, 1, "(]")
    if alpha <= 0.5:
        warn(
            f"alpha={alpha:g} is outside (1/2, 1], where convergence is proved. The estimate may "
            "keep fluctuating."
        )
    return alpha


def exponent_a(a: Any) -> float:
    """Return the exponent of ρ(t) = t^a, the share of the free energy that the bias removes."""
    return checks.within("a", a, 0, 1)


def switch_step(switch_at: Any) -> int | None:
    """Return the step from which a run goes on as α = 1, or None."""
    return None if switch_at is None else checks.count("switch_at", switch_at)
