"""The arrays in which a bias records frames, histograms and the average of its table.

Compiled code fills them (`metashus.bias.recording`), and it cannot allocate memory. So a run goes
in chunks of steps, and `Recorder.prepare` makes room before each chunk.
"""

import numpy as np

from metashus.bias.deposits import OpesDeposit
from metashus.bias.model import BiasModel
from metashus.bias.record import BIAS_COLUMNS
from metashus.bias.recording import EVENTS, PLAN
from metashus.bias.schedule import OutputSchedule

#: A streamed run ends a chunk before its frames, or its deposits, pass this many numbers (16 MiB).
_NUMBERS_PER_CHUNK = 2**21


class Recorder:
    """The records of `lanes` replicas, which have `walkers` walkers each.

    A frame starts with `engine_columns` numbers that the engine fills in, such as coordinates. The
    recorder does not know what they mean.

    Attributes
    ----------
    blocks, frames, history
        As in `Record`, with one more axis for the lanes.
    deposits
        The number of listed hills or Gaussians, or −1 if none are listed, and then their rows.
    """

    def __init__(
        self,
        model: BiasModel,
        schedule: OutputSchedule,
        lanes: int,
        walkers: int,
        engine_columns: int,
    ) -> None:
        self._model, self.schedule, self.walkers = model, schedule, walkers
        cvs = len(model.grid.axes)
        self.blocks = np.zeros((lanes, schedule.blocks, model.block_rows, model.grid.size))
        self.block_length, self.stride = schedule.snapshot_interval, schedule.stride
        self.engine_columns = engine_columns
        self.columns = engine_columns + cvs + len(BIAS_COLUMNS)
        self.frames = np.empty((0, walkers, self.columns, lanes))
        self.deposits = np.array([-1.0])
        self._deposit_columns = 2 * cvs + 3 if isinstance(model.deposit, OpesDeposit) else cvs + 2
        self._plan = np.zeros(PLAN.size)
        self._history_steps = steps = schedule.history_steps(model.rule.pace)
        self.history = np.zeros((lanes, len(steps), 2 + 2 * model.grid.size))
        self._first_of_history = 0
        PLAN.view(self._plan, "history_steps")[: len(steps) + 1] = np.append(steps, np.inf)
        self._set_plan({"history_row": self.history[0].size})

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """The arrays of the compiled `Output`. `prepare` may replace them."""
        return self._plan, self.blocks, self.frames, self.deposits, self.history

    def _planned(self, name: str) -> int:
        return int(self._plan[PLAN.fields[name][0]])

    def _set_plan(self, values: dict[str, int]) -> None:
        for name, value in values.items():
            self._plan[PLAN.fields[name][0]] = value

    def due_steps(self, event: str, last: int) -> range:
        """Return the steps up to `last` at which one of the `EVENTS` is still due."""
        return range(self._planned(f"next_{event}"), last + 1, self._planned(f"{event}_interval"))

    def prepare(self, done: int, last: int) -> int:
        """Plan the chunk after step `done`, and make room. Return its last step, at most `last`."""
        schedule = self.schedule
        if self.block_length < schedule.block_length_at(done + 1):
            self._merge_blocks()
        last = min(last, self.block_length * schedule.blocks)
        if schedule.streamed:
            last = self._limit_streamed_chunk(done, last)
        self.thin(schedule.stride_at(last))
        self._make_room_for_frames(last // self.stride - done // self.stride)
        plan = {"last_step": last, "block_length": self.block_length}
        intervals = self.stride, schedule.visit_interval, schedule.snapshot_interval_at(last)
        for event, interval in zip(EVENTS, intervals, strict=True):
            plan[f"{event}_interval"] = interval
            plan[f"next_{event}"] = (done // interval + 1) * interval
        self._set_plan(plan | {"block_row": self.blocks[0].size})
        return last

    def _merge_blocks(self) -> None:
        half = self.schedule.blocks // 2
        for k in range(half):
            np.add(self.blocks[:, 2 * k], self.blocks[:, 2 * k + 1], out=self.blocks[:, k])
        self.blocks[:, half:] = 0
        self.block_length *= 2

    def _limit_streamed_chunk(self, done: int, last: int) -> int:
        """Return where a chunk must end to stay small, and make room to list its deposits."""
        model, per_frame = self._model, self.walkers * self.columns
        last = min(last, done + self.stride * max(1, _NUMBERS_PER_CHUNK // per_frame))
        if model.listed_deposit:
            images, pace = 3 ** len(model.grid.axes), model.rule.pace
            per_deposit = self.walkers * images * self._deposit_columns
            last = min(last, done + pace * max(1, _NUMBERS_PER_CHUNK // per_deposit))
            self.deposits = np.empty(1 + (last // pace - done // pace) * per_deposit)
            self.deposits[0] = 0
        return last

    def thin(self, stride: int) -> None:
        """Keep only the frames at multiples of `stride`, if that is longer than the present one."""
        if stride > self.stride:
            every = stride // self.stride
            self.frames = self.frames[every - 1 : self._planned("frames") : every].copy()
            self._set_plan({"frames": len(self.frames)})
            self.stride = stride

    def _make_room_for_frames(self, more: int) -> None:
        """Grow into a new array, so that the results already handed out stay as they were."""
        count = self._planned("frames")
        if count + more > len(self.frames):
            room = min(2 * count, self.schedule.max_frames or 2 * count)
            grown = np.empty((max(count + more, room), *self.frames.shape[1:]))
            grown[:count] = self.frames[:count]
            self.frames = grown

    def frames_of(self, lane: int) -> np.ndarray:
        """Return the frames of one replica, shape (frames·walkers, columns)."""
        return self.frames[: self._planned("frames"), :, :, lane].reshape(-1, self.columns)

    def history_of(self, lane: int) -> np.ndarray:
        """Return the rows of one replica's history. A row never changes once it is written."""
        return self.history[lane, self._first_of_history : self._planned("history")]

    def restore_history(self, rows: np.ndarray, steps: int) -> None:
        """Go on from the history of a run of some `steps`. An older release's lacks early rows."""
        count = int(np.searchsorted(self._history_steps, steps))
        self._first_of_history = count - len(rows)
        self.history[0, self._first_of_history : count] = rows
        self._set_plan({"history": count})

    def take_new_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the frames and the deposits since the last call, and forget them."""
        frames, count = self.frames_of(0), max(int(self.deposits[0]), 0)
        deposits = self.deposits[1 : 1 + count * self._deposit_columns]
        self._set_plan({"frames": 0})
        self.deposits = np.array([-1.0])
        return frames, deposits.reshape(-1, self._deposit_columns)
