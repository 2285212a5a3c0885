from dataclasses import replace

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rolandic.analysis.physiology.options import AnalysisOptions
from rolandic.analysis.physiology.plan import make_plan
from rolandic.analysis.physiology.power import Wavelets, class_powers, decibel_error
from rolandic.common.errors import UserError
from tests.support.simulated import LEFT_RIGHT, epochs, ready_cut, recordings_of, simulator


@pytest.fixture(scope="module")
def run():
    source = simulator(n_trials=8, n_runs=1, sfreq=160, montage=["C3", "Cz", "C4"], n_eog=0)
    return recordings_of(source)[0]


def left_hand(recording, **changes):
    options, cuts = AnalysisOptions(**changes), LEFT_RIGHT.cut([recording])
    plan = make_plan([recording], cuts, recording.channels, options)
    powers = class_powers([recording.signal], recording.sfreq, cuts, plan, options.n_cycles)
    return powers["left_hand"]


@given(sfreq=st.floats(100, 512), n_cycles=st.floats(1, 7), step=st.integers(1, 50))
def test_power_equals_mnes_at_any_rate(sfreq, n_cycles, step):
    signal = np.random.default_rng(0).normal(size=(2, 2000))
    signal -= signal.mean(axis=1, keepdims=True)
    frequencies = np.array([4.0, 11.5, 45.0])
    ours = Wavelets(frequencies, n_cycles, sfreq).power(signal, np.arange(0, 2000, step))
    (theirs,) = mne.time_frequency.tfr_array_morlet(
        signal[None], sfreq, frequencies, n_cycles, zero_mean=True, decim=step, output="power"
    )
    np.testing.assert_allclose(ours.swapaxes(1, 2) * sfreq, theirs, atol=1e-4 * theirs.max())


def test_ersp_equals_mnes(run):
    power = left_hand(run, baseline=(-3, -2))
    info = mne.create_info(list(run.channels), run.sfreq, "eeg")
    trials = mne.EpochsArray(epochs([run], "left_hand", -4, 4), info, tmin=-4)
    theirs = trials.compute_tfr("morlet", np.arange(3, 46), n_cycles=3, decim=8, average=True)
    theirs.apply_baseline((-3, -2), "logratio").crop(-3, 3)
    np.testing.assert_allclose(power.plan.times, theirs.times, atol=1e-9)
    np.testing.assert_allclose(power.ersp().swapaxes(1, 2), 10 * theirs.data, atol=0.005)


def test_wavelets_and_spectrum_are_both_in_square_microvolts_per_hertz(run):
    noise = np.random.default_rng(0).normal(0, 10, run.signal.shape)
    power, density = left_hand(replace(run, signal=noise)), 10**2 / (run.sfreq / 2)
    assert power.mean.mean() == pytest.approx(density, rel=0.1)
    assert power.spectrum.mean() == pytest.approx(density, rel=0.1)


def test_the_error_over_trials_is_the_spread_of_repeated_experiments():
    generator = np.random.default_rng(0)
    levels = generator.lognormal(0, 0.5, (500, 60, 1))  # which a trial shares with its baseline
    power, baseline = levels * generator.gamma(4, 1, (2, 500, 60, 1))
    changes = 10 * np.log10(power.mean(axis=1) / baseline.mean(axis=1))
    errors = [decibel_error(*one) for one in zip(power, baseline, strict=True)]
    assert np.mean(errors) == pytest.approx(changes.std(), rel=0.1)


@pytest.mark.parametrize(
    ("channels", "chosen", "sides"),
    [
        (("C4", "Cz", "C3"), None, ["C3", "C4"]),
        (("C3", "Cz", "C4"), "Cz", ["Cz"]),
        (("FC6", "O1", "FC5"), None, ["FC5", "FC6"]),
        (("C3", "C1", "Cz"), None, ["C3"]),
        (("a", "b", "c"), None, ["a"]),
    ],
)
def test_the_course_takes_a_channel_over_each_hemisphere(run, channels, chosen, sides):
    plan = left_hand(replace(run, channels=channels), channel=chosen).plan
    assert [channels[index] for index in plan.sides] == sides


def test_ready_cut_trials_see_neither_their_neighbours_nor_an_offset(run):
    cut = ready_cut(run, start=-1.5)
    signal = cut.signal + 5000
    for trial, event in zip(np.split(signal, cut.breaks, axis=1), cut.events, strict=True):
        trial *= 1 if event.label == "left_hand" else 100
    np.testing.assert_allclose(
        left_hand(replace(cut, signal=signal)).ersp(), left_hand(cut).ersp(), atol=0.01
    )


def test_a_missing_baseline_leaves_the_spectrum_and_suggests_one_that_works(run):
    cut = ready_cut(run, start=-0.5)
    power = left_hand(cut)
    assert power.ersp() is None
    assert np.isfinite(power.spectrum).all()
    assert "is missing" in power.plan.notes[0]
    assert "analysis.baseline=[-0.5,0]" in power.plan.notes[0]
    assert np.isfinite(left_hand(cut, baseline=(-0.5, 0)).ersp()).all()


def test_a_trial_without_its_baseline_is_left_out_and_counted(run):
    first = next(event for event in run.events if event.label == "left_hand")
    power = left_hand(replace(run, breaks=(round(first.onset * run.sfreq),)))
    assert power.n_trials == 7
    assert power.plan.notes == ("Left out 1 trial(s) whose baseline was not recorded.",)


@pytest.mark.parametrize(
    ("options", "note"),
    [
        ({"window": (2, 5)}, "outside the trial, which runs from 0 to 3 s"),
        ({"channel": "Oz"}, "lacks 1 channel(s): Oz"),
        ({"frequencies": (3, 90)}, "Nyquist frequency, 80 Hz"),
        ({"frequencies": (3, 20)}, "band(s) gamma"),
        ({"baseline": (-6, -5)}, "reaches into the trial before"),
    ],
)
def test_what_cannot_be_measured_gets_a_note_and_the_ersp_remains(run, options, note):
    power = left_hand(run, **options)
    assert note in " ".join(power.plan.notes)
    assert np.isfinite(power.ersp()).all()


def test_frequencies_wholly_above_nyquist_are_refused(run):
    with pytest.raises(UserError, match="Nyquist"):
        left_hand(run, frequencies=(90, 100))
