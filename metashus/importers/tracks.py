"""The rows that one walker left: those of a COLVAR file, or the centres of its hills."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from metashus.base.errors import FileError, suggestion, warn
from metashus.base.text import PathLike
from metashus.files.plumed.hills import is_opes
from metashus.files.plumed.tables import Block, joined_column, read_blocks


@dataclass(frozen=True, eq=False)
class Track:
    """Rows from the file `source`.

    Attributes
    ----------
    columns
        By name. One of them is the ``time``.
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

    def with_columns(self, columns: dict[str, np.ndarray]) -> "Track":
        """Return it with some columns added or replaced."""
        return replace(self, columns=self.columns | columns)

    def column(self, name: str, role: str) -> np.ndarray:
        """Return a column that is needed as `role`, and so must be there and be finite."""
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
        """Return some CVs, shape (rows, CVs)."""
        return np.column_stack([self.column(name, "a CV") for name in names])


def end_to_end(tracks: Sequence[Track]) -> Track:
    """Return the rows of some tracks in one. A column is NaN where a track lacks it."""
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
    rows = replace(end_to_end(tracks), walker=walker)
    return rows[np.argsort(rows.times, kind="stable")]


def by_turns(track: Track) -> list[Track]:
    """Split a track in which several walkers take turns, and so each time comes several times.

    A time at which some walker has no row is left out, since it is not known which.
    """
    starts = np.flatnonzero(np.diff(track.times, prepend=np.nan) != 0)
    counts = np.diff(starts, append=len(track))
    walkers = int(np.bincount(counts, weights=counts).argmax())
    if walkers == 1:
        return [track if len(starts) == len(track) else track[starts]]
    whole = starts[counts % walkers == 0]
    return [track[whole + k] for k in range(walkers)]


def as_track(blocks: Sequence[Block]) -> Track:
    """Return the rows of one file's blocks."""
    for block in blocks:
        block.column("time")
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
                "this is no COLVAR file: it lists kernels. Give it as the hills, or in their list."
            )
        tracks.append(as_track(blocks))
    return [walker for track in distinct(tracks) for walker in _walkers(track)]


def distinct(tracks: list[Track]) -> list[Track]:
    """Return the tracks of some files. One that is given twice would pass for a second walker."""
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


def _walkers(track: Track) -> list[Track]:
    if "walker" not in track.columns:
        return by_turns(track)
    labels = track.column("walker", "the walker's number")
    track = replace(track, columns={n: v for n, v in track.columns.items() if n != "walker"})
    return [track[labels == label] for label in np.unique(labels)]
