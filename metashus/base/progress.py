"""A progress bar for long tasks, such as runs and studies.

The bar appears after one second, and only in a terminal or a notebook. Output that goes to a pipe
or a log file therefore stays clean.
"""

import contextlib
import sys
from types import SimpleNamespace
from typing import Any


def progress(total: int, unit: str, hidden: bool = False) -> Any:
    """Return a context manager whose ``update(n)`` counts `n` more units as done."""
    if hidden or not ("ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())):
        # This avoids the time that importing tqdm takes.
        return contextlib.nullcontext(SimpleNamespace(update=lambda _count: None))
    from tqdm import tqdm

    # Totals of five digits or more are abbreviated, as in "2.5M".
    return tqdm(total=total, unit=unit, unit_scale=total > 9999, delay=1, leave=False)
