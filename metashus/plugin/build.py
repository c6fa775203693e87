"""Compiles the action against one PLUMED, and keeps the library in the cache.

A library belongs to one PLUMED and one Python. Its path depends on nothing else, so an input file
that names it stays right when either is upgraded and `library` is called again.
"""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from metashus.base.errors import FileError, SettingError, reason
from metashus.drivers.settings import digest
from metashus.jit.cache import cache_folder
from metashus.plugin.installation import Installation
from metashus.plugin.keywords import FLAGS, KEYWORDS

_HERE = Path(__file__).parent
_SOURCES = ("action.cpp", "helper.h", "table.h", "loader.cpp")
_PACKAGES = str(Path(__file__).parents[2])


def version() -> str:
    """Return a hash of all that the action and the helper process must agree on."""
    code = b"".join((_HERE / name).read_bytes() for name in _SOURCES)
    return digest(code + repr((KEYWORDS, FLAGS)).encode())


def _helper_command() -> str:
    """Return the shell command that starts the helper with the modules and libraries of today.

    The engine's environment may name others. A scheduler sends its signals to every process of a
    job, and the helper must go on until the engine has stopped.
    """
    modules = [path for path in sys.path[0 if sys.flags.safe_path else 1 :] if os.path.isabs(path)]
    modules = modules if _PACKAGES in modules else [*modules, _PACKAGES]
    code = f"import gc, sys; gc.disable(); sys.path[:] = {modules!r}; "
    code += "from metashus.plugin.helper import main; main()"
    variables = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    variables |= {"LD_PRELOAD": "", "LD_LIBRARY_PATH": os.environ.get("LD_LIBRARY_PATH", "")}
    exports = " ".join(f"{name}={shlex.quote(text)}" for name, text in variables.items())
    python = shlex.join([sys.executable, "-I", "-c", code])
    return f"trap '' HUP INT TERM USR1 USR2; export {exports}; exec {python}"


def _literal(text: object) -> str:
    """Return a C++ string, in which any byte but a plain one is written in octal."""
    plain = (
        chr(b) if 32 <= b < 127 and chr(b) not in '"\\?' else f"\\{b:03o}"
        for b in os.fsencode(str(text))
    )
    return f'"{"".join(plain)}"'


def _header(plumed: Installation, action: Path) -> str:
    definitions = {
        "PLUMED": _literal(plumed),
        "ACTION": _literal(action),
        "VERSION": _literal(version()),
        "HELPER": _literal(_helper_command()),
        "KEYWORDS": ", ".join(map(_literal, KEYWORDS)),
        "FLAGS": ", ".join(map(_literal, FLAGS)),
    }
    return "".join(f"#define METASHUS_{name} {text}\n" for name, text in definitions.items())


def _compilers(plumed: Installation) -> Iterator[list[str]]:
    """Yield the compilers to try. PLUMED's own may exist only on the machine that built it."""
    usual = [["mpicxx"]] * plumed.has_mpi + [["c++"], ["g++"], ["clang++"]]
    given = shlex.split(os.environ.get("CXX", ""))
    for command in [given] if given else [plumed.words("CXX"), *usual]:
        if command and shutil.which(command[0]):
            yield command


def _flags(plumed: Installation, scratch: Path, source: str) -> list[str]:
    """Return the flags. PLUMED's definitions are needed, since they change its classes."""
    standard = [word for word in plumed.words("CXXFLAGS") if word.startswith("-std=")][-1:]
    return [
        *("-O2", "-shared", "-fPIC", *standard, *plumed.words("CPPFLAGS")),
        *("-DOMPI_SKIP_MPICXX", "-DMPICH_SKIP_MPICXX"),
        *("-isystem", str(plumed.headers), "-isystem", str(plumed.headers.parent), f"-I{scratch}"),
        *shlex.split(os.environ.get("CXXFLAGS", "")),
        *(str(_HERE / source), str(plumed.kernel), f"-Wl,-rpath,{plumed.kernel.parent}", "-ldl"),
    ]


def _compile(plumed: Installation, scratch: Path, outputs: dict[Path, str]) -> None:
    """Make each of the `outputs` from its source file, by the first compiler that works."""
    failure = ""
    for compiler in _compilers(plumed):
        for output, source in outputs.items():
            built = str(scratch / output.name)
            command = [*compiler, *_flags(plumed, scratch, source), "-o", built]
            done = subprocess.run(command, capture_output=True, text=True, errors="replace")
            if done.returncode:
                failure = f"{compiler[0]} said:\n{done.stderr.strip()[:2000]}"
                break
        else:
            for output in outputs:
                os.replace(scratch / output.name, output)
            return
    if failure:
        raise SettingError(
            f"The action does not compile against PLUMED {plumed}. Set CXX to the compiler that "
            f"built PLUMED. {failure}"
        )
    given = os.environ.get("CXX")
    raise SettingError(
        (
            f"The C++ compiler CXX={given} was not found. "
            if given
            else "No C++ compiler was found. "
        )
        + "Install one, such as g++ or conda-forge's cxx-compiler, or set CXX to it. On a cluster, "
        "run 'metashus plugin' once on a login node: jobs then need no compiler."
    )


def library(given: Path | None = None) -> Path:
    """Return the library for ``LOAD``, and build it if need be. See `Installation.find`."""
    plumed = Installation.find(given)
    owner = digest(os.fsencode(f"{plumed.kernel} {Path(sys.prefix).resolve()} {_PACKAGES}"))
    folder = cache_folder() / f"plumed-{owner}"
    build = digest(repr((version(), plumed.version, plumed.settings)).encode())
    action, loader = folder / "action.so", folder / f"metashus-plumed{plumed.kernel.suffix}"
    stamp = folder / "build"
    try:
        if not (
            action.exists() and loader.exists() and stamp.exists() and stamp.read_text() == build
        ):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                Path(scratch, "settings.h").write_text(_header(plumed, action))
                _compile(plumed, Path(scratch), {action: "action.cpp", loader: "loader.cpp"})
            stamp.write_text(build)
    except OSError as error:
        raise FileError(
            f"Cannot write {folder}: {reason(error)}. Set METASHUS_CACHE to a folder that you can "
            "write to, and that your jobs can read."
        ) from None
    return loader
