"""The file ``speed.json`` of a run's folder, which says how fast the last job ran.

It is apart from the checkpoints, so that those depend on the settings and the step alone.
"""

import json
from pathlib import Path

from metashus.base.errors import FileError
from metashus.base.text import stored_json, write_text
from metashus.files.store import SPEED

_FORMAT_VERSION = 1


def write_speed(folder: Path, steps_per_second: float) -> None:
    """Store the steps per second of each walker."""
    table = {"format_version": _FORMAT_VERSION, "steps_per_second": steps_per_second}
    write_text(folder / SPEED, json.dumps(table) + "\n", is_own=True)


def read_speed(folder: Path) -> float:
    """Return the stored steps per second, or 0 if they are not known. No result depends on them."""
    try:
        with stored_json(folder / SPEED, _FORMAT_VERSION) as table:
            return float(table["steps_per_second"])
    except FileError:
        return 0.0
