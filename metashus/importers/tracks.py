"""`Track`, a table of one walker's values over time, and the reader of PLUMED's COLVAR files.

A track holds the rows of a COLVAR file, or the centres of a walker's hills. One file may hold
several walkers, and one walker may have several files, so this module also splits and joins tracks.
All the importers work on tracks.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from metashus.base.errors import FileError, suggestion, warn
from metashus.base.text import PathLike
from metashus.files.plumed.hills import is_opes
from metashus.files.plumed.tables import Block, joined_column, read_blocks

#: The most walkers whose rows may take turns in one file. If the file has one time only, then a
#: time that stands still is the likelier cause, and the second limit holds.
_MAX_WALKERS, _MAX_WALKERS_AT_START = 4096, 16


@dataclass(frozen=True, eq=False)
class Track:
    """Rows of values over time. `source` names their file or files, for messages.

    Attributes
    ----------
    columns
        The arrays by name, each with one value per row. One of them is ``time``.
    domains
        The bounds of each periodic column.
    walker
        The walker of each row, if the rows of several walkers were merged.
    """

    source: str
    columns: dict[str, np.ndarray]
    domains: dict[str, tuple[float, float]]
    walker: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, chosen: slice | np.ndarray) -> "Track":
        columns = {name: values[chosen] for name, values in self.columns.items()}
        walker = None if self.walker is None else self.walker[chosen]
        return replace(self, columns=columns, walker=walker)

    @property
    def times(self) -> np.ndarray:
        """The time of each row."""
        return self.columns["time"]

    def with_times(self, times: np.ndarray) -> "Track":
        """Return a copy with other times."""
        return replace(self, columns=self.columns | {"time": times})

    def column(self, name: str, role: str) -> np.ndarray:
        """Return a column, or raise an error if it is missing or not finite.

        `role` says in the message why the column is needed, for example "a CV".
        """
        if name not in self.columns:
            raise FileError(
                f"{self.source} has no column {name!r}, which is {role}. "
                f"{suggestion(name, self.columns)}"
            )
        values = self.columns[name]
        if not (finite := np.isfinite(values)).all():
            raise FileError(
                f"In {self.source}, {name} is {role}, but is missing or not finite in "
                f"{np.sum(~finite):,} of {len(self):,} rows, first at time "
                f"{self.times[~finite][0]:g}. Cut those rows from the file."
            )
        return values

    def values(self, names: Sequence[str]) -> np.ndarray:
        """Return the columns of some CVs as one array, shape (rows, CVs)."""
        return np.column_stack([self.column(name, "a CV") for name in names])


def concatenated(tracks: Sequence[Track]) -> Track:
    """Join tracks one after another. A column is NaN in the rows of a track that lacks it."""
    if len(tracks) == 1:
        return tracks[0]
    names = dict.fromkeys(name for track in tracks for name in track.columns)
    columns = {
        name: np.concatenate([t.columns.get(name, np.full(len(t), np.nan)) for t in tracks])
        for name in names
    }
    source = ", ".join(dict.fromkeys(track.source for track in tracks))
    return Track(source, columns, {k: v for track in tracks for k, v in track.domains.items()})


def in_time_order(tracks: Sequence[Track]) -> Track:
    """Merge the tracks of several walkers into one, in order of time."""
    if len(tracks) == 1:
        return tracks[0]
    walker = np.repeat(np.arange(len(tracks)), [len(track) for track in tracks])
    rows = replace(concatenated(tracks), walker=walker)
    return rows[np.argsort(rows.times, kind="stable")]


def require_time_to_pass(source: str, times: np.ndarray) -> None:
    """Refuse times that repeat more often than walkers can explain."""
    repeats = len(times) / (np.count_nonzero(np.diff(times)) + 1)
    if repeats > (_MAX_WALKERS if np.ptp(times) else _MAX_WALKERS_AT_START):
        raise FileError(
            f"The time column of {source} hardly changes: {repeats:,.0f} rows have the same time. "
            "The engine may have passed no time step. Fill that column with the number of the "
            "step, in each of the run's files."
        )


def split_interleaved(track: Track) -> list[Track]:
    """Split a track in which each time appears once for each walker into one track per walker.

    A time with a missing row is left out, because it is not known which walker is missing.
    """
    require_time_to_pass(track.source, track.times)
    starts = np.flatnonzero(np.diff(track.times, prepend=np.nan) != 0)
    counts = np.diff(starts, append=len(track))
    # The number of walkers is the number of repeats that most rows have.
    walkers = int(np.bincount(counts, weights=counts).argmax())
    if walkers == 1:
        return [track if len(starts) == len(track) else track[starts]]
    whole = starts[counts % walkers == 0]
    return [track[whole + k] for k in range(walkers)]


def as_track(blocks: Sequence[Block]) -> Track:
    """Return the rows of all the blocks of one file as one track."""
    for block in blocks:
        block.column("time")  # This raises an error if the times are missing or not finite.
    names = list(dict.fromkeys(["time", *(name for block in blocks for name in block.fields)]))
    domains = {name: ends for block in blocks for name, ends in block.domains(names).items()}
    return Track(str(blocks[0].path), {n: joined_column(blocks, n) for n in names}, domains)


def read_tracks(paths: Sequence[PathLike]) -> list[Track]:
    """Return one track for each COLVAR file that has rows, or for each walker in it."""
    tracks: list[Track] = []
    for path in paths:
        blocks = [block for block in read_blocks(path, may_be_empty=True) if len(block)]
        if not blocks:
            warn(f"{path} holds no row yet, and is left out.")
            continue
        if is_opes(blocks[0]) or "multivariate" in blocks[0].constants:
            raise blocks[0].error(
                "this is no COLVAR file: it lists Gaussians. Give it with the files of hills."
            )
        tracks.append(as_track(blocks))
    return [walker for track in distinct(tracks) for walker in _split_walkers(track)]


def distinct(tracks: list[Track]) -> list[Track]:
    """Return `tracks`, or raise an error if one is repeated: it would count as another walker."""
    for k, track in enumerate(tracks):
        if any(_is_same(track, earlier) for earlier in tracks[:k]):
            raise FileError(
                f"{track.source} repeats the rows of an earlier file. Give each file once."
            )
    return tracks


def _is_same(first: Track, second: Track) -> bool:
    return first.columns.keys() == second.columns.keys() and all(
        np.array_equal(values, second.columns[name], equal_nan=True)
        for name, values in first.columns.items()
    )


def _split_walkers(track: Track) -> list[Track]:
    """Split a file's track into walkers, by its ``walker`` column or else by its repeated times."""
    if "walker" not in track.columns:
        return split_interleaved(track)
    labels = track.column("walker", "the walker's number")
    track = replace(track, columns={n: v for n, v in track.columns.items() if n != "walker"})
    return [track[labels == label] for label in np.unique(labels)]
