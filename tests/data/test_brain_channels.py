"""Which channels are the brain's, and what unit the others keep, in every source."""

import json

import edfio
import mne
import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from rolandic.data.formats.open_recording import open_recording
from rolandic.data.formats.options import ReadOptions
from rolandic.data.mne_raw import channel_facts, from_raw, to_raw
from rolandic.data.preprocessing.conform import conform, with_targets
from rolandic.data.preprocessing.intake import fitted_channels
from rolandic.data.preprocessing.options import Preprocess
from tests.support import exports
from tests.support.formats import small_recording, write_edf, written, xdf_stream

CAP = ("FC3", "FC4", "C3", "Cz", "C4", "Pz")
STRAYS = ("vx", "Hand L", "dyn1")
UNTYPED = ["run.edf", "run.bdf", "run.gdf", "run.vhdr", "run.xdf", "run.csv", "run.npz", "run.mat"]
SMALL = small_recording()
FORCE = 2 + np.sin(np.arange(SMALL.n_samples) / 30)


def numbered(prefix, count):
    return tuple(f"{prefix}{number}" for number in range(1, count + 1))


def kinds_in_npz(folder, names):
    signal = np.random.default_rng(0).normal(0, 10, (len(names), 200))
    np.savez(folder / "run.npz", X=signal, ch_names=names, sfreq=100)
    return open_recording(folder / "run.npz").kinds


@pytest.mark.parametrize("name", UNTYPED)
def test_an_untyped_channel_beside_a_cap_is_decoded_only_on_request(tmp_path, name):
    made = small_recording(channels=(*CAP, *STRAYS))
    recording = open_recording(written(tmp_path, name, made))
    conformed = conform([recording], Preprocess(), 1.0, ())
    assert conformed.decoded == CAP
    (note,) = [note for note in conformed.notes if "vx" in note]
    assert all(stray in note for stray in STRAYS)
    assert conform([recording], Preprocess(channels=("C3", "vx")), 1.0, ()).decoded == ("C3", "vx")
    found = fitted_channels(recording, ["vx"], "", [])
    assert found.signal.std() == pytest.approx(10, rel=0.1)


def test_a_stray_channel_in_undeclared_volts_reaches_a_saved_model_in_microvolts(tmp_path):
    made = small_recording(channels=(*CAP, "vx"))
    np.savez(tmp_path / "run.npz", X=made.signal / 1e6, ch_names=made.channels, sfreq=100)
    recording = open_recording(tmp_path / "run.npz")
    assert recording.kinds[-1] == "misc"
    np.testing.assert_allclose(recording.signal, made.signal, rtol=1e-5)


@settings(max_examples=30)
@given(
    electrodes=st.sets(
        st.sampled_from(["C3-P3", "Fp1-F7", "A1", "M1", "FFC3h", "CB1", "T1", "EEG-0", "EEG 7"])
    ),
    strays=st.sets(st.sampled_from([*STRAYS, "thumb", "Mz", "joy2"]), min_size=1),
    data=st.data(),
)
def test_electrodes_stay_and_strays_go_in_any_order(tmp_path, electrodes, strays, data):
    names = data.draw(st.permutations([*CAP, "T7", *sorted(electrodes), *sorted(strays)]))
    assert kinds_in_npz(tmp_path, names) == tuple("misc" if n in strays else "eeg" for n in names)


@pytest.mark.parametrize(
    "names",
    [
        numbered("A", 32),
        sum((numbered(bank, 32) for bank in "ABCD"), ()),
        (*numbered("E", 128), "Cz", "VREF"),
        numbered("ch", 8),
        numbered("C", 8),
        (*numbered("G", 16), *numbered("F", 4), *numbered("P", 4)),
        numbered("EXG", 8),
        ("left", "right", "Cz"),
    ],
)
def test_a_cap_without_standard_names_stays_whole(tmp_path, names):
    assert set(kinds_in_npz(tmp_path, names)) == {"eeg"}


def test_a_type_stands_unless_the_name_says_emg_or_eog(tmp_path):
    names, kinds = (*CAP, "odd", "EMG_1", "hEOG_L"), ("eeg",) * 7 + ("emg", "eog")
    made = small_recording(channels=names)
    for name in ("run_raw.fif", "run-epo.fif"):
        assert open_recording(written(tmp_path, name, made)).kinds == kinds
    assert channel_facts(mne.create_info(list(names), 100, "eeg"))[1]["kinds"] == kinds

    places = [(name, "EEG") for name in names] + [("vx", "")]
    eeg = {"data": np.ones((10, 200)), "srate": 100, "nbchan": 10, "pnts": 200}
    eeg["chanlocs"] = np.array(places, [("labels", "O"), ("type", "O")])
    scipy.io.savemat(tmp_path / "run.set", {"EEG": eeg}, appendmat=False)
    assert open_recording(tmp_path / "run.set").kinds == (*kinds, "misc")


def test_a_raw_from_a_format_without_types_follows_the_rule(tmp_path):
    made = small_recording(channels=(*CAP, "vx"))
    raw = mne.io.read_raw_edf(written(tmp_path, "run.edf", made), verbose="error")
    recording = from_raw(raw, "raw")
    assert recording.channels_of("eeg") == CAP
    np.testing.assert_allclose(recording.signal, made.signal, atol=0.01)
    back = to_raw(recording, raw, (None, None))
    np.testing.assert_allclose(back.get_data(), raw.get_data(), atol=1e-9)


