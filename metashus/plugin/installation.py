"""Finds the user's PLUMED, and asks it how it was built."""

import os
import re
import shlex
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

from metashus.base.errors import SettingError, reason

_SUPPORTED = ("2.9", "2.10")
_HOW_TO_GET = "conda-forge has one: conda install -c conda-forge plumed"


def _find_program(given: Path | None) -> Path:
    """Return the program ``plumed``, from itself, its installation folder or its kernel library."""
    named = given or os.environ.get("PLUMED_KERNEL")
    if not named:
        if found := shutil.which("plumed"):
            return Path(found)
        raise SettingError(
            "PLUMED was not found, on PATH or by PLUMED_KERNEL. Give your engine's, as in: "
            f"metashus plugin --plumed /opt/plumed/bin/plumed. If you have none, {_HOW_TO_GET}"
        )
    path = Path(named)
    if kernel := re.fullmatch(r"lib(.+)Kernel\.\w+", path.name):
        places = [path.parents[0] / kernel[1], path.absolute().parents[1] / "bin" / kernel[1]]
    else:
        places = [path.absolute(), path / "bin/plumed", path / "plumed", path]
    for place in places:
        if found := shutil.which(place):
            return Path(found).absolute()
    raise SettingError(
        f"{'--plumed ' if given else 'PLUMED_KERNEL='}{named} does not lead to the program plumed. "
        "Give --plumed that program, or the folder in which PLUMED is installed."
    )


def _info(program: Path, *options: str) -> str:
    command = [str(program), "--no-mpi", "info", *options]
    # With PLUMED_KERNEL, the program may load another PLUMED than its own.
    environment = {name: text for name, text in os.environ.items() if name != "PLUMED_KERNEL"}
    try:
        done = subprocess.run(
            command,
            capture_output=True,
            text=True,
            errors="replace",
            env=environment,
            stdin=subprocess.DEVNULL,
        )
        cause = (done.stderr or done.stdout).strip()[-500:] or "no output"
        if done.returncode == 0 and done.stdout.strip():
            return done.stdout
    except OSError as error:
        cause = reason(error)
    raise SettingError(
        f"'{shlex.join(command)}' failed: {cause}. Give --plumed a PLUMED that runs."
    )


@dataclass(frozen=True)
class Installation:
    """One build of PLUMED. `settings` are the variables of its ``Makefile.conf``."""

    version: str
    headers: Path
    kernel: Path
    settings: dict[str, str]

    @classmethod
    def find(cls, given: Path | None = None) -> "Installation":
        """Return the `given` PLUMED, or that of ``PLUMED_KERNEL``, or else that on ``PATH``."""
        program = _find_program(given)
        version = _info(program, "--long-version").strip()
        if not version.startswith(tuple(f"{each}." for each in _SUPPORTED)):
            raise SettingError(
                f"{program} is PLUMED {version[:40]}, and METASHUS needs "
                f"{' or '.join(_SUPPORTED)}. Give another as --plumed. {_HOW_TO_GET}"
            )
        root, include = map(Path, _info(program, "--root", "--include-dir").splitlines())
        settings = dict(
            re.findall(r"^(\w+)=(.*)$", _info(program, "--configuration"), re.MULTILINE)
        )
        name = settings.get("program_name", "plumed")
        # The second place of each is that of a PLUMED which was built but not installed.
        headers = [include / name / "bias/Bias.h", root / "src/bias/Bias.h"]
        library = f"Kernel.{settings.get('SOEXT', 'so')}"
        kernels = [root.parent / f"lib{name}{library}", root / f"src/lib/libplumed{library}"]
        found = [next(filter(Path.exists, places), None) for places in (headers, kernels)]
        if found[0] is None or found[1] is None:
            raise SettingError(
                f"{program} lacks {(kernels if found[0] else headers)[0]}. Install PLUMED with its "
                f"headers and its shared libraries. {_HOW_TO_GET}"
            )
        return cls(version, found[0].parents[1], found[1].resolve(), settings)

    def words(self, variable: str) -> list[str]:
        """Return the words of a variable such as ``CPPFLAGS``."""
        return shlex.split(self.settings.get(variable, ""))

    @property
    def has_mpi(self) -> bool:
        """Whether it was built with MPI."""
        return any(word.startswith("-D__PLUMED_HAS_MPI") for word in self.words("CPPFLAGS"))

    def __str__(self) -> str:
        return f"{self.version} {'with' if self.has_mpi else 'without'} MPI"
