"""Finds the files that have changed since a run wrote them, and repairs its folder for a resume.

Only the rows that a killed run wrote after its last checkpoint may be discarded. Whatever else
does not belong to that checkpoint is set aside.
"""

import contextlib
from collections.abc import Iterable, Mapping
from pathlib import Path

from metashus.base.errors import warn
from metashus.base.text import write_text
from metashus.files import store, streams
from metashus.files.clearing import set_aside
from metashus.files.streams import Extent, size_of


class KnownFiles:
    """Remembers the inode, time and size of files, so that an unchanged one is not read again."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._stats: dict[str, tuple[int, ...]] = {}

    def _stat(self, name: str) -> tuple[int, ...]:
        """Return a file's inode, time and size, or nothing if there is no such file."""
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            stat = (self._folder / name).stat()
            return stat.st_ino, stat.st_mtime_ns, stat.st_size
        return ()

    def remember(self, names: Iterable[str]) -> None:
        """Note that these files are as the run wrote or read them."""
        self._stats |= {name: self._stat(name) for name in names}

    def touched(self, names: Iterable[str]) -> list[str]:
        """Return those of the files that may have changed since they were remembered."""
        return [name for name in names if self._stat(name) != self._stats.get(name)]


def repair_text_stream(folder: Path, name: str, extent: Extent) -> Extent:
    """Undo a conversion of line ends or encoding, and return the extent that the stream still has.

    A stream with any other change is set aside. That can only be COLVAR, which is then rebuilt
    from the frames: `store.require_streams` has refused a folder in which another one has changed.
    """
    path = folder / name
    if streams.is_intact(path, extent, is_text=True):
        return extent
    if (data := streams.unconverted(path, extent)) is not None:
        write_text(path, data.decode(), is_own=True)
        warn(f"{path} had other line ends or another encoding. It was converted back.")
        return extent
    if path.exists():
        set_aside(folder, {name: 0}, f"{path} has changed, so it is written again.")
    return Extent()


def set_aside_surplus(
    folder: Path, extents: Mapping[str, Extent], went_back: bool, cause: str
) -> None:
    """Set aside what follows the `extents` of the streams, and warn with `cause` if one is given.

    If the run `went_back` to an older checkpoint, the newest one and the results go there too.
    """
    starts = {
        name: extent.length
        for name, extent in extents.items()
        if size_of(folder / name) > extent.length
    }
    if went_back:
        later = (store.CHECKPOINTS[0], *store.RESULT_FILES)
        starts |= {name: 0 for name in later if (folder / name).exists()}
    usual = f"{folder} holds data from after the step at which the run goes on."
    set_aside(folder, starts, cause or usual)
