"""A fault in the cache costs only a compilation, and an unusable numba is named."""

import cmath
import errno
import math
import os
import sys
import warnings

import numba
import numpy as np
import pytest
from support import output_of, python

import metashus as ms
from metashus.jit import cache, checked_cache, pipeline
from metashus.jit.user_functions import fingerprint

SOURCE = "@entry\ndef double(x):\n    return 2 * x\n"


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Loads a small program as a new process would, with its cache in `tmp_path`."""
    monkeypatch.setattr(cache, "cache_folder", lambda: tmp_path)
    checked_cache.warn_of_no_cache.cache_clear()
    return lambda: sys.modules.pop(cache.load(SOURCE).__name__).double


@pytest.mark.parametrize("pattern", ["*.nbc", "*.nbi", "*.py"])
@pytest.mark.parametrize("damage", ["emptied", "zeroed"])
def test_a_damaged_file_is_compiled_again_and_mended(fresh, tmp_path, pattern, damage):
    fresh()(1)
    (path,) = tmp_path.rglob(pattern)
    data = path.read_bytes()
    third = len(data) // 3
    path.write_bytes(data[:third] + bytes(third) + data[2 * third :] if damage == "zeroed" else b"")
    with warnings.catch_warnings(action="error", category=ms.MetashusWarning):
        first, second = fresh(), fresh()
        assert first(21) == second(21) == 42
    assert bool(first.stats.cache_hits) == (pattern == "*.py") and second.stats.cache_hits


def test_code_for_other_types_is_not_taken(fresh, tmp_path):
    fresh()(1), fresh()(1.5)
    for_integers, for_floats = sorted(tmp_path.rglob("*.nbc"))
    for_floats.write_bytes(for_integers.read_bytes())
    assert fresh()(1.25) == 2.5


@pytest.mark.parametrize("suffix", [".py", ".nbi", ".nbc"])
def test_a_cache_over_its_quota_gives_a_warning(fresh, monkeypatch, suffix):
    def replace(source, target, replace=os.replace):
        if str(target).endswith(suffix):
            raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))
        replace(source, target)

    monkeypatch.setattr(os, "replace", replace)
    with pytest.warns(ms.MetashusWarning, match=f"{os.strerror(errno.EDQUOT)}.*METASHUS_CACHE"):
        assert fresh()(21) == 42


def test_a_disabled_compiler_is_named(fresh, monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    with pytest.raises(ms.MetashusError, match="NUMBA_DISABLE_JIT"):
        fresh()


def test_a_numba_without_the_private_classes_uses_its_default_pipeline(monkeypatch):
    monkeypatch.delitem(sys.modules, "metashus.jit.link_only", raising=False)
    monkeypatch.delattr("numba.core.codegen.JITCodeLibrary")
    assert pipeline._pipeline_options() == {}


def test_a_numba_that_cannot_be_extended_is_named():
    code = "import numba.core.typeconv as module; del module.Conversion; import metashus"
    assert "Install a tested release" in python("-c", code).communicate()[1].splitlines()[-1]


@pytest.mark.long
def test_a_newer_numba_gives_the_same_run():
    run = "from support import well; print(well().run(1000).log_theta.tolist())"
    newer = "import numba; numba.version_info = numba.version_info._replace(short=(9, 0)); "
    check = "; import sys; assert 'metashus.jit.link_only' not in sys.modules"
    changed = output_of(python("-c", f"{newer}numba.__version__ += '+'; {run}{check}"))
    assert changed == output_of(python("-c", run))


def test_a_function_is_not_known_by_the_name_of_what_it_calls():
    def calling(helper):
        return fingerprint(lambda x: helper(x))

    ufuncs = [numba.vectorize(lambda x: x + 1), numba.vectorize(lambda x: x + 2)]
    helpers = [*ufuncs, math.sqrt, cmath.sqrt, np.sqrt]
    assert len({calling(helper) for helper in helpers}) == len(helpers)
    assert [calling(helper) for helper in helpers] == [calling(helper) for helper in helpers]
