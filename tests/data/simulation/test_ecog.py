import numpy as np

from rolandic.data.loader import TrialLoader
from rolandic.data.simulation.ecog import CHANNELS, PLANTED, Cortex
from tests.support.ecog import CLEANING, TASK, simulator


def test_a_session_is_the_same_whichever_others_are_chosen():
    first, second = simulator(n_sessions=2, duration=10).recordings("1", TASK)
    (alone,) = simulator(n_sessions=2, duration=10, sessions=2).recordings("1", TASK)
    assert np.array_equal(alone.signal, second.signal)
    assert not np.array_equal(first.signal, second.signal)
    assert (first.day, second.day) == (0, 120)


def test_the_mains_is_the_strongest_line():
    (recording,) = simulator(n_sessions=1, duration=10, mains=50).recordings("1", TASK)
    power = np.abs(np.fft.rfft(recording.signal)).mean(axis=0)
    assert power.argmax() / 10 == 50


def test_bad_channels_and_tracking_gaps_are_left_out_and_reported():
    trials = TrialLoader(simulator(n_sessions=1, duration=20), TASK, CLEANING).load("1")
    lost, notes = set(CHANNELS) - set(trials.layout.channels), " ".join(trials.notes)
    assert len(lost) == 2
    assert all(words in notes for words in (*lost, "flat", "marked as bad", "gaps in tracking"))
    assert set(trials.meta["state"]) == {"still", "left", "right", "both"}
    assert all((x < 0) == name.startswith("L") for name, (x, _) in trials.positions.items())


def test_two_arms_are_the_sum_of_each_only_with_a_shared_mapping():
    own = Cortex.draw(np.random.default_rng(0), shared_mapping=False)
    shared = Cortex.draw(np.random.default_rng(0), shared_mapping=True)
    assert not np.allclose(own.alone, own.together)
    assert {CHANNELS[row] for row in np.flatnonzero(own.bimanual)} == set(PLANTED["both"])
    assert np.array_equal(shared.alone, shared.together)
    assert not shared.bimanual.any()
