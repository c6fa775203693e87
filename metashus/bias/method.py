"""The interface of a method. The built-in methods and users' own both implement it.

A method can change the bias in two ways. Its `Rule` makes a small *deposit* every few steps, in
compiled code. Its `Method.revise` may change the whole bias now and then, in plain NumPy.
"""

import inspect
import math
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from metashus.base import checks
from metashus.base.errors import SettingError
from metashus.base.grid import Grid
from metashus.bias.deposits import Deposit
from metashus.bias.record import Record
from metashus.bias.setup import RunSetup


@checks.keywords
@dataclass(frozen=True)
class Rule:
    """How a method deposits, in compiled code.

    Parameters
    ----------
    a
        The share of the free energy that the bias is to remove. The table holds ln θ̃ =
        V_bias/(a·kT).
    growth
        ``growth(numbers, state, deposit)`` returns ln G, where G is the relative increment of θ̃.
        None means that the method makes no deposits. `state` is not a `State`: it has the
        ``steps``, the ``deposits``, ln S as ``log_sum``, and the method's single numbers under
        ``own``. `deposit` has:

        - ``log_theta``, also called ``level``: the table at the walker.
        - ``shift``: the table minus the method's own estimate of −F/kT, if it has one.
        - ``log_rho_over_theta``: ln(ρ(θ)/θ) at the walker.
        - ``log_step_size``: set it to ln γ_n, which the run records.
        - ``memory``: set it to any number, which is ``state.memory`` at the next deposit.
    numbers
        The constants that `growth` reads from its first argument, by name.
    pace
        The steps from one deposit to the next.
    deposit
        How G changes the table. The default is a `StratumDeposit` or a `HillDeposit`.
    floor
        The walker feels the bias kT·ln ρ(θ), with ρ(t) = max(t, floor)^a.
    rho
        On strata, a formula of ``t`` or a function in place of that ρ. Then `a` must be 1.
    log_theta0
        ln θ̃ at the start: one number, or one for each cell. Its smallest value is subtracted from
        the table, and so from what `growth` reads as ``log_theta`` and ``log_sum``.
    switch
        The value of ``state.switch_at``, after which `growth` should let the deposits shrink. In
        place of a step, it may be a `Method` whose `revise` sets ``own["switch_at"]`` when it is
        time. `metashus.methods.switching` has an example.
    review
        A compiled ``review(numbers, state, log_theta, saved, cells)``, which is called after each
        1024 deposits or more. `log_theta` is the table, with `cells` entries. `saved` is a second
        table for its own use, which starts as a copy of `log_theta`. `WangLandau` has an example.
    """

    a: float = 1.0
    growth: Callable[..., Any] | None = None
    numbers: dict[str, float] = field(default_factory=dict)
    pace: int = 1
    _: KW_ONLY
    deposit: Deposit | None = None
    floor: float = 0.0
    rho: Any = None
    log_theta0: Any = 0.0
    switch: "float | Method" = math.inf
    review: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        checks.set_fields(self, a=checks.within("a", self.a, 0, 1))
        checks.set_fields(self, pace=checks.count("pace", self.pace))
        checks.set_fields(self, floor=checks.within("floor", self.floor, 0, 1, "[)"))


@dataclass(eq=False, slots=True)
class State:
    """The bias of one replica, as its method sees it. The method may change the last three fields.

    Attributes
    ----------
    grid
        As in `RunSetup`, and so are `kT` and `sigmas`.
    step
        The number of steps that are done.
    bias
        V_bias on the grid, an energy.
    own
        The method's arrays and numbers, by name. They go into each checkpoint.
    interval
        The steps from one call of `Method.revise` to the next, or None for no more calls.
    """

    grid: Grid
    kT: float
    sigmas: Any
    step: int
    bias: np.ndarray
    own: dict[str, Any]
    interval: int | None


@dataclass(frozen=True, eq=False)
class Visits:
    """Where the walkers have been since the last revision.

    Attributes
    ----------
    counts
        How often a walker was seen in each cell of the grid. The walkers are counted at the
        revision and at every eighth step. On OpenMM that is at every deposit, or every 100 steps.
    cv_values
        Where they are now, shape (walkers, CVs).
    """

    counts: np.ndarray
    cv_values: np.ndarray


class Method:
    """A way to build the bias. A subclass overrides what it needs, and holds only its settings.

    Make it a frozen dataclass. All that changes in a run belongs in the `State`, because one method
    object serves many replicas at once.
    """

    #: Whether a CV with neither bins nor sigma gets a default sigma.
    _has_default_sigma = False
    #: How the user can make the bias reach higher, as a phrase for the verdict.
    _stronger_bias = ""

    def rule(self, arena: RunSetup) -> Rule:
        """Return how the method deposits in compiled code. By default it makes no deposits.

        `arena` is the run's set-up: its grid, kT and time step.
        """
        return Rule()

    def start(self, state: State) -> None:
        """Set the state before step 1. The bias is zero, or the simulation's `initial_bias`."""

    def revise(self, state: State, visits: Visits) -> None:
        """Change the state, in plain NumPy. This is called every ``state.interval`` steps."""

    def free_energy(self, state: State) -> np.ndarray | None:
        """Return the method's own estimate of F on the grid. Without one, F is −V_bias/a."""
        return None

    @staticmethod
    def _doubts(settings: dict[str, Any], grid: Grid, record: Record) -> Iterator[str]:
        """Yield the method's own reasons why a run is not converged.

        A stored run has no method object, so this and `_notes` take its table of `settings`.
        """
        yield from ()

    @staticmethod
    def _notes(settings: dict[str, Any], record: Record) -> Iterator[str]:
        """Yield the method's own notes for the verdict."""
        yield from ()

    def _setting_names(self) -> list[str]:
        """Return the settings that `_with_settings` can change."""
        return list(inspect.signature(type(self)).parameters)

    def _with_settings(self, changes: dict[str, Any]) -> "Method":
        """Return a copy with some settings changed."""
        names = inspect.signature(type(self)).parameters
        if missing := [name for name in names if not hasattr(self, name)]:
            raise SettingError(
                f"{type(self).__name__} does not keep {missing}. Make it a dataclass."
            )
        return type(self)(**{name: getattr(self, name) for name in names} | changes)

    def _ready_to_match(self, setup: RunSetup, hill_height: float) -> "Method":
        """Return a copy whose first deposit is like the next ones, and is not damped.

        `match_first_deposit` calls this, and then `_with_larger_deposits`.
        """
        return self

    def _with_larger_deposits(self, rule: Rule, log_factor: float) -> "Method":
        """Return a copy whose first increment G is exp(`log_factor`) times that of its `rule`.

        By default, the first of the usual settings is scaled. The caller checks the result.
        """
        for name in ("height", "rate", "gamma"):
            if name in self._setting_names() and isinstance(size := getattr(self, name), Real):
                return self._with_settings({name: size * math.exp(log_factor)})
        return self


class Retargeting(Method):
    """A method whose `free_energy` is a sum of its deposits, as in the paper.

    Its revisions change only the distribution that the bias aims at. So the estimate keeps its
    additive constant from one revision to the next, and its errors are found as for the paper's.
    The class adds no code. A method inherits from it to declare this property.
    """
