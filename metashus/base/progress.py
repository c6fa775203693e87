"""A progress bar that shows on a terminal, after a moment, and stays quiet in a pipe."""

import sys
from typing import Any


class _Quiet:
    def __enter__(self) -> "_Quiet":
        return self

    def __exit__(self, *_: object) -> None:
        return None

    def update(self, _: int) -> None:
        return None


def progress(total: int, unit: str, hidden: bool = False) -> Any:
    """Return a context manager whose ``update(n)`` counts `n` more units as done."""
    if hidden or not ("ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())):
        return _Quiet()
    from tqdm import tqdm

    return tqdm(total=total, unit=unit, unit_scale=total > 9999, delay=1, leave=False)
