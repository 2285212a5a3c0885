"""The shipped checkpoints, on a simulated person and on real ones."""

import json
import shlex
import tomllib
from dataclasses import replace
from functools import cache
from pathlib import Path

import mne
import numpy as np
import onnxruntime
import pytest
from sklearn.metrics import roc_auc_score

import rolandic as package
from rolandic.common.csv_files import read_csv
from rolandic.common.errors import UserError
from rolandic.common.shipped import SHIPPED, checkpoint_folder
from rolandic.data.formats.open_recording import open_recording
from rolandic.data.preprocessing.conform import at_rate
from rolandic.data.preprocessing.intake import with_channels
from rolandic.data.recording import Event
from rolandic.deploy.predict import decode_recording
from rolandic.deploy.saved_model import load
from tests.support.deployment import save
from tests.support.manual import ROOT
from tests.support.simulated import recordings_of, simulator

THREE = ["C3", "Cz", "C4"]
NAMES = {"left_hand": "left", "right_hand": "right"}


@cache
def checkpoint():
    return load("left_right")


@cache
def person():
    """One simulated run, whose cues are called `left` and `right`."""
    recording = recordings_of(simulator("sim_days", n_subjects=1))[0]
    events = [Event(one.onset, NAMES[one.label]) for one in recording.events if one.label in NAMES]
    recording = with_channels(recording, recording.channels_of("eeg"))
    return replace(recording, events=tuple(events), window=None)


def as_raw(recording):
    info = mne.create_info(list(recording.channels), recording.sfreq, "eeg")
    raw = mne.io.RawArray(recording.signal * 1e-6, info, verbose="error")
    onsets, durations, labels = (
        [getattr(event, key) for event in recording.events]
        for key in ("onset", "duration", "label")
    )
    return raw.set_annotations(mne.Annotations(onsets, durations, labels))


def decoded(recording, **options):
    return decode_recording(checkpoint(), recording, **options).table


def auc(table):
    return roc_auc_score(table["label"] == "right_hand", table["p_right_hand"])


@pytest.mark.parametrize("name", SHIPPED)
def test_a_checkpoint_is_small_packaged_and_says_whose_it_is(name):
    folder, manifest = checkpoint_folder(name), load(name).manifest
    assert sum(file.stat().st_size for file in folder.iterdir()) < 10**6
    wheel = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["hatch"]["build"]
    assert f"checkpoints/{name}" in wheel["targets"]["wheel"]["force-include"]
    assert (manifest.tmin, manifest.training.simulated) == (0.6, False)
    card = (folder / "model_card.md").read_text("utf-8")
    for words in ("credit", "licen", "held-out people", "healthy", "one lab"):
        assert words in card.lower()


def test_the_checkpoints_are_listed(rolandic):
    listed = rolandic("list", "checkpoints").out
    assert [line.split()[0] for line in listed.splitlines()[1:]] == list(SHIPPED)


def test_a_folder_wins_over_a_checkpoint_of_its_name(rolandic):
    Path("left_right").mkdir()
    with pytest.raises(UserError, match="same name as a pretrained checkpoint"):
        load("left_right")


@pytest.mark.parametrize("adapt", [False, True])
@pytest.mark.parametrize(("cap", "least"), [(None, 0.75), (THREE, 0.75), (["C4", "Pz", "C3"], 0.6)])
def test_it_decodes_a_stranger_on_any_cap_without_labels(cap, least, adapt):
    recording = with_channels(person(), cap) if cap else person()
    table = decoded(recording, adapt=adapt)
    assert len(table) == len(recording.events)
    assert auc(table) > least


def test_another_rate_gain_and_order_of_channels_change_little():
    other = with_channels(at_rate(person(), 200), person().channels[::-1])
    table = decoded(replace(other, signal=0.3 * other.signal))
    np.testing.assert_allclose(table["p_left_hand"], decoded(person())["p_left_hand"], atol=0.03)


def test_labels_do_not_reach_its_answers():
    unmarked = tuple(replace(event, label="left") for event in person().events)
    table = decoded(replace(person(), events=unmarked))
    np.testing.assert_array_equal(table["p_left_hand"], decoded(person())["p_left_hand"])


