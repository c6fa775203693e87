"""Our own elementary functions against extended precision, and the random streams."""

import numba
import numpy as np
import pytest
from scipy import stats

from metashus.jit import streams, vmath
from metashus.jit.lanes import to_float, to_int
from metashus.jit.memory import nth, row

SPECIAL = [0.0, -0.0, 1.0, -1.0, 2.0, -2.0, 0.5, 3.0, np.inf, -np.inf, np.nan, 5e-324, 1.7e308]
EDGES = [-745.2, -745.1, -708.4, 709.78, 709.79, 700.0, -700.0, 2.0**-7, 1e5, 2.0**-1022]


def arguments(seed):
    rng = np.random.default_rng(seed)
    parts = [
        np.repeat(SPECIAL, len(SPECIAL)) if seed else np.tile(SPECIAL, len(SPECIAL)),
        EDGES,
        np.arange(-2000, 2000) * np.pi / 2,
        rng.integers(-9, 9, 1000),
        rng.integers(0, 2**64, 50_000, dtype=np.uint64).view(float),
        *(rng.uniform(-scale, scale, 50_000) for scale in (0.01, 1, 3, 40, 750, 2e5)),
    ]
    values = np.concatenate(parts, dtype=float)
    return values[: len(values) // 16 * 16]


def apply(function, *args):
    """Return the results on lanes, after showing that single numbers give the same bits."""
    call = (
        numba.njit(lambda a, b: function(a, b))
        if args[1:]
        else numba.njit(lambda a, b: function(a))
    )

    @numba.njit
    def both(a, b, wide, narrow):
        for i in range(a.size // 16):
            row(wide, 16)[i] = call(row(a, 16)[i], row(b, 16)[i])
        for i in range(a.size):
            narrow[i] = call(a[i], b[i])

    wide, narrow = np.empty((2, args[0].size))
    both(args[0], args[-1], wide, narrow)
    np.testing.assert_array_equal(wide, narrow)
    return wide


def ulps(name, *args):
    reference = {"atan": "arctan", "atan2": "arctan2"}.get(name, name)
    with np.errstate(all="ignore"):
        exact = getattr(np, reference)(
            *(np.where(a != a, np.nan, a).astype(np.longdouble) for a in args)
        )
        rounded, got = exact.astype(float), apply(getattr(vmath, name), *args)
        ordinary = np.isfinite(rounded)
        np.testing.assert_array_equal(got[~ordinary], rounded[~ordinary])
        error = np.abs(got - exact) / np.spacing(np.abs(rounded))
    return np.where(ordinary, error, 0).astype(float)


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("exp", 1),
        ("log", 1),
        ("log1p", 2),
        ("sin", 3),
        ("cos", 3),
        ("expm1", 3),
        ("atan", 3),
        ("tanh", 4),
    ],
)
def test_error_is_within_the_stated_ulps_over_the_whole_range(name, limit):
    assert ulps(name, arguments(0)).max() <= limit


def test_atan2_is_within_three_ulps():
    assert ulps("atan2", arguments(0), arguments(1)).max() <= 3


def test_the_error_of_a_power_grows_only_with_its_logarithm():
    with np.errstate(all="ignore"):
        a, b = (np.where(x != x, np.nan, x) for x in (arguments(0), arguments(1)))
        allowed = 2 + 2 * np.nan_to_num(np.abs(b * np.log(np.abs(a))), posinf=0)
    assert (ulps("power", a, b) <= allowed).all()


def test_softplus_neither_overflows_nor_loses_small_values():
    x = arguments(0)
    with np.errstate(all="ignore"):
        expected = np.logaddexp(0, x)
    np.testing.assert_allclose(apply(vmath.softplus, x), expected, rtol=1e-15, atol=1e-323)


@numba.njit
def philox_words(words, key):
    w = row(words, 16)
    out = streams.philox(to_int(w[0]), to_int(w[1]), to_int(w[2]), to_int(w[3]), row(key, 1))
    for i in range(4):
        w[i] = to_float(out[i])


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [  # The known answers published with Random123.
        ([0] * 4, [0] * 2, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ([2**32 - 1] * 4, [2**32 - 1] * 2, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            [0xA4093822, 0x299F31D0],
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_philox_gives_the_published_answers(counter, key, expected):
    words = np.repeat(np.array(counter, dtype=float), 16)
    philox_words(words, streams.round_keys(*key))
    assert words[::16].tolist() == expected


@numba.njit
def fill(noise, key, stream):
    for n in range(len(noise)):
        ids = row(stream, 16)[0]
        streams.draw(nth(row(noise, 16), 5 * n), 4, row(key, 1), ids, 0.0 * ids + n, 1, True)


@pytest.fixture(scope="module")
def noise(shifted):
    out = np.empty((300_000, 5, 16))
    fill(out, streams.key_of(shifted(1)), np.arange(16.0))
    return out


@pytest.mark.statistical
@pytest.mark.parametrize("cut", [0, 1, 2, 3, 4, 4.5, 5])
def test_normal_variates_have_the_right_tails(noise, cut):
    z = noise[:, 1:]
    expected = z.size * stats.norm.sf(cut)
    for found in ((z > cut).sum(), (z < -cut).sum()):
        assert abs(found - expected) < 4 * np.sqrt(expected)


@pytest.mark.statistical
def test_the_acceptance_variate_is_uniform(noise):
    assert stats.kstest(np.exp(noise[:, 0, :4]).ravel(), "uniform").pvalue > 1e-3


@pytest.mark.statistical
@pytest.mark.parametrize("transform", [np.asarray, np.square])
def test_streams_coordinates_and_successive_steps_are_uncorrelated(noise, transform):
    columns = transform(noise.reshape(len(noise) // 2, -1))
    correlation = np.corrcoef(columns.T) - np.eye(columns.shape[1])
    assert np.abs(correlation).max() < 5 / np.sqrt(len(columns))


def test_the_quick_exponential_holds_its_stated_error():
    x = np.random.default_rng(1).uniform(-700, 700, 160_000)
    np.testing.assert_allclose(apply(vmath.quick_exp, x), np.exp(x), rtol=1e-11)
    x[:2] = -1e300, -np.inf
    np.testing.assert_allclose(apply(vmath.quick_exp, x)[:2], np.exp(-700), rtol=1e-11)
