"""The arrays that hold a batch of replicas' bias and observations, in bounded memory."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from metashus.analysis.record import FRAME_TAIL, Record
from metashus.base.logs import log_normalised, with_floor
from metashus.bias.model import BiasModel
from metashus.bias.state import STATE
from metashus.engine.bookkeeping import PLAN
from metashus.jit.memory import aligned_zeros

_SNAPSHOTS_PER_BLOCK = 16
_MAX_BYTES_PER_CHUNK = 2**24


@dataclass(frozen=True)
class Keeping:
    """What a run keeps.

    Attributes
    ----------
    stride
        The steps between frames.
    max_frames
        If not None, the stride doubles whenever there would be more frames than this.
    tally
        The steps between entries in the histogram.
    interval
        The fewest steps between snapshots of the bias, and in a block.
    blocks
        When this many blocks are full, they merge in pairs.
    streamed
        Whether frames and hills are taken away after each chunk.
    """

    stride: int
    max_frames: int | None
    tally: int
    interval: int
    blocks: int
    streamed: bool = False

    def stride_at(self, steps: int) -> int:
        """Return the stride of a run of this length."""
        stride = self.stride
        while self.max_frames is not None and steps // stride > self.max_frames:
            stride *= 2
        return stride

    def block_length_at(self, steps: int) -> int:
        """Return the steps in a block of a run of this length."""
        length = self.interval
        while steps > length * self.blocks:
            length *= 2
        return length

    def interval_at(self, steps: int) -> int:
        """Return the steps between snapshots at this point of a run."""
        return max(self.interval, self.block_length_at(steps) // _SNAPSHOTS_PER_BLOCK)


class Ledger:
    """The state of `width` biases, with the block sums and frames of their walkers.

    All that it holds is a function of the step alone, however the run was cut into chunks.
    """

    def __init__(self, model: BiasModel, keeping: Keeping, width: int, walkers: int, size: int):
        self.model, self.keeping, self.width, self.walkers = model, keeping, width, walkers
        cells, levels = model.grid.size, model.initial_levels
        self.state, self.table = aligned_zeros(STATE.size, width), aligned_zeros(width, model.row)
        self.table[:, :cells] = levels
        rule = model.rule
        flattened = levels - rule.a * with_floor(levels, rule.floor)
        start: dict[str, Any] = {
            "log_sum": log_normalised(levels)[1],
            "log_flat": log_normalised(flattened)[1],
        }
        start |= {"wait": rule.pace, "review_in": model.review_interval, "log_step": -math.inf}
        for name, value in start.items():
            STATE.view(self.state, name)[...] = value
        self.blocks = np.zeros((width, keeping.blocks, 2, cells))
        self.block_length, self.stride = keeping.interval, keeping.stride
        self.columns = size + len(model.grid.axes) + len(FRAME_TAIL)
        self.frames = np.empty((0, walkers, self.columns, width))
        self.plan = np.zeros(PLAN.size)
        self.log = np.array([-1.0])

    @property
    def steps(self) -> int:
        """The steps done."""
        return self.steps_of(0)

    def steps_of(self, lane: int) -> int:
        """Return the steps done in a lane. Lanes differ only in a search for exits."""
        return int(STATE.view(self.state, "steps")[lane])

    @property
    def frame_count(self) -> int:
        """The frames held."""
        return int(PLAN.view(self.plan, "frames"))

    def prepare(self, last: int) -> int:
        """Plan the next chunk and make room for it. Return its last step, at most `last`."""
        keeping, done = self.keeping, self.steps
        if self.block_length < keeping.block_length_at(done + 1):
            half = keeping.blocks // 2
            for k in range(half):
                np.add(self.blocks[:, 2 * k], self.blocks[:, 2 * k + 1], out=self.blocks[:, k])
            self.blocks[:, half:] = 0
            self.block_length *= 2
        last = min(last, self.block_length * keeping.blocks)
        if keeping.streamed:
            last = self._make_room_to_stream(last)
        self.thin(keeping.stride_at(last))
        self._make_room_for_frames(last // self.stride - done // self.stride)
        interval = keeping.interval_at(last)
        plan = {"last": last, "block_length": self.block_length, "block_row": self.blocks[0].size}
        plan |= {"stride": self.stride, "tally": keeping.tally, "interval": interval}
        for name, every in (
            ("frame", self.stride),
            ("tally", keeping.tally),
            ("snapshot", interval),
        ):
            plan[f"next_{name}"] = (done // every + 1) * every
        for name, value in plan.items():
            self.plan[PLAN.fields[name][0]] = value
        return last

    def _make_room_to_stream(self, last: int) -> int:
        done, doubles = self.steps, _MAX_BYTES_PER_CHUNK // 8
        last = min(last, done + self.stride * max(1, doubles // (self.walkers * self.columns)))
        if self.model.has_hills:
            cvs, pace = len(self.model.grid.axes), self.model.rule.pace
            per_deposit = self.walkers * 3**cvs * (cvs + 2)
            last = min(last, done + pace * max(1, doubles // per_deposit))
            self.log = np.empty(1 + (last // pace - done // pace) * per_deposit)
            self.log[0] = 0
        return last

    def thin(self, stride: int) -> None:
        """Keep only the frames at multiples of `stride`, if that is longer than the present one."""
        if stride > self.stride:
            every = stride // self.stride
            self.frames = self.frames[every - 1 : self.frame_count : every].copy()
            PLAN.view(self.plan, "frames")[...] = len(self.frames)
            self.stride = stride

    def _make_room_for_frames(self, more: int) -> None:
        """Rows that are written never change, so the runs already handed out stay as they were."""
        count = self.frame_count
        if count + more > len(self.frames):
            room = min(2 * count, self.keeping.max_frames or 2 * count)
            grown = np.empty((max(count + more, room), *self.frames.shape[1:]))
            grown[:count] = self.frames[:count]
            self.frames = grown

    def drain(self) -> tuple[np.ndarray, np.ndarray]:
        """Hand over the new frames, and the new hills as rows of (step, centre, height)."""
        frames = self.frames[: self.frame_count].reshape(-1, self.columns)
        columns = len(self.model.grid.axes) + 2
        hills = self.log[1 : 1 + max(int(self.log[0]), 0) * columns].reshape(-1, columns)
        PLAN.view(self.plan, "frames")[...] = 0
        self.log = np.array([-1.0])
        return frames, hills

    def record(self, lane: int, accepted: float, inside: float, strain: float) -> Record:
        """Return what one lane holds, with the walkers' diagnostics."""
        steps, interval = self.steps, self.keeping.interval_at(self.steps)
        levels = self.table[lane, : self.model.grid.size].copy()
        return Record(
            steps=steps,
            stride=self.stride,
            frames=self.frames[: self.frame_count, :, :, lane].reshape(-1, self.columns),
            levels=levels,
            raised=levels != self.model.initial_levels,
            blocks=self.blocks[lane, : -(-steps // self.block_length)].copy(),
            block_length=self.block_length,
            summed_steps=steps // interval * interval,
            log_step=float(STATE.view(self.state, "log_step")[lane]),
            accepted=accepted,
            inside=inside,
            strain=strain,
        )

    def saved(self) -> dict[str, np.ndarray]:
        """Return by name what a checkpoint needs of the first lane, beside its `record`."""
        arrays = {f"bias.{name}": STATE.view(self.state, name)[0] for name in STATE.fields}
        return arrays | {"bias.spare": self.table[0, self.model.grid.size :]}

    def restore(self, record: Record, arrays: dict[str, np.ndarray]) -> None:
        """Undo `record` and `saved`."""
        for name in STATE.fields:
            STATE.view(self.state, name)[0] = arrays[f"bias.{name}"]
        self.table[0] = np.concatenate([record.levels, arrays["bias.spare"]])
        self.blocks[0, : len(record.blocks)] = record.blocks
        self.block_length = record.block_length
