"""Tables of no known program: which columns are EEG, and what their stamps say."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from rolandic.common.errors import UserError
from rolandic.data.preprocessing.conform import with_targets
from tests.support.exports import EEG, ROWS, N, arrivals, motion, text
from tests.support.formats import event_pairs

BESIDE = {
    "a count": [ROWS % 256, ROWS + 17, ROWS // 2 % 100, ROWS // 100],
    "time": [1.7e9 + ROWS / 250, np.round(arrivals(250, 10, 0.02) * 1e3), 40 + ROWS / 250],
    "a constant": [np.full(N, 192), np.full(N, 0.5)],
    "codes": [100 - ROWS // 400, np.random.default_rng(0).integers(0, 5, N)],
    "markers": [ROWS // 250 % 3],
}
BESIDES = st.sampled_from([(what, v) for what, found in BESIDE.items() for v in found])


@settings(max_examples=40)
@given(beside=BESIDES, place=st.integers(0, 4), named=st.booleans())
def test_bookkeeping_is_never_eeg(read, beside, place, named):
    what, values = beside
    names = list("abcd")
    names.insert(place, "other")
    recording = read(
        text(np.insert(EEG[:4], place, values, 0).T, header=named and names), sfreq=250
    )
    is_eeg = [kind == "eeg" for kind in recording.kinds]
    np.testing.assert_allclose(recording.signal[is_eeg], EEG[:4], atol=1e-4)
    assert recording.breaks == ()
    if named:
        assert f"does not decode other ({what})." in " ".join(recording.notes)


def test_an_unnamed_accelerometer_is_known_by_gravity(read):
    recording = read(text(np.vstack([EEG[:5], motion(6)]).T), sfreq=250)
    assert recording.kinds == ("eeg",) * 5 + ("misc",) * 6


@pytest.mark.parametrize(
    ("header", "row", "dead"),
    [
        (["C3", "Cz", "C4"], 2, 0),
        (["Channel 1", "Channel 2", "Channel 3"], 0, 0),
        (False, 1, 0),
        (False, 2, -187500.02),
        (False, 0, np.where(ROWS % 700 < 600, 187500, EEG[5])),
    ],
)
def test_a_flat_or_railed_electrode_is_eeg(read, header, row, dead):
    signal = EEG[:3].copy()
    signal[row] = dead
    assert read(text(signal.T, header=header), sfreq=250).kinds == ("eeg",) * 3


def test_targets_stay_usable_whatever_they_look_like(read):
    table = pd.DataFrame({"C3": EEG[0], "reach": ROWS / 7, "grasp": ROWS // 250 % 2})
    recording = with_targets(read(table, sfreq=250), ["reach", "grasp"])
    np.testing.assert_allclose(recording.targets.values, table[["reach", "grasp"]], rtol=1e-6)


def test_labels_in_doubt_are_left_to_the_user(read):
    table = pd.DataFrame({"C3": EEG[0], "arm": ROWS // 500 % 2})
    table["side"] = np.array(["left", "right"])[ROWS // 250 % 2]
    recording = read(table, sfreq=250)
    assert not recording.events
    assert "dataset.markers=arm" in " ".join(recording.notes)
    assert event_pairs(read(table, sfreq=250, markers="arm")) == [(0, "0"), (2, "1"), (4, "0")]


def test_class_zero_of_a_chosen_unnamed_column(read):
    recording = read(text(np.vstack([EEG[:2], ROWS // 500 % 2]).T), sfreq=250, markers="ch3")
    assert recording.channels == ("ch1", "ch2")
    assert event_pairs(recording) == [(0, "0"), (2, "1"), (4, "0")]


@settings(max_examples=15)
@given(marks=st.sampled_from([",.", ";,", "\t.", " ."]), named=st.booleans(), title=st.booleans())
def test_a_channel_in_each_row(read, marks, named, title):
    table = pd.DataFrame(EEG[:3], ["C3", "Cz", "C4"])
    content = "Sampling rate: 250\n" * title + text(table, marks[0], decimal=marks[1], index=named)
    recording = read(content, sfreq=None if title else 250)
    np.testing.assert_allclose(recording.signal, EEG[:3], atol=1e-4)
    assert recording.channels == (("C3", "Cz", "C4") if named else ("ch1", "ch2", "ch3"))


def test_the_user_may_say_which_way_a_wide_table_runs(read):
    assert read(text(EEG[:, :20]), sfreq=250, axes=("channels", "times")).n_samples == 20
    assert read(text(EEG[:, :120]), sfreq=250, axes=("times", "channels")).n_samples == 16
    with pytest.raises(UserError, match="line 3: 2 samples, but 1,500 above"):
        read(text(EEG[:2]) + "1,2\n", sfreq=250)


def stamped(stamps, signal=None):
    noise = np.random.default_rng(0).normal(0, 10, len(stamps))
    return pd.DataFrame({"time": stamps, "C3": noise if signal is None else signal + noise})


@settings(max_examples=40, phases=[Phase.generate])
@given(
    sfreq=st.sampled_from([128, 200, 250, 256, 500]),
    packet=st.sampled_from([1, 2, 12, 25, 120]),
    delay=st.sampled_from([0.0, 0.01, 0.06]),
    seed=st.integers(0, 99),
    lost=st.sampled_from([0, 600]),
)
def test_jitter_is_no_gap_but_a_loss_is(read, sfreq, packet, delay, seed, lost):
    stamps = np.delete(arrivals(sfreq, packet, delay, 7250, seed), slice(3000, 3000 + lost))
    recording = read(stamped(stamps))
    assert (recording.sfreq, recording.breaks) == (sfreq, (3000,) * bool(lost))


@pytest.mark.parametrize(("sfreq", "digits"), [(128, 2), (250, 2), (512, 2), (250, 1), (250, 0)])
def test_rounded_stamps_are_no_gaps(read, sfreq, digits):
    recording = read(stamped(np.round(1.7e9 + 0.3 + np.arange(7000) / sfreq, digits)))
    assert (recording.sfreq, recording.breaks) == (sfreq, ())


def test_a_stall_that_catches_up_is_no_gap(read):
    stamps = 1.7e9 + np.arange(5000) / 250
    stamps[2000:2200] = stamps[2200]
    recording = read(stamped(stamps))
    assert (recording.sfreq, recording.breaks) == (250, ())


@pytest.mark.parametrize(("delay", "mains"), [(0.0, 0), (0.03, 50), (0.03, 60)])
def test_steady_losses_do_not_lower_the_rate(read, delay, mains):
    index = np.arange(13000)
    kept = index // 10 % 13 != 12
    line = 30 * np.sin(2 * np.pi * mains * index / 250)
    recording = read(stamped(arrivals(250, 10, delay, len(index))[kept], line[kept]))
    assert recording.sfreq == 250
    assert "samples a second arrived" in " ".join(recording.notes)


def test_a_declared_rate_wins_and_one_lost_sample_ends_a_stretch(read):
    table = stamped(np.delete(ROWS / 249.9, 800)).to_csv(index=False)
    recording = read("Sampling rate: 250\n" + table)
    assert (recording.sfreq, recording.breaks) == (250, (800,))


def test_a_fault_in_a_table_of_rows_is_placed_in_the_file_itself(read):
    table = pd.DataFrame(EEG[:2], ["C3", "C4"]).astype(object)
    table.iloc[1, 700] = "oops"
    with pytest.raises(UserError, match=r"run\.csv, column 702: 'oops' in the row C4"):
        read(text(table, index=True), sfreq=250)
