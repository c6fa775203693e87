"""Compiled code on disk: reused when it may be, and never stale."""

import shutil
import sys
from pathlib import Path

import pytest
from support import ROOT, output_of, python, well

import metashus as ms
from metashus.config.parts import Builder
from metashus.jit.user_functions import adopt

#: Evaluates one small compiled function, and prints its value and the number of cache hits.
PROBE = """
import sys, metashus as ms
dimer = ms.potentials.SolvatedDimer(2, density=0.02)
print(dimer([[0, 0], [1.5, 0]]), end=" ")
(module,) = [module for name, module in sys.modules.items() if name.startswith("metashus_")]
print(sum(module.evaluate.stats.cache_hits.values()))
"""


def compiled():
    modules = [module for name, module in sys.modules.items() if name.startswith("metashus_")]
    return sum(
        len(getattr(f, "signatures", ())) for module in modules for f in vars(module).values()
    )


def test_a_changed_number_never_compiles_again():
    well().run(1)
    ms.exit_times(well(), "x > 1", 4)
    before = compiled()
    method = ms.WellTempered(delta_T=2, rate=3, alpha=0.6, schedule="paper", switch_at=5)
    sim = well(
        method,
        ms.CV("x", (-2, 3), 7, wall=3),
        ms.integrators.Metropolis(0.4),
        barrier=3,
        kT=2,
        seed=9,
    )
    sim.run(1)
    ms.exit_times(sim, "x > 0.5", 4)
    assert compiled() == before


@pytest.mark.long
def test_a_changed_formula_gets_new_code():
    first, second = (
        well().replace(potential=ms.Potential(f), start=[0]).run(5000)
        for f in ("(x - 1)^2", "(x + 1)^2")
    )
    assert first.mean("x").value > 0.5 > -0.5 > second.mean("x").value


@pytest.mark.long
def test_processes_that_start_at_once_share_a_cache_that_a_changed_package_never_hits(tmp_path):
    package = tmp_path / "site/metashus"
    shutil.copytree(Path(ms.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    files = set(package.rglob("*"))
    settings = {"METASHUS_CACHE": str(tmp_path / "cache"), "PYTHONPATH": str(package.parent)}

    def start():
        return python("-B", "-c", PROBE, cwd=tmp_path, **settings)

    together = [output_of(process).split()[0] for process in [start(), start()]]
    value, hits = output_of(start()).split()
    assert together == [value] * 2 and hits == "1"
    assert set(package.rglob("*")) == files, "an install may be read-only"
    helper = package / "fields/geometry.py"
    helper.write_text(
        helper.read_text().replace("return a[0] * b[0] +", "return 1.1 * a[0] * b[0] +")
    )
    changed, hits = output_of(start()).split()
    assert changed != value and hits == "0"


def test_a_cache_that_cannot_be_written_costs_only_time(tmp_path):
    (tmp_path / "file").touch()
    out, err = python("-c", PROBE, METASHUS_CACHE=str(tmp_path / "file/cache")).communicate()
    assert float(out.split()[0]) == pytest.approx(5 * (1 - ((1 - 2 ** (1 / 6)) / 0.5) ** 2) ** 2)
    assert "Set METASHUS_CACHE" in err


def test_importing_loads_no_heavy_library():
    loaded = output_of(python("-c", "import sys, metashus; print(*sys.modules)")).split()
    assert not {"matplotlib", "mdtraj", "openmm", "ase", "distributed", "scipy.special"} & set(
        loaded
    )


KERNEL = """
from dataclasses import dataclass
import metashus as ms
{imports}

@dataclass(frozen=True)
class Drift(ms.integrators.Integrator):
    dt: float = 1.0
    adjusted, uses_gradient = True, False

    @staticmethod
    def propose(kernel, here, trial, noise, size):
        trial.x[0] = here.x[0] + {step}
        return True

    @staticmethod
    def judge(kernel, here, trial, noise, size):
        return True
"""


def kernel_after_an_edit(folder, imports, step, value):
    (folder / "constants.py").write_text(f"STEP = {value}\ndef step():\n    return STEP\n")
    (folder / "mine.py").write_text(KERNEL.format(imports=imports, step=step))
    return Builder(folder).integrator({"python": "mine.py:Drift"})


@pytest.mark.long
def test_a_kernel_follows_a_constant_that_is_edited_in_a_second_file(tmp_path):
    for value in (0.25, 0.75):
        kernel = kernel_after_an_edit(tmp_path, "from constants import STEP", "STEP", value)
        run = well(ms.Unbiased(), kernel=kernel, start=[-1], stride=1).run(2)
        assert run.positions.ravel().tolist() == [value - 1, 2 * value - 1]


@pytest.mark.parametrize(
    ("imports", "step"),
    [("import constants", "constants.STEP"), ("from constants import step", "step()")],
)
def test_compiled_code_is_named_by_the_constants_that_it_reads(tmp_path, imports, step):
    (tmp_path / "other").mkdir()
    cases = [(tmp_path, 0.25), (tmp_path, 0.75), (tmp_path / "other", 0.5), (tmp_path, 0.25)]
    keys = [adopt(kernel_after_an_edit(f, imports, step, value).propose) for f, value in cases]
    assert len(set(keys)) == 3 and keys[0] == keys[-1]


def test_a_checkout_without_symbolic_links_imports(tmp_path):
    ignore = shutil.ignore_patterns("integrators", "potentials")
    shutil.copytree(ROOT / "metashus", tmp_path / "metashus", ignore=ignore)
    for name in ("integrators", "potentials"):
        shutil.copytree(ROOT / name, tmp_path / name)
        (tmp_path / "metashus" / name).write_text(f"../{name}")
    code = "import metashus as ms; print(ms.potentials.DoubleWell(3)([0]), ms.integrators.__file__)"
    value, file = output_of(python("-c", code, cwd=tmp_path, PYTHONPATH="")).split(maxsplit=1)
    assert float(value) == 3 and Path(file).parent == tmp_path / "integrators"
