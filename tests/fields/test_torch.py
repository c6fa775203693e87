"""PyTorch functions and modules, against the same functions as formulas."""

import numpy as np
import pytest
from support import HILLS, TEMPERED, output_of, particle, python

import metashus as ms

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.filterwarnings("error::metashus.MetashusWarning")


def network():
    """A module in single precision that computes 2·tanh(x + y/2)."""
    first, second = torch.nn.Linear(2, 1, bias=False), torch.nn.Linear(1, 1, bias=False)
    first.weight.data, second.weight.data = torch.tensor([[1, 0.5]]), torch.tensor([[2.0]])
    return torch.nn.Sequential(first, torch.nn.Tanh(), second)


def dynamics(potential, definition):
    cv, kernel = ms.CV(definition, (-2, 2), sigma=0.2), ms.integrators.OverdampedLangevin(0.002)
    return ms.Simulation(potential, cv, TEMPERED, kernel, kT=1, start=[0, 0], seed=1).run(200)


@pytest.mark.long
def test_autograd_drives_the_same_dynamics_as_the_exact_gradient():
    def energy(x, k):
        return torch.sum(k * torch.cosh(x))

    module, formula = network(), "2*tanh(x + y/2)"
    expected = dynamics(ms.Potential("3*cosh(x) + cosh(y)"), formula)
    for definition in (module, lambda x: module(x)[0]):
        with torch.no_grad():
            run = dynamics(ms.Potential(energy, params={"k": [3.0, 1.0]}), definition)
        np.testing.assert_allclose(run.positions, expected.positions, atol=1e-4)
        np.testing.assert_allclose(run.values(definition), expected.values(formula), atol=1e-4)
    assert ms.Potential(module)([0.5, 1.0]) == pytest.approx(2 * np.tanh(1))
    assert module[0].weight.grad is None


def test_a_random_module_or_one_of_the_wrong_shape_is_refused():
    layers = torch.nn.Linear(2, 64), torch.nn.Dropout(), torch.nn.Linear(64, 1)
    with pytest.raises(ms.MetashusError, match=r"call \.eval\(\)"):
        dynamics(ms.Potential(torch.nn.Sequential(*layers)), "x")
    with pytest.raises(ms.MetashusError, match="must return one number"):
        dynamics(ms.Potential(layers[0]), "x")


def test_a_torch_function_is_a_cv_and_a_monitor_on_openmm():
    def first(x):
        return torch.sum(x[:1])

    if not hasattr(pytest.importorskip("openmm"), "PythonForce"):
        pytest.skip("OpenMM is too old.")
    options = {"stride": 10, "seed": 1, "monitor": {"m": first}}
    runs = [
        particle(TEMPERED, ms.CV(each, HILLS.bounds, sigma=0.1), **options).run(100)
        for each in (first, "x0")
    ]
    np.testing.assert_allclose(runs[0].values("m"), runs[1].values("x0"), atol=1e-6)


def test_torch_is_not_imported_unless_the_user_does():
    code = "import sys, metashus as ms; ms.Potential(sum)([1]); print('torch' in sys.modules)"
    assert output_of(python("-c", code)).strip() == "False"
