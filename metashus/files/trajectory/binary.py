"""Writes the binary trajectory formats: DCD, and GROMACS's XTC and TRR.

mdtraj's writers take only ASCII paths, and do not always report a failed write. So the bytes go to
a file that Python has opened, which has neither fault.
"""

import os
import struct
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import IO

import mdtraj
import numpy as np

from metashus.base.units import ANGSTROM

#: CHARMM's unit of time, in ps. The time step in a DCD header has this unit.
_AKMA = 0.04888821
#: Parts of a trajectory, each with the steps of its frames.
Pieces = Iterable[tuple[mdtraj.Trajectory, np.ndarray]]


def _record(data: bytes) -> bytes:
    """Return a record of an unformatted Fortran file: `data` between two copies of its length."""
    return struct.pack(f"<i{len(data)}si", len(data), data, len(data))


def _dcd_header(steps: np.ndarray, dt: float, atoms: int, has_box: bool) -> bytes:
    """Return CHARMM's header. It has the true times only if the `steps` are evenly spaced."""
    first, interval, last, delta = 0, 1, len(steps) - 1, 1.0
    intervals = np.unique(np.diff(steps)) if len(steps) > 1 else steps
    if len(intervals) == 1 and intervals[0]:
        # The header has 32-bit integers, so steps are counted in the largest possible unit.
        unit = int(np.gcd(steps[0], intervals[0]))
        if steps[-1] // unit < 2**31:
            first, interval, last = steps[0] // unit, intervals[0] // unit, steps[-1] // unit
            delta = unit * dt / _AKMA
    fields = (len(steps), first, interval, last, delta, has_box, 24)  # 24 is CHARMM's version.
    header = struct.pack("<4s4i20xfi32xi", b"CORD", *fields)
    title = struct.pack("<i80s", 1, b"Written by metashus".ljust(80))
    return b"".join(map(_record, (header, title, struct.pack("<i", atoms))))


def write_dcd(file: IO[bytes], pieces: Pieces, steps: np.ndarray, dt: float) -> None:
    """Write a DCD file. `steps` are those of all frames, and `dt` is in ps."""
    for piece, _ in pieces:
        angles = piece.unitcell_angles
        if not file.tell():
            file.write(_dcd_header(steps, dt, piece.n_atoms, angles is not None))
        for frame, xyz in enumerate(piece.xyz / ANGSTROM):
            if angles is not None:
                # The order is a, γ, b, β, α, c. The angles are stored as cosines, as NAMD does.
                a, b, c = piece.unitcell_lengths[frame] / ANGSTROM
                alpha, beta, gamma = np.sin(np.radians(90 - angles[frame].astype(float)))
                file.write(_record(struct.pack("<6d", a, gamma, b, beta, alpha, c)))
            file.writelines(_record(axis.astype("<f4").tobytes()) for axis in xyz.T)


def _ascii_folder(beside: Path) -> str:
    """Return a folder for temporary files whose path mdtraj can take."""
    system_folder = os.path.join(
        os.environ.get("SYSTEMROOT", "/"), "Temp" if os.name == "nt" else "tmp"
    )
    folders = (str(beside.resolve().parent), tempfile.gettempdir(), system_folder)
    return next(folder for folder in folders if folder.isascii())


def write_gromacs(file: IO[bytes], path: Path, pieces: Pieces) -> None:
    """Write the XTC or TRR `file`, whose final name is `path`.

    These formats are only frames, one after another. So mdtraj writes each piece to a temporary
    file, which is checked and then appended.
    """
    open_file = getattr(mdtraj.formats, f"{path.suffix[1:].upper()}TrajectoryFile")
    with tempfile.TemporaryDirectory(prefix=".metashus-", dir=_ascii_folder(path)) as folder:
        part = os.path.join(folder, "part")
        for piece, steps in pieces:
            short_steps = (steps % 2**31).astype(np.int32)  # The formats have 32 bits for a step.
            try:
                with open_file(part, "w") as writer:
                    writer.write(piece.xyz, piece.time, short_steps, piece.unitcell_vectors)
                with open_file(part) as reader:
                    is_complete = len(reader.read()[0]) == len(piece)
            except (RuntimeError, AssertionError, OSError):
                is_complete = False
            if not is_complete:
                raise OSError(
                    f"not all frames could be written in {os.path.dirname(folder)}. Check that its "
                    "disk has room"
                )
            file.write(Path(part).read_bytes())
