"""Lets a PyTorch function or module serve as a potential or a CV, with its gradient by autograd.

The rest of the package calls a user's function with a NumPy array. `for_numpy` finds out whether a
function wants a tensor instead, and then wraps it in a `TorchFunction`. PyTorch is optional, and is
used only after the user's own code has imported it.
"""

import sys
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from metashus.base.errors import SettingError
from metashus.jit.callbacks import as_array
from metashus.jit.user_functions import Function


class TorchFunction:
    """``function(tensor, **params)`` as a function of a NumPy array.

    The tensor and the arrays in `params` get this `dtype` and `device`. With `is_gradient`, the
    function returns a gradient and not a value.

    Attributes
    ----------
    differentiates
        Whether a call returns (value, gradient), with the gradient from autograd.
    """

    def __init__(
        self,
        function: Function,
        params: Mapping[str, Any],
        dtype: Any,
        device: Any,
        is_gradient: bool,
    ) -> None:
        import torch

        self._function, self._dtype, self._device = function, dtype, device
        self._is_gradient, self.differentiates = is_gradient, False
        self.__name__ = getattr(function, "__name__", type(function).__name__)
        self._params = dict(params)
        for name, value in params.items():
            if isinstance(value, np.ndarray):
                kind = dtype if value.dtype.kind == "f" else None
                self._params[name] = torch.tensor(value, dtype=kind, device=device)

    def traced(self, x: np.ndarray, differentiate: bool = True) -> tuple[Any, np.ndarray | None]:
        """Return the result at `x`, and autograd's gradient if it is wanted and there is one."""
        import torch

        with torch.inference_mode(False), torch.enable_grad():  # The caller may have turned it off.
            point = torch.tensor(x, dtype=self._dtype, device=self._device, requires_grad=True)
            # The function gets a copy, because autograd does not let it change `point` in place.
            result, gradient = self._function(point.clone(), **self._params), None
            if not torch.is_tensor(result):
                return result, None
            if self._is_gradient or result.numel() != 1:
                return as_array(result), None
            if differentiate and result.requires_grad:
                (gradient,) = torch.autograd.grad(result.sum(), point, allow_unused=True)
        return float(result.item()), None if gradient is None else as_array(gradient.double())

    def value(self, x: np.ndarray, **_params: Any) -> Any:
        """Return the function's result, without the cost of autograd's backward pass."""
        return self.traced(x, False)[0]

    def __call__(self, x: np.ndarray, **_params: Any) -> Any:
        """Return the result at `x`. The params are already bound, so those given are not used."""
        if not self.differentiates:
            return self.value(x)
        value, gradient = self.traced(x)
        # A branch of the function may return a constant, which has no gradient in PyTorch.
        return value, np.zeros(x.size) if gradient is None else gradient


def value_only(function: Function) -> Function:
    """Return the cheapest form of `function` for a caller that needs no gradient."""
    return function.value if isinstance(function, TorchFunction) else function


def _outcome(function: Function, point: np.ndarray, params: Mapping[str, Any]) -> Any:
    """Return what `function` returns at `point`, or the exception that it raises."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            return function(point.copy(), **params)
    except Exception as error:
        return error


def _tensor_types(function: Function) -> list[tuple[Any, Any]]:
    """Return the (dtype, device) pairs to try: those of a module's weights, or both precisions."""
    import torch

    owner = getattr(function, "__self__", function)
    if isinstance(owner, torch.nn.Module):
        for tensor in (*owner.parameters(), *owner.buffers()):
            if tensor.is_floating_point():
                return [(tensor.dtype, tensor.device)]
    devices = ["cpu", "cuda"] if torch.cuda.is_initialized() else ["cpu"]
    return [(dtype, device) for device in devices for dtype in (torch.float64, torch.float32)]


def for_numpy(
    function: Function, point: np.ndarray, params: Mapping[str, Any], is_gradient: bool = False
) -> Function:
    """Return a `TorchFunction` if `function` is written for tensors, and otherwise `function`.

    It is tried at `point`. A function that works on an array is wrapped only if that gains a
    gradient.
    """
    names = getattr(getattr(function, "__code__", None), "co_names", ())
    if isinstance(function, TorchFunction) or not ("torch" in sys.modules or "torch" in names):
        return function
    plain = _outcome(function, point, params)
    if (torch := sys.modules.get("torch")) is None:
        return function
    failed = isinstance(plain, Exception)
    if not (failed or torch.is_tensor(plain)):
        return function
    forms = [
        TorchFunction(function, params, *kind, is_gradient) for kind in _tensor_types(function)
    ]
    for form in forms:
        if isinstance(result := _outcome(form, point, {}), Exception):
            continue
        if isinstance(result, float):
            _require_repeatable(form, point, result)
            # The gradient is None if the function leaves PyTorch on the way, as with .item().
            traced = _outcome(form.traced, point, {})
            form.differentiates = isinstance(traced, tuple) and traced[1] is not None
        return form if failed or form.differentiates else function
    # Both calls failed. If PyTorch refused the array, the error with a tensor is the useful one.
    is_for_torch = isinstance(function, torch.nn.Module) or "Tensor" in str(plain)
    return forms[0] if failed and is_for_torch else function


def _require_repeatable(function: TorchFunction, point: np.ndarray, value: float) -> None:
    """Refuse a function that is random, as a module with dropout is while it is being trained."""
    # Four calls seldom all draw the same dropout. The tolerance allows for sums on a GPU, whose
    # order varies.
    again = [function.value(point) for _ in range(4)]
    if not np.allclose(again, value, rtol=1e-4, atol=1e-6, equal_nan=True):
        raise SettingError(
            f"{function.__name__} gives different values at the same point, such as {value:.6g} "
            f"and {max(again, key=lambda v: abs(v - value)):.6g}. If it has dropout, call .eval() "
            "on the module first."
        )
