import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

import metashus as ms
from metashus.base.wall_time import span_in_words, wall_seconds


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("2 h", 7200), ("1.5H", 5400), ("90 min", 5400), ("1h30m", 5400), (" 2 days ", 172800)],
)
def test_a_wall_time_is_read_as_people_write_it(text, seconds):
    assert wall_seconds("wall_time", text) == seconds


@given(st.integers(0, 40), st.integers(0, 99), st.integers(0, 59), st.integers(1, 59))
def test_every_form_of_a_wall_time_agrees_with_timedelta(days, hours, minutes, seconds):
    span = datetime.timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds)
    slurm, words = f"{days}-{hours}:{minutes:02}:{seconds:02}", f"{days}d {hours} h {minutes} min"
    for form in (span, slurm, f"{words} {seconds} s"):
        assert wall_seconds("wall_time", form) == span.total_seconds()


@pytest.mark.parametrize(
    ("value", "problem"),
    [
        (3600, "has no unit"),
        ("2.5", "has no unit"),
        ("1:30", "not a span"),
        ("10 ns", "not a span"),
        ("-2 h", "not a span"),
        ("2 h 30", "not a span"),
        ("1 h" * 1000, "not a span"),
        ("0 s", "not positive"),
    ],
)
def test_an_unclear_wall_time_is_refused_with_an_example(value, problem):
    with pytest.raises(ms.MetashusError, match=f"wall_time=.*{problem}.*'90 min'"):
        wall_seconds("wall_time", value)


@given(st.floats(1, 1e8))
def test_a_span_in_words_reads_back_within_its_rounding(seconds):
    words = span_in_words(seconds).replace(",", "")
    assert wall_seconds("span", words) == pytest.approx(seconds, rel=0.06)
