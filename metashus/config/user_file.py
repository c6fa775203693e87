"""Runs the user's Python file that a configuration names, as in ``python = "file.py:name"``.

The user may edit that file, or the modules that it imports from its own folder, between two runs in
one process. Python's caches would hide such edits, so this file makes sure that the current source
is used. `parts.Builder` calls `run_file`.
"""

import importlib
import sys
import types
from pathlib import Path

from metashus.base.errors import MetashusError, SettingError
from metashus.base.text import read_text

#: The modules that users' files have imported from their own folder. Each module's name maps to
#: that folder, the module's file, and the file's content at the time of the import.
_LOCAL_MODULES: dict[str, tuple[Path, Path, bytes]] = {}


def run_file(path: Path) -> types.ModuleType:
    """Run a user's file from its source, never from cached bytecode, and return it as a module."""
    module = types.ModuleType("_metashus_user_file")
    module.__file__ = str(path)
    text = read_text(path)
    _unload_stale_modules(path.parent)
    before, no_bytecode = set(sys.modules), sys.dont_write_bytecode
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(path.parent))
    sys.dont_write_bytecode = True  # Bytecode would hide an edit made within the same second.
    try:
        exec(compile(text, str(path), "exec"), vars(module))
    except MetashusError:
        raise
    except Exception as error:
        raise SettingError(f"Running {path} raised {type(error).__name__}: {error}") from error
    finally:
        sys.dont_write_bytecode = no_bytecode
        sys.path.remove(str(path.parent))
        del sys.modules[module.__name__]
        _record_local_modules(path.parent, before)
    return module


def _record_local_modules(folder: Path, before: set[str]) -> None:
    """Record the modules that were imported from `folder` and are not in the set `before`."""
    for name in set(sys.modules) - before:
        package, file = name.partition(".")[0], getattr(sys.modules[name], "__file__", None)
        if file and (package not in before or package in _LOCAL_MODULES):
            file = Path(file)
            if file == folder / f"{package}.py" or file.is_relative_to(folder / package):
                _LOCAL_MODULES[name] = (folder, file, file.read_bytes())


def _unload_stale_modules(folder: Path) -> None:
    """Unload all recorded modules if one has changed, or came from another folder than `folder`.

    Python imports each name only once, so the old module would otherwise stay in use.
    """
    if not all(
        its_folder == folder and file.is_file() and file.read_bytes() == content
        for its_folder, file, content in _LOCAL_MODULES.values()
    ):
        for name in _LOCAL_MODULES:
            sys.modules.pop(name, None)
        _LOCAL_MODULES.clear()
    importlib.invalidate_caches()
