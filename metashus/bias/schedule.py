"""How often a run records, so that its memory stays bounded however long it gets.

Every interval here depends on the step alone. That is why a run records the same, however it is cut
into chunks or resumed.
"""

from dataclasses import dataclass

import numpy as np

#: With this many snapshots, a block's mean is hardly noisier than with one at every step.
_SNAPSHOTS_PER_BLOCK = 16
#: A history has rows up to this many deposits, which take hours even for the fastest model.
_HISTORY_SPAN = 2**36
#: An interval that no run reaches.
_NEVER = 2**52


@dataclass(frozen=True)
class OutputSchedule:
    """The intervals at which a `Recorder` records, in steps.

    Attributes
    ----------
    stride
        The steps between frames.
    max_frames
        If not None, the stride doubles whenever there would be more frames than this.
    visit_interval
        The steps between entries in the histogram.
    snapshot_interval
        The fewest steps between snapshots of the bias. It is also the length of the first blocks.
    blocks
        When this many blocks are full, they merge in pairs.
    streamed
        Whether frames and deposits are taken away after each chunk, to be written to a folder.
    history_rows
        The most times at which the whole table is kept.
    """

    stride: int
    max_frames: int | None
    visit_interval: int
    snapshot_interval: int
    blocks: int
    streamed: bool = False
    history_rows: int = 0

    @classmethod
    def no_output(cls, visit_interval: int = _NEVER) -> "OutputSchedule":
        """Return the schedule of a run whose frames and averages nobody will ask for."""
        return cls(_NEVER, None, visit_interval, _NEVER, blocks=1)

    def history_steps(self, pace: int) -> np.ndarray:
        """Return the steps at which the table is kept: 0, and then evenly in the logarithm."""
        deposits = np.geomspace(1, _HISTORY_SPAN, max(self.history_rows - 1, 0)).round()
        return pace * np.unique(np.r_[0, deposits])[: self.history_rows]

    def stride_at(self, steps: int) -> int:
        """Return the stride of a run of this length."""
        stride = self.stride
        while self.max_frames is not None and steps // stride > self.max_frames:
            stride *= 2
        return stride

    def block_length_at(self, steps: int) -> int:
        """Return the steps in each block of a run of this length."""
        length = self.snapshot_interval
        while steps > length * self.blocks:
            length *= 2
        return length

    def snapshot_interval_at(self, steps: int) -> int:
        """Return the steps between snapshots at this point of a run."""
        return max(self.snapshot_interval, self.block_length_at(steps) // _SNAPSHOTS_PER_BLOCK)
