import numpy as np
import pytest

from rolandic.online.clocks import MarkerClock

UNIX = 1.7e9


def listening(lead, speed=1, place_by=None):
    """A clock that has heard ten seconds of chunks, some of them late, up to the moment 510."""
    clock = MarkerClock(place_by)
    for number, second in enumerate(np.linspace(0, 10, 201)):
        clock.hear(500 + lead + second * speed, 500 + second + 0.04 * (number % 3))
    return clock


def place(clock, *stamps, arrived=510.1, **state):
    for stamp in stamps:
        clock.take(stamp, arrived, "cue")
    return [time for time, _ in clock.placed(**state)]


@pytest.mark.parametrize(
    ("signal", "markers"), [(UNIX, 0), (0, UNIX), (-500, 0), (0, -510.1), (0, 5), (0, 0.3), (5, 0)]
)
def test_markers_on_another_clock_are_placed_by_arrival(signal, markers, caplog):
    clock = listening(signal)
    for _ in range(2):
        assert place(clock, 510.1 + markers)[0] - signal == pytest.approx(510.1, abs=1e-3)
    assert caplog.text.count("different clocks") == 1
    assert clock.end(510.1 + markers, 510.1) - signal == pytest.approx(510.1, abs=1e-3)


@pytest.mark.parametrize(("speed", "arrived"), [(4, 510.1), (1, 515)])
def test_arrival_places_nothing_unless_the_signal_comes_in_real_time(speed, arrived, caplog):
    assert place(listening(UNIX, speed), arrived, arrived=arrived) == [None]
    assert "different clocks" in caplog.text


@pytest.mark.parametrize("speed", [0.5, 1.04, 2, 60])
def test_a_replay_keeps_its_stamps_at_any_speed(speed, caplog):
    assert place(listening(0, speed), 500 + 10.1 * speed) == [500 + 10.1 * speed]
    assert not caplog.text


@pytest.mark.parametrize(("signal", "markers"), [(-0.8, 0), (0, -0.3), (UNIX, UNIX + 0.2)])
def test_an_ordinary_delay_changes_no_stamp(signal, markers):
    assert place(listening(signal), 510.1 + markers) == [510.1 + markers]


def test_a_late_marker_among_timely_ones_keeps_its_stamp(caplog):
    assert place(listening(0), 510.1, 504.0, 510.1) == [510.1, 504.0, 510.1]
    assert not caplog.text


def test_a_clock_that_falls_behind_misplaces_no_marker():
    assert place(listening(0), 510.1, 505.1, 505.1) == [510.1, None, None]


@pytest.mark.parametrize(("signal", "markers"), [(0, -5), (-5, 0), (0, -0.7)])
def test_what_may_be_a_delay_or_a_clock_is_left_to_the_user(signal, markers, caplog):
    stamp = 510.1 + markers
    assert place(listening(signal), stamp, stamp) == [None, None]
    assert caplog.text.count("--place-by stamp") == 1
    assert place(listening(signal, place_by="stamp"), stamp) == [stamp]
    assert place(listening(signal, place_by="arrival"), stamp) == [pytest.approx(510.1 + signal)]


def test_a_marker_waits_until_the_signal_has_shown_its_pace():
    clock = MarkerClock()
    assert place(clock, 505.2, arrived=500.2) == []
    for moment in np.linspace(500, 502, 41):
        clock.hear(moment, moment)
    assert place(clock) == [500.2]


def test_markers_follow_a_signal_whose_clock_has_jumped():
    assert place(listening(-5), 510.1, after_fault=True) == [pytest.approx(505.1)]