def test_brainflows_synthetic_board_has_16_channels_of_eeg(tmp_path):
    rows = exports.brainflow("daisy")
    levels = [0.9] * 6 + [1, 5000, 5000, 36.6, 1000, 1000, 90]
    rows[17:30] = np.random.default_rng(0).uniform(0.9, 1.1, rows[17:30].shape) * np.c_[levels]
    rows[0], rows[30] = exports.brainflow("cyton")[[0, 22]]
    (tmp_path / "run.csv").write_text(exports.text(rows.T, "\t"))
    recording = open_recording(tmp_path / "run.csv")
    assert (recording.channels_of("eeg"), recording.sfreq) == (numbered("ch", 16), 250)


def in_edf(folder, name, unit):
    signal = edfio.EdfSignal(FORCE, 100, label=name, physical_dimension=unit)
    write_edf(folder / "run.edf", SMALL, [signal])
    return folder / "run.edf"


def in_brainvision(folder, name, unit):
    signal = np.vstack([SMALL.signal, FORCE])
    path = written(folder, "run.vhdr", small_recording(channels=(*SMALL.channels, name)))
    path.write_text(
        path.read_text("utf-8").replace(f"{name},,0.1,µV", f"{name},,0.1,{unit}"), "utf-8"
    )
    (10 * signal.T).astype("<f4").tofile(path.with_suffix(".eeg"))
    return path


def in_table(folder, name, unit):
    table = pd.DataFrame(SMALL.signal.T, columns=SMALL.channels)
    table.assign(**{f"{name} ({unit})": FORCE}).to_csv(folder / "run.csv", index=False)
    return folder / "run.csv"


def in_xdf(folder, name, unit):
    values, times = np.vstack([SMALL.signal, FORCE]).T, np.arange(SMALL.n_samples) / 100
    stream = xdf_stream(1, "amp", times, values, 100, (*SMALL.channels, name), unit)
    (folder / "run.xdf").write_bytes(b"XDF:" + stream)
    return folder / "run.xdf"


def in_bids(folder, name, unit):
    (folder / "dataset_description.json").write_text(json.dumps({"Name": "force"}))
    place = folder / "sub-1/eeg"
    rows = [f"{channel}\tEEG\tuV" for channel in SMALL.channels] + [f"{name}\tEMG\t{unit}"]
    path = in_edf(place, name, unit).rename(place / "sub-1_task-a_eeg.edf")
    (place / "sub-1_task-a_channels.tsv").write_text("\n".join(["name\ttype\tunits", *rows]))
    return path


@pytest.mark.parametrize(("name", "unit"), [("force", "V"), ("EMG", "mV"), ("pull", "mV")])
@pytest.mark.parametrize("write", [in_edf, in_brainvision, in_table, in_xdf, in_bids])
def test_a_target_keeps_its_files_unit(tmp_path, write, name, unit):
    recording = open_recording(write(tmp_path, name, unit), ReadOptions(sfreq=100, scale=10))
    np.testing.assert_allclose(with_targets(recording, [name]).targets.values[:, 0], FORCE, 1e-3)


@pytest.mark.parametrize("kind", ["emg", "eeg", "misc"])
def test_a_target_keeps_mnes_unit(tmp_path, kind):
    info = mne.create_info([*SMALL.channels, "pull"], 100, ["eeg"] * 3 + [kind])
    raw = mne.io.RawArray(np.vstack([SMALL.signal / 1e6, FORCE]), info, verbose="error")
    raw.save(tmp_path / "run_raw.fif", verbose="error")
    for recording in (from_raw(raw, "raw"), open_recording(tmp_path / "run_raw.fif")):
        (kept,) = conform([recording], Preprocess(), 2.0, ["pull"]).recordings
        np.testing.assert_allclose(kept.targets.values[:, 0], FORCE, 1e-5)


def test_the_option_units_leaves_targets_alone(tmp_path):
    signal = np.vstack([SMALL.signal / 1000, FORCE, FORCE])
    np.savez(tmp_path / "run.npz", X=signal, ch_names=[*SMALL.channels, "EMG", "pull"], sfreq=100)
    recording = open_recording(tmp_path / "run.npz", ReadOptions(units="mV"))
    moved = with_targets(recording, ["EMG", "pull"])
    np.testing.assert_allclose(moved.targets.values.T, signal[3:], 1e-5)
    np.testing.assert_allclose(moved.signal, SMALL.signal, 1e-5)


@pytest.mark.parametrize("moving", [numbered("glove", 14), ("hand_vel", "Wrist flex")])
@pytest.mark.parametrize("cap", [CAP, numbered("ch", 8)])
def test_a_movement_is_not_decoded_however_many_channels_it_has(tmp_path, cap, moving):
    assert kinds_in_npz(tmp_path, (*cap, *moving)) == ("eeg",) * len(cap) + ("misc",) * len(moving)


def test_runs_with_a_target_in_different_units_take_the_first_ones(tmp_path):
    runs = []
    for unit, factor in (("V", 1), ("mV", 1000)):
        signal = edfio.EdfSignal(factor * FORCE, 100, label="force", physical_dimension=unit)
        write_edf(tmp_path / f"{unit}.edf", SMALL, [signal])
        runs.append(open_recording(tmp_path / f"{unit}.edf"))
    for kept in conform(runs, Preprocess(), 2.0, ["force"]).recordings:
        np.testing.assert_allclose(kept.targets.values[:, 0], FORCE, 1e-3)
