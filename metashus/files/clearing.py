"""Takes files out of a run's folder, so that a run can start or go on in it.

Results are deleted only if the user asks to overwrite a run. Otherwise they are set aside.
"""

import gc
import itertools
import os
import shutil
from collections.abc import Iterable
from pathlib import Path

from metashus.base.errors import FileError, reason, warn
from metashus.base.text import retry_if_denied
from metashus.files import store

#: The subfolder for the data that is set aside. Each occasion gets a numbered folder in it.
_SET_ASIDE = "set-aside"


def set_aside(folder: Path, starts: dict[str, int], cause: str) -> None:
    """Keep the part of each file from the byte in `starts` on, and warn with the sentence `cause`.

    A file that is kept from its first byte is moved. The others are copied, and stay as they are.
    """
    if not starts:
        return
    places = (folder / _SET_ASIDE / str(number) for number in itertools.count(1))
    place = next(place for place in places if not place.exists())
    place.mkdir(parents=True)
    for name, start in starts.items():
        if start == 0:
            os.replace(folder / name, place / name)
            continue
        with open(folder / name, "rb") as source, open(place / f"{name}.end", "wb") as target:
            source.seek(start)
            shutil.copyfileobj(source, target)
    names = (f"the end of {name}" if start else name for name, start in starts.items())
    warn(f"{cause} Moved to {place}: {', '.join(names)}.")


def _remove(path: Path) -> None:
    """Remove a file of an old run. On Windows this fails while a `Run` has the file mapped."""
    try:
        try:
            path.unlink()
        except PermissionError:
            gc.collect()  # An unreachable `Run` may still have the file mapped.
            retry_if_denied(path.unlink)
    except OSError as error:
        raise FileError(
            f"Cannot remove {path}: {reason(error)}. If a Run of this folder is still in use, "
            "delete it first, as in 'del run'. Or choose another folder."
        ) from None


def clear_for_new_run(folder: Path, attachments: Iterable[str], overwrite: bool) -> None:
    """Make room for a run's files and its `attachments`, or refuse if they must stay."""
    names = dict.fromkeys((*store.RUN_FILES, *attachments, *store.attachments_in(folder)))
    present = [name for name in names if (folder / name).exists()]
    if store.MANIFEST not in present:
        if present and not overwrite:
            raise FileError(f"{folder} already holds {present[0]}. Choose another folder.")
        cause = f"{folder} has no {store.MANIFEST}, so its files may come from another program."
        try:
            set_aside(folder, dict.fromkeys(present, 0), cause)
        except OSError as error:
            raise FileError(f"Cannot write to {folder}: {reason(error)}.") from None
    elif overwrite:
        # The frames are removed first. If that fails, the old run is still complete. The manifest
        # stays until it is replaced, so that a kill leaves a folder that can be overwritten.
        present.remove(store.MANIFEST)
        for name in sorted(present, key=lambda name: name != store.FRAMES):
            _remove(folder / name)
    else:
        raise FileError(
            f"{folder} already holds a run. Go on with it, by resume=True or --resume, or "
            "choose another folder."
        )


def remove_leftovers(folder: Path) -> None:
    """Remove the temporary files of a killed run. Those of a report or an export may be in use."""
    for name in map(Path, store.RUN_FILES):
        for leftover in folder.glob(f".{name.stem}.????????.part{name.suffix}"):
            leftover.unlink(missing_ok=True)
