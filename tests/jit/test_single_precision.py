"""The elementary functions in single precision, against NumPy's in double precision."""

import numpy as np

from metashus.jit import single
from metashus.jit.source import Source


def apply(function, *arguments):
    """Return the results on lanes, after showing that one lane gives the same bits."""
    source = Source()
    rounded = (f"to_single(row(a[{k}], W)[i])" for k in range(len(arguments)))
    call = f"to_double({source.use(function)}({', '.join(rounded)}))"
    source.add(f"""
        from metashus.jit.single import to_double, to_single

        @entry
        def both(a, wide, narrow):
            for i in range(wide.size // 16):
                row(wide, 16)[i] = {call.replace("W", "16")}
            for i in range(narrow.size):
                narrow[i] = {call.replace("W", "1")}
    """)
    wide, narrow = np.empty((2, len(arguments[0])))
    source.load().both(np.array(arguments), wide, narrow)
    np.testing.assert_array_equal(wide, narrow)
    return wide


def uniform(low, high):
    return np.random.default_rng(0).uniform(low, high, 2**16).astype(np.float32).astype(float)


def test_exp_is_as_accurate_as_stated_and_never_tiny():
    x = np.concatenate([uniform(0, 1), uniform(0, 41)])
    assert (abs(apply(single.exp_of_negative, x) * np.exp(x) - 1) < 3e-7 * (1 + x)).all()
    far = apply(single.exp_of_negative, np.geomspace(42, 1e38, 16))
    np.testing.assert_allclose(far, 2.0**-60, rtol=3e-7)


def test_log_is_as_accurate_as_stated():
    x = np.concatenate([uniform(0.5, 2), np.exp(uniform(-80, 80)).astype(np.float32)])
    np.testing.assert_allclose(apply(single.log, x), np.log(x), rtol=5e-7)


def test_an_angle_is_as_accurate_as_stated_also_near_a_straight_line():
    angles = np.concatenate([uniform(0, np.pi), uniform(0, 1e-3), np.pi - uniform(0, 1e-3)])
    found = apply(single.angle_of, np.sin(angles), np.cos(angles))
    np.testing.assert_allclose(found, angles, rtol=0, atol=5e-7)
