from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, stats

from rolandic.common.errors import UserError
from tests.support.simulated import epochs, recordings_of, simulator


def log_power(trials, centre, sfreq=128):
    frequencies, density = signal.periodogram(trials, sfreq, "hann")
    return np.log(density[..., abs(frequencies - centre) <= 2].mean(axis=-1))


def separation(recordings, centre, window=(0.5, 3)):
    """Each channel's t statistic of left against right."""
    left, right = (
        log_power(epochs(recordings, label, *window), centre)
        for label in ("left_hand", "right_hand")
    )
    return dict(zip(recordings[0].channels, stats.ttest_ind(left, right).statistic, strict=True))


@pytest.mark.parametrize(
    ("name", "n_eeg", "n_eog", "sfreq", "window", "n_trials"),
    [
        ("sim_bimanual", 21, 3, 128, (0, 3), 30),
        ("sim_bimanual_pairs", 31, 1, 256, (0, 3), 100),
        ("sim_bimanual_three_class", 64, 0, 256, (0, 4), 105),
        ("sim_within_limb", 30, 0, 250, (0, 4), 100),
        ("sim_plane", 68, 3, 128, (2, 19), 40),
    ],
)
def test_each_preset_has_its_studys_layout(name, n_eeg, n_eog, sfreq, window, n_trials):
    source = simulator(name, runs=1)
    (run,) = recordings_of(source)
    assert Counter(run.kinds) == +Counter(eeg=n_eeg, eog=n_eog)
    assert (run.sfreq, run.window, run.signal.dtype) == (sfreq, window, np.float32)
    counts = Counter(event.label for event in run.events)
    assert counts == dict.fromkeys(source.movements, n_trials / source.n_runs)
    assert 5 < np.median(run.signal.std(axis=1)) < 50


@settings(max_examples=8)
@given(n_trials=st.integers(1, 7), n_runs=st.integers(1, 4), n_sessions=st.integers(1, 2))
def test_every_session_has_its_trials_however_they_fall_into_runs(n_trials, n_runs, n_sessions):
    source = simulator(n_trials=n_trials, n_runs=n_runs, n_sessions=n_sessions, rest=[0, 0])
    counts = Counter((run.session, e.label) for run in recordings_of(source) for e in run.events)
    assert list(counts.values()) == [n_trials] * 3 * n_sessions


def test_a_run_depends_on_its_seed_and_not_on_what_else_is_simulated():
    def second_run(**options):
        runs = recordings_of(simulator(n_trials=4, n_runs=2, **options), "2")
        return next(run.signal for run in runs if run.run == "2")

    np.testing.assert_array_equal(second_run(), second_run(n_subjects=9, n_sessions=2, runs=[2]))
    assert not np.array_equal(second_run(), second_run(seed=1))


@pytest.mark.parametrize("subject", ["1", "3"])
def test_the_planted_band_hemisphere_and_time_are_in_the_signal(subject):
    source = simulator(n_trials=100)
    person, recordings = source.planted(subject), recordings_of(source, subject)
    best = separation(recordings, person.frequency)
    other = separation(recordings, person.mu if person.prefers_beta else person.beta)
    assert min(best["C3"], -best["C4"]) > 3
    assert best["C3"] - best["C4"] > other["C3"] - other["C4"]
    assert max(map(abs, separation(recordings, person.frequency, (-2.5, 0)).values())) < 3.5

    trials = epochs(recordings, "right_hand", 0, 3)[:, recordings[0].channels.index("C3")]
    starts = np.arange(0, 320, 16)
    course = [log_power(trials[:, at : at + 64], person.frequency).mean() for at in starts]
    assert (starts[np.argmin(course)] + 32) / 128 == pytest.approx(person.peak_time, abs=0.4)


def test_both_hands_is_not_the_sum_of_left_and_right():
    source = simulator()
    recordings, mu = recordings_of(source), source.planted("1").mu
    left, right, both = (
        (
            log_power(epochs(recordings, label, 0.5, 3), mu)
            - log_power(epochs(recordings, label, -2.5, 0), mu)
        ).mean(axis=0)
        for label in source.movements
    )
    parietal = recordings[0].channels.index("CPz")
    assert both[parietal] < left[parietal] + right[parietal] - 0.2


def test_without_an_effect_the_labels_have_no_say_in_the_signal(monkeypatch):
    source = simulator(effect=0, n_trials=5, n_runs=1)
    (before,) = recordings_of(source)
    alike = {
        name: type(one)(dict.fromkeys(one.desynchronises, 1.0), (1, 1))
        for name, one in source.movements.items()
    }
    monkeypatch.setattr(type(source), "movements", alike)
    np.testing.assert_array_equal(recordings_of(source)[0].signal, before.signal)


def test_eye_effect_puts_the_class_into_the_eog_and_not_the_cortex():
    quiet, looking = (
        separation(recordings_of(simulator(effect=effect, eye_effect=1 - effect)), 20)
        for effect in (1, 0)
    )
    assert abs(quiet["EOG1"]) < 3 < abs(looking["EOG1"])
    assert abs(looking["CPz"]) < 3


def test_executed_trials_are_half_as_many():
    runs = recordings_of(simulator(movement="executed", n_trials=10))
    assert sum(len(run.events) for run in runs) == 3 * 5


def test_each_plane_paces_its_own_source():
    source = simulator("sim_plane", montage=["FC1", "CP1"], n_eog=0, effect=10, n_trials=10)
    recordings = recordings_of(source)
    for label, movement in source.movements.items():
        mean = epochs(recordings, label, 2, 18).mean(axis=0)
        following = mean @ np.sin(np.pi * np.arange(mean.shape[1]) / source.sfreq)
        assert recordings[0].channels[following.argmax()] == movement.paces


def test_the_background_falls_with_frequency_under_a_mains_line():
    (run,) = recordings_of(simulator(runs=1, mains=60))
    density = signal.welch(run.signal, 128, nperseg=128)[1].mean(axis=0)
    assert density[2] > density[5] > density[30] > density[55]
    assert density[60] > 10 * density[55]


def test_vivid_imagery_goes_with_skill():
    source = simulator(n_subjects=30)
    table = source.participants()
    skill = [source.planted(subject).skill for subject in table["subject"]]
    assert np.corrcoef(table.filter(like="kinaesthetic_").mean(axis=1), skill)[0, 1] > 0.6
    assert (table["handedness_right"] + table["handedness_left"] == 20).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"montage": "cap99"}, "dataset.montage 'cap99'"),
        ({"montage": ["C3", "nose"]}, "'nose'"),
        ({"sessions": [2]}, "no session '2'"),
        ({"effect": -1}, "dataset.effect"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(UserError, match=message):
        recordings_of(simulator(**options))


@pytest.mark.parametrize(
    "change", [{"cap_shift": 8}, {"gain_change": 0.2}, {"background_change": 0.3}]
)
def test_a_later_day_differs_and_the_first_day_and_the_cues_stay(change):
    small = {"n_sessions": 2, "n_runs": 1, "n_trials": 2}
    (first, second), (same, later) = (recordings_of(simulator(**small, **o)) for o in ({}, change))
    np.testing.assert_array_equal(same.signal, first.signal)
    assert later.events == second.events
    before, after = (np.diff(one.signal[:21]) for one in (second, later))
    assert 0.02 < np.linalg.norm(after - before) / np.linalg.norm(before) < 0.6
