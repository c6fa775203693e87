"""`MetropolisHastings`, against the exact Ising model and a known density."""

import math
import pickle
from functools import reduce

import cloudpickle
import mpmath
import numpy as np
import pytest
from scipy import special
from support import assert_near, assert_same_run

import metashus as ms
from metashus.integrators import MetropolisHastings

pytestmark = pytest.mark.filterwarnings("error:numba cannot compile")
ENERGIES = np.array([e for e in range(-128, 129, 4) if abs(e) != 124])


def ising_energy(x):
    s, total = x.reshape(8, 8), 0.0
    for i in range(8):
        for j in range(8):
            if abs(s[i, j]) != 1:
                raise ValueError("This is not a spin.")
            total -= s[i, j] * (s[i - 1, j] + s[i, j - 1])
    return total


def flip(x, random):
    x[int(64 * random[0])] *= -1
    return 0.0


def ising(cv, method, kT):
    model, move = ms.Potential(ising_energy), MetropolisHastings(flip)
    return ms.Simulation(model, cv, method, move, kT=kT, start=np.ones(64), seed=1)


@mpmath.workdps(50)
def exact_counts(n=8):
    """The number of states at each of `ENERGIES`, from Beale, Phys. Rev. Lett. 76, 78 (1996)."""
    x = np.polynomial.Polynomial(np.array([mpmath.mpf(0), mpmath.mpf(1)]))
    b = 2 * x * (1 - x**2)

    def factors(ks, sign):
        for k in ks:
            a = (1 + x**2) ** 2 - b * mpmath.cospi(mpmath.mpf(k) / n)
            terms = [(a**2 - b**2) ** (j // 2) * a ** (n - j) * math.comb(n, j) for j in even]
            yield (sum(terms) + sign * b**n) * 0.5 ** (n - 1)

    even, total = range(0, n + 1, 2), 0 * x
    for sign in (1, -1):
        ends = [(1 + s * x) ** n + sign * (x * (1 - s * x)) ** n for s in (1, -1)]
        for parts in (factors(range(1, n, 2), sign), [*ends, *factors(range(2, n, 2), sign)]):
            total += reduce(lambda p, q: p * q, parts) * 0.5
    return [int(mpmath.nint(total.coef[(e + 128) // 2])) for e in ENERGIES]


@pytest.mark.long
def test_the_ising_model_gives_the_exact_density_of_states():
    counts = exact_counts()
    assert sum(counts) == 2**64 and counts[:3] == [2, 128, 256]
    cv = ms.CV(ms.cv.energy(), values=ENERGIES)
    run = ising(cv, ms.WangLandau(alpha=0.7), kT=100).run(50_000_000)
    errors = (ENERGIES - run.free_energy().values) / 100 - np.log(np.array(counts, float))
    assert np.std(errors) < 0.05
    assert run.values("energy")[:50].tolist() == [ising_energy(x) for x in run.positions[:50]]


@pytest.mark.long
def test_the_cold_ising_model_has_two_basins_and_every_kind_of_output(tmp_path):
    sim = ising(ms.CV(lambda x: x.sum(), values=range(-64, 65, 2), name="M"), ms.SHUS(), kT=2.1)
    run = pickle.loads(cloudpickle.dumps(sim)).run(5_000_000)
    assert len(run.free_energy().basins()) == 2
    assert_near(run.difference("M < 0", "M > 0"), 0, most=0.3)
    weights = np.array(exact_counts(), float) * np.exp(-ENERGIES / 2.1)
    assert_near(run.mean(ms.cv.energy()), np.average(ENERGIES, weights=weights), most=0.5)
    assert "onverged" in str(run.verdict())
    assert "metropolis-hastings" in run.report(tmp_path / "report.html").read_text()
    assert run.export(tmp_path / "spins.xyz", stride=1000).stat().st_size > 1000


def scale(x, random):
    """Multiply x by a log-normal factor of one of two widths."""
    log_factor = (0.3 if random[0] < 0.5 else 1.0) * random[1]
    x[0] *= math.exp(log_factor)
    return log_factor


def gamma(propose=scale, high=None, **options):
    """The density x²·exp(−x), whose mean is 3."""
    potential = ms.Potential("x - 2*log(x)", bounds={"x": (0, high)})
    cv, move = ms.CV("x", (0, 8), bins=8), MetropolisHastings(propose, normals=1)
    return ms.Simulation(potential, cv, ms.SHUS(), move, kT=1, start=[1], seed=1, **options)


def test_an_asymmetric_move_samples_the_density_only_with_its_log_ratio():
    def without_ratio(x, random):
        scale(x, random)
        return 0.0

    assert_near(gamma().run(500_000).mean("x"), 3, most=0.03)
    # Without the ratio, the chain samples the density divided by x.
    assert_near(gamma(without_ratio).run(500_000).mean("x"), 2, most=0.03)


def test_hard_walls_hold_and_minus_infinity_rejects():
    def below_two(x, random):
        log_ratio = scale(x, random)
        return log_ratio if x[0] <= 2 else -math.inf

    walled, rejecting = gamma(high=2).run(200_000), gamma(below_two).run(200_000)
    assert_near(walled.mean("x"), 3 * special.gammainc(4, 2) / special.gammainc(3, 2), most=0.01)
    np.testing.assert_array_equal(walled.positions, rejecting.positions)


def test_a_run_is_the_same_when_split_resumed_or_in_python(tmp_path):
    seen = []

    def in_python(x, random):
        seen.append(random)
        return scale(x, random)

    whole = gamma(stride=1).run(5000)
    gamma(stride=1, output=tmp_path).run(1237)
    with pytest.raises(ms.MetashusError, match="integrator="):
        ms.resume(tmp_path)
    other = MetropolisHastings(lambda x, random: 0 * scale(x, random), normals=1)
    with pytest.raises(ms.MetashusError, match="only with the functions that it began with"):
        ms.resume(tmp_path, integrator=other)
    again = ms.resume(tmp_path, integrator=MetropolisHastings(scale, normals=1))
    assert_same_run(whole, again.run(5000 - 1237))
    with pytest.warns(ms.MetashusWarning, match="cannot compile propose=in_python"):
        slow = gamma(in_python, stride=1)
    np.testing.assert_allclose(slow.run(5000).positions, whole.positions, rtol=1e-9)
    uniforms, normals = np.transpose(seen[-5000:])
    assert abs(uniforms.mean() - 0.5) < 4 * (12 * 5000) ** -0.5 and len(set(uniforms)) == 5000
    assert abs(np.corrcoef(uniforms, normals**2)[0, 1]) < 4 * 5000**-0.5


@pytest.mark.parametrize(
    ("propose", "message"),
    [
        (lambda x, random: x.fill(2), "returned None.*Return 0.0"),
        (lambda x, random: math.nan, "returned nan"),
        (lambda x, random: math.inf, "returned inf"),
        (lambda x, random: x + random[1], "must change x in place"),
        (lambda x, random: (x + random[1], 0.0), "must change x in place"),
        (lambda x, random: 0.0, "left x unchanged"),
        (lambda x, random: x.fill(math.nan) or 0.0, "put NaN into x"),
        (lambda x, random: random[2], "IndexError.*uniforms=1 and then normals=1"),
        (lambda x, random: scale(x, np.random.rand(2)), "Take every random number"),
        ("flip", "not a function"),
    ],
)
def test_a_faulty_move_is_refused_before_step_one(propose, message):
    with pytest.raises(ms.MetashusError, match=message):
        gamma(propose)


def test_a_move_that_fails_later_stops_the_run():
    def forgetful(x, random):
        if x[0] < 6:
            return scale(x, random)

    def spoiling(x, random):
        x[0] = x[0] if x[0] < 6 else math.nan
        return scale(x, random)

    for propose, message in ((forgetful, "returned None"), (spoiling, "put NaN into x")):
        with pytest.raises(ms.MetashusError, match=rf"At step \d+: propose=\w+ {message}"):
            gamma(propose).run(10_000)


@pytest.mark.long
def test_walkers_and_replicas_each_have_their_own_random_numbers():
    run = gamma(walkers=9, stride=1).run(20_000)
    assert len(set(run.values("x")[-9:])) == 9
    assert_near(run.mean("x"), 3, most=0.05)
    first, second = ms.run_ensemble(gamma(stride=1), replicas=2, steps=500)
    np.testing.assert_array_equal(first.positions, gamma(stride=1).run(500).positions)
    assert first.positions[-1] != second.positions[-1]
