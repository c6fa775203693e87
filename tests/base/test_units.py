"""Quantities as text, against OpenMM's units."""

import pytest
from hypothesis import given, strategies
from openmm import unit
from support import ROOM_KT, well

import metashus as ms
from metashus.base import units

KCAL = unit.kilocalorie_per_mole


@pytest.mark.parametrize(
    ("text", "kind", "quantity"),
    [
        ("0.3 kcal/mol", "energy", 0.3 * KCAL),
        ("0.3kcal mol⁻¹", "energy", 0.3 * KCAL),
        ("-3e-1 Kcal / mole", "energy", -0.3 * KCAL),
        ("1eV", "energy", 1.602176634e-19 * unit.joule * unit.AVOGADRO_CONSTANT_NA),
        ("2 kcal/mol/Å^2", "energy per length squared", 2 * KCAL / unit.angstrom**2),
        ("2 kcal/(mol A**2)", "energy per length squared", 2 * KCAL / unit.angstrom**2),
        ("5 kcal/mol/deg2", "energy per angle squared", 5 * KCAL / unit.degree**2),
        ("3.5 Angstroms", "length", 3.5 * unit.angstrom),
        ("−60°", "angle", -60 * unit.degree),
        ("2 fs", "time", 2 * unit.femtosecond),
        ("1/ps", "rate", 1 / unit.picosecond),
        ("5 1/ns", "rate", 5 / unit.nanosecond),
        ("310 K", "temperature", 310 * unit.kelvin),
        ("1 atm", "pressure", 1 * unit.atmosphere),
        ("1.5 amu", "mass", 1.5 * unit.amu),
    ],
)
def test_text_is_the_quantity_that_openmm_makes_of_it(text, kind, quantity):
    assert units.plain("x", text, kind) == pytest.approx(units.plain("x", quantity, kind))
    assert units.plain("x", text, None) == units.plain("x", text, kind)


@pytest.mark.parametrize(
    "text", ["2pi", "-2 pi", "2*pi", "1e5", "1e-5", "2*x", "1/x", "1 or x", "3"]
)
def test_numbers_and_formulas_pass_through(text):
    assert units.plain("x", text, "energy") == text


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1 kcal", "such as kJ/mol"),
        ("1 nm", "wrong units"),
        ("1 MeV", "unknown"),
        ("1 kT", "or eV"),
    ],
)
def test_a_wrong_or_unknown_unit_is_refused(text, words):
    with pytest.raises(ms.MetashusError, match=words):
        ms.WellTempered(bias_factor=5, height=text)


@given(strategies.text("0123.e-/*^() kcalJmoÅ°²pis", max_size=14))
def test_any_text_is_converted_passed_or_refused_in_our_words(text):
    try:
        result = units.plain("x", "1" + text, None)
    except ms.MetashusError:
        return
    assert result == "1" + text or result >= 0


def test_a_free_energy_and_its_errors_come_in_any_unit_and_are_no_bias_then(tmp_path):
    surface = well(kT=None, temperature=300).run(100_000).free_energy()
    gap = surface.difference("x < 0", "x > 0")
    for name, size in (("kcal/mol", 4.184), ("eV", 96.48533), ("kT", ROOM_KT), ("kJ/mol", 1)):
        other = surface.in_units("eV").in_units(name)
        found = other.difference("x < 0", "x > 0")
        assert (found.value, found.error) == pytest.approx((gap.value / size, gap.error / size))
        assert other.energy_unit == name
        assert other.barrier("A", "B").value == pytest.approx(
            surface.barrier("A", "B").value / size
        )
    assert len(surface.in_units("eV").basins("1.5 kcal/mol")) == 2
    with pytest.raises(ms.MetashusError, match="before in_units"):
        well(ms.Static(surface.in_units("eV")))
    surface.in_units("kcal/mol").save(path := tmp_path / "fes.dat")
    with pytest.raises(ms.MetashusError, match="This grid is in kcal/mol"):
        well(ms.Static(ms.read_grid(path)))
    surface.save(path)
    from_file, from_surface = (
        well(ms.Static(each)).run(0).bias for each in (ms.read_grid(path), surface)
    )
    assert from_file == pytest.approx(from_surface, abs=1e-4)
    with pytest.raises(ms.MetashusError, match="Only 'kT'"):
        well().run(1000).free_energy().in_units("eV")


def test_two_numbers_in_one_text_are_not_joined_into_one():
    for text in ("1 3", "0.5 1", "0 100"):
        with pytest.raises(ms.MetashusError, match="not an array of numbers"):
            ms.integrators.Langevin(0.01, 1, mass=text)
    assert ms.integrators.Langevin(0.01, 1, mass="1 000 000").mass == 1e6
