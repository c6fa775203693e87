"""`Proposal`: checks the user's move of `MetropolisHastings`, and joins it to the compiled loop.

The move is tried only from the starting state, and never from a displaced one. It may therefore
rely on what it keeps true, such as spins that are +1 or −1.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from metashus.base.errors import SettingError, shown, warn
from metashus.fields.function import name_of
from metashus.fields.space import Space
from metashus.integrators import metropolis_hastings
from metashus.jit.callbacks import ProposalCallback, is_number
from metashus.jit.source import Source
from metashus.jit.user_functions import fingerprint

#: The moves that are tried before a run. They usually reach each branch of a mixture of moves.
_TRIALS = 32
#: A proposal that changes nothing in this many moves is refused. A correct one that changes the
#: state once in 500 moves passes with a probability of 99.995%.
_MAX_IDLE_TRIALS = 5000


class Proposal:
    """The move of `kernel`, for a walker that begins at `start` and stays between the `walls`."""

    def __init__(
        self,
        kernel: metropolis_hastings.MetropolisHastings,
        space: Space,
        start: np.ndarray,
        walls: np.ndarray,
    ) -> None:
        self._kernel, self._space, self._start, self._walls = kernel, space, start, walls
        self._name = f"propose={name_of(kernel.propose)}"
        # The callback, with the fingerprint that the function had when the callback was made.
        self._known: tuple[str, ProposalCallback] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_known": None}

    def _random_numbers(self) -> Iterator[np.ndarray]:
        """Yield the argument ``random`` for one trial after another, the same in every version."""
        from scipy import special

        bits, uniforms = np.random.PCG64(0), self._kernel.uniforms
        while True:
            random = ((bits.random_raw(uniforms + self._kernel.normals) >> 12) + 0.5) * 2.0**-52
            random[uniforms:] = special.ndtri(random[uniforms:])
            yield random

    def _move(self, x: np.ndarray, random: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the proposed point and the log-ratio, from Python. Refuse a faulty result."""
        moved, kernel = x.copy(), self._kernel
        try:
            with np.errstate(all="ignore"):
                result = kernel.propose(moved, random.copy())
        except Exception as error:
            raise SettingError(
                f"{self._name} raised {error!r} {self._place(x, random)}. It must take (x, random),"
                f" where x has {x.size} number(s), and random has uniforms={kernel.uniforms} and "
                f"then normals={kernel.normals}."
            ) from error
        if not (is_number(result) and result < math.inf):
            raise SettingError(
                f"{self._name} returned {shown(result)} {self._place(x, random)}. It must change x "
                "in place, and return the number ln q(new → old) − ln q(old → new). Return 0.0 "
                "for a symmetric move, and -inf to reject a move."
            )
        if result > -math.inf and np.isnan(moved).any():
            raise SettingError(
                f"{self._name} put NaN into x {self._place(x, random)}. Correct it, or return -inf "
                "to reject such a move."
            )
        return moved, float(result)

    def _place(self, x: np.ndarray, random: np.ndarray) -> str:
        return f"at {self._space.describe(x)}, with random={shown(random.round(6).tolist())}"

    def _trials(self, count: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, float]]:
        """Yield (x, random, proposed point, log-ratio) for `count` moves from the start.

        No move starts from a proposed point, since the energy may forbid that point.
        """
        for random in itertools.islice(self._random_numbers(), count):
            yield self._start, random, *self._move(self._start, random)

    def check(self) -> None:
        """Refuse a move that is faulty at the start, and warn if it cannot be compiled."""
        for x, random, moved, log_ratio in self._trials(_TRIALS):
            again, repeated = self._move(x, random)
            if repeated != log_ratio or not np.array_equal(again, moved, equal_nan=True):
                raise SettingError(
                    f"{self._name} gives different moves for the same x and random, so a run could "
                    "not be repeated or resumed. Take every random number from its argument "
                    "random, and ask for enough with uniforms= and normals=."
                )
        if all(np.array_equal(x, moved) for x, _, moved, _ in self._trials(_MAX_IDLE_TRIALS)):
            raise SettingError(
                f"{self._name} left x unchanged in {_MAX_IDLE_TRIALS:,} moves from the start. It "
                "must change x in place: write x[i] = ... or x[:] = ..., and not x = .... If it "
                "does, start from a state that it can change."
            )
        if obstacle := self.callback.obstacle:
            warn(
                f"numba cannot compile {self._name}, so it runs in Python, which is slower "
                f"({obstacle})."
            )

    def explain_failure(self, x: np.ndarray, random: np.ndarray) -> str:
        """Return sentences that say why the move from `x` with these `random` numbers failed."""
        try:
            self._move(x, random)
        except SettingError as error:
            return str(error)
        return f"{self._name} gave NaN or raised an error {self._place(x, random)}. Correct it."

    def _allowed_trials(self) -> list[tuple[np.ndarray, float]]:
        """Return the proposed point and the log-ratio of each trial that a run would evaluate."""
        low, high = self._walls
        return [
            (moved, log_ratio)
            for _, _, moved, log_ratio in self._trials(_TRIALS)
            if log_ratio > -math.inf and ((low <= moved) & (moved <= high)).all()
        ]

    def nearby_point(self) -> np.ndarray:
        """Return a state that one move makes from the start, or else the start."""
        points = (moved for moved, _ in self._allowed_trials() if (moved != self._start).any())
        return next(points, self._start)

    def signature(self) -> list[float]:
        """Return two numbers that tell this move from another, for a resume or a worker process.

        They are sums over the changes of x and over the log-ratios. The unequal weights keep
        opposite changes from cancelling. Stored runs depend on this exact pattern.
        """
        weights, sums = np.sin(np.arange(self._start.size) + 1), np.zeros(2)
        for k, (moved, log_ratio) in enumerate(self._allowed_trials()):
            sums += math.cos(k) * np.array([np.arctan(moved - self._start) @ weights, log_ratio])
        return sums.tolist()

    @property
    def callback(self) -> ProposalCallback:
        """The C function, which is made again if the move or a value that it reads has changed."""
        propose = self._kernel.propose
        # A function that runs in Python always sees the current values, so it needs no update.
        if self._known is None or not (
            self._known[1].obstacle or self._known[0] == fingerprint(propose, by_id=True)
        ):
            probes = [(x, random) for x, random, _, _ in self._trials(_TRIALS)]
            callback = ProposalCallback(propose, probes)
            self._known = "" if callback.obstacle else fingerprint(propose, by_id=True), callback
        return self._known[1]

    def emit(self, source: Source) -> dict[str, Any]:
        """Define ``propose`` and ``proposal_failed``.

        Return the kernel's numbers that they need.
        """
        source.callbacks.append(callback := self.callback)
        arguments, call = "kernel, here, trial, noise, size", metropolis_hastings.call_proposal
        counts = f"{self._kernel.uniforms}, {self._kernel.normals}"
        source.define(arguments, [f"return {source.use(call)}({arguments}, {counts})"], "propose")
        source.use(metropolis_hastings.proposal_failed, "proposal_failed")
        walls = {"has_walls": np.isfinite(self._walls).any(), "coordinates": self._space.size}
        return {"address": callback.address, **walls}