def test_it_does_without_a_flat_channel():
    signal = person().signal.copy()
    signal[person().channels.index("Cz")] = 0
    without = with_channels(person(), [name for name in person().channels if name != "Cz"])
    found = decoded(replace(person(), signal=signal))
    np.testing.assert_allclose(found["p_left_hand"], decoded(without)["p_left_hand"], atol=1e-5)


def test_a_channel_is_read_only_beside_its_mirror_image():
    assert checkpoint().on_cap([*THREE, "FC3", "CP3", "CP4"]).manifest.channels == (
        *THREE,
        "CP3",
        "CP4",
    )
    with pytest.raises(UserError, match="on each side"):
        decoded(replace(with_channels(person(), THREE), bads=("C4",)))


def test_a_small_cap_under_its_own_average_is_not_tilted():
    small = with_channels(person(), THREE)
    table = decoded(replace(small, signal=small.signal - small.signal.mean(axis=0)))
    assert (table["prediction"] == table["label"]).mean() > 0.65


def test_a_noisy_start_and_a_step_in_gain_do_not_spoil_the_alignment():
    noise = np.random.default_rng(0).normal(0, 10, person().signal.shape).astype(np.float32)
    signal, n_samples = np.hstack([person().signal + noise, person().signal]), person().n_samples
    signal[person().channels.index("C3"), 3 * n_samples // 2 :] *= 2
    later = [replace(e, onset=e.onset + n_samples / person().sfreq) for e in person().events]
    assert auc(decoded(replace(person(), signal=signal, events=tuple(later)))) > 0.7


@pytest.mark.parametrize("rate", [160, 250, 512])
def test_no_ready_cut_trial_is_lost_to_rounding(rate, tmp_path):
    raw = as_raw(at_rate(with_channels(person(), THREE), rate))
    epochs = mne.Epochs(raw, tmin=0, tmax=4, baseline=None, preload=True, verbose="error")
    epochs.save(tmp_path / "cut-epo.fif", verbose="error")
    assert len(decoded(open_recording(tmp_path / "cut-epo.fif"))) == len(epochs)


def test_a_chosen_window_stays_as_it_is():
    short = replace(person(), events=tuple(replace(e, duration=2.0) for e in person().events))
    model = load("left_right", window=(1, 3))
    found, expected = (decode_recording(model, one).table for one in (short, person()))
    np.testing.assert_array_equal(found["p_left_hand"], expected["p_left_hand"])


def test_it_reads_nothing_after_short_trials_have_ended():
    short = replace(person(), events=tuple(replace(e, duration=2.0) for e in person().events))
    window = load("left_right", window=(0.5, 2.0))
    expected = decode_recording(window, person()).table
    np.testing.assert_allclose(decoded(short)["p_left_hand"], expected["p_left_hand"], atol=1e-5)
    assert auc(expected) > 0.65


def test_noise_gets_no_decision():
    noise = np.random.default_rng(0).normal(0, 10, person().signal.shape).astype(np.float32)
    with pytest.raises(UserError, match="looks like noise"):
        decoded(replace(person(), signal=noise))


def test_what_cannot_work_is_refused_with_what_would():
    renamed = tuple(f"O{number}" for number in range(len(person().channels)))
    with pytest.raises(UserError, match="C3, Cz and C4 are enough"):
        decoded(replace(person(), channels=renamed))
    others = {"left": "feet", "right": "tongue"}
    events = tuple(replace(event, label=others[event.label]) for event in person().events)
    with pytest.raises(UserError, match=r"(?s)feet, tongue.*train init=left_right"):
        decoded(replace(person(), events=events))
    table = decoded(replace(person(), events=events), labels={"feet": "left", "tongue": "right"})
    assert table["label"].tolist() == decoded(person())["label"].tolist()
    with pytest.raises(UserError, match=r"at least 1\.5 s"):
        load("left_right", window=(0.6, 1.6))


def test_an_export_takes_the_users_channels_rate_and_window(rolandic):
    flags = ["--channels", "C4,C3,Cz", "--sfreq", 250, "--window", "0.6,2.6", "--out", "m.onnx"]
    assert rolandic("export", "left_right", *flags).status == 0
    fields = json.loads(Path("m.json").read_text())
    assert [fields[key] for key in ("channels", "sfreq", "n_times")] == [
        ["C4", "C3", "Cz"],
        250,
        501,
    ]
    assert "Schalk" in fields["training"]["credit"]

    raw = as_raw(with_channels(at_rate(person(), 250), THREE))
    cut = {"tmin": 0.6, "tmax": 2.6, "baseline": None, "verbose": "error"}
    windows = mne.Epochs(load("m.onnx").preprocess(raw), **cut).get_data(["C4", "C3", "Cz"]) * 1e6
    session = onnxruntime.InferenceSession("m.onnx")
    (found,) = session.run(None, {"windows": windows.astype(np.float32)})
    expected = checkpoint().predict_proba(mne.Epochs(checkpoint().preprocess(raw), **cut))
    np.testing.assert_allclose(found, expected, atol=0.05)


def test_a_streaming_export_has_short_chunks_at_any_rate(tmp_path):
    out = tmp_path / "m.onnx"
    package.export("left_right", out, streaming=True, channels=THREE, sfreq=512)
    assert json.loads(out.with_suffix(".json").read_text())["step"] == pytest.approx(0.1, abs=0.01)


def test_only_a_checkpoint_takes_another_cap(rolandic, files):
    outcome = rolandic("export", files.folder, "--channels", "C3,C4", "--out", "m.onnx")
    assert (outcome.status, "Only the pretrained checkpoints" in outcome.err) == (2, True)


def test_the_commands_that_inspect_offers_calibrate_it(rolandic):
    save(as_raw(with_channels(person(), THREE)), Path("data", "S1", "run1_raw.fif"))
    lines = rolandic("inspect", "data").out.splitlines()
    predict, train = (shlex.split(line)[1:] for line in lines if line.startswith("    rolandic"))
    assert rolandic(*predict).status == 0
    assert rolandic(*train, "task.window=[0.5,2.5]", "protocol.n_folds=2", "out=m").status == 0
    manifest = load("m").manifest
    assert (manifest.pretrained, manifest.channels) == (None, tuple(THREE))
    assert "Schalk" in manifest.training.credit
    assert "anew" not in " ".join(manifest.training.notes)
    assert manifest.training.estimate.scores["roc_auc"] > 0.7


def test_inspect_offers_none_for_other_classes(rolandic):
    others = {"left": "feet", "right": "tongue"}
    events = tuple(replace(event, label=others[event.label]) for event in person().events)
    file = save(as_raw(replace(person(), events=events)), Path("run1_raw.fif"))
    assert "checkpoint" not in rolandic("inspect", file).out


def test_other_classes_are_not_scored_without_labels(rolandic):
    options = ["dataset=sim_bimanual", "task=both_left", "protocol.calibration_trials=[0]"]
    outcome = rolandic("benchmark", "init=left_right", *options)
    assert (outcome.status, "without labelled trials" in outcome.err) == (2, True)


def test_it_is_not_scored_on_the_people_that_it_learned_from(rolandic, real_data):
    named = [
        "dataset=physionet_mi",
        f"dataset.root={real_data / 'mne_data'}",
        "dataset.subjects=[7]",
    ]
    raw = mne.io.read_raw_edf(next(real_data.rglob("S007R08.edf")), verbose="error")
    save(raw.pick(["C3..", "Cz..", "C4.."]).crop(10), Path("data", "stranger", "run1_raw.fif"))
    copied = ["dataset=files", "dataset.root=data", "task.classes={left:T1,right:T2}"]
    for options in named, copied:
        outcome = rolandic("benchmark", "init=left_right", *options)
        assert (outcome.status, "has learned from subject" in outcome.err) == (2, True)


def test_physionets_markers_count_only_in_its_runs_of_one_hand(rolandic, real_data):
    unseen, feet = (next(real_data.rglob(name)) for name in ("S088R04.edf", "S001R06.edf"))
    assert rolandic("predict", "left_right", unseen, "--adapt", "--out", "rows.csv").status == 0
    assert set(read_csv(Path("rows.csv"))["label"]) == {"left_hand", "right_hand"}
    outcome = rolandic("predict", "left_right", feet)
    assert (outcome.status, "hands, feet" in outcome.err) == (2, True)
