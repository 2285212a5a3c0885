import json
import os
import shutil
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import mne
import numpy as np
import pytest
from scipy.io import savemat

from rolandic.common.errors import UserError
from rolandic.config.composer import compose_config
from rolandic.config.options import Benchmark
from rolandic.data.loader import TrialLoader
from rolandic.data.mne_raw import from_raw
from rolandic.data.sources.moabb_access import call_moabb, open_dataset


def loader_for(dataset, root, task=None, **options):
    chosen = {"dataset": dataset, "dataset.root": root, "dataset.download": False}
    chosen |= {f"dataset.{key}": value for key, value in options.items()}
    chosen |= {"task": task} if task else {}
    run = Benchmark.parse(compose_config("benchmark", chosen | {"preprocess": "moabb"}))
    return TrialLoader(run.source, run.tasks[0], run.preprocess)


@pytest.mark.parametrize(
    ("preset", "interval"),
    [("physionet_mi", [0, 3]), ("weibo2014", [3, 7]), ("ma2020", [0, 4]), ("bnci2014_001", [2, 6])],
)
def test_each_preset_finds_its_classes_in_moabb(preset, interval, tmp_path):
    loader = loader_for(preset, tmp_path)
    dataset = open_dataset(loader.source.name, {})
    assert list(dataset.interval) == interval
    for labels in loader.task.classes.values():
        assert len(set(labels) & set(dataset.event_id)) == 1


@pytest.mark.parametrize(("subject", "runs"), [("1", list(range(4, 15, 2))), ("88", [4])])
def test_physionet_recordings_are_those_of_moabbs_loader(real_data, subject, runs):
    ours = loader_for("physionet_mi", real_data / "mne_data", runs=runs, sfreq=None)
    dataset = open_dataset("PhysionetMI", {})
    dataset.hand_runs = [run for run in runs if run % 4 == 0]
    dataset.feet_runs = [run for run in runs if run % 4]
    raws = ours.source._raws(dataset, subject, [])["0"].values()
    theirs = dict(zip(dataset.hand_runs + dataset.feet_runs, raws, strict=True))
    for recording in ours.source.recordings(subject, ours.task):
        expected = from_raw(theirs.pop(int(recording.run)), "MOABB")
        assert recording.channels == expected.channels
        np.testing.assert_array_equal(recording.signal, expected.signal)
        ours_at, theirs_at = (
            [(round(event.onset * one.sfreq), event.label) for event in one.events]
            for one in (recording, expected)
        )
        assert ours_at == theirs_at
    assert not theirs


def test_a_damaged_physionet_file_is_named(tmp_path):
    folder = tmp_path / "MNE-eegbci-data/files/eegmmidb/1.0.0/S001"
    folder.mkdir(parents=True)
    (folder / "S001R04.edf").write_text("<html>")
    with pytest.raises(UserError, match=r"cannot read .*S001R04\.edf"):
        loader_for("physionet_mi", tmp_path, runs=[4]).load("1")


@pytest.mark.parametrize("error", [MemoryError, PermissionError])
def test_a_sound_file_is_not_blamed_for_the_machine(error, tmp_path, monkeypatch):
    folder = tmp_path / "MNE-eegbci-data/files/eegmmidb/1.0.0/S001"
    folder.mkdir(parents=True)
    (folder / "S001R04.edf").touch()
    refuse = mock.Mock(side_effect=error)
    monkeypatch.setattr(mne.io, "read_raw_edf", refuse)
    with pytest.raises(error):
        loader_for("physionet_mi", tmp_path, runs=[4]).load("1")
    with pytest.raises(error):
        call_moabb(refuse, "subject 1", str(tmp_path), download=False)


def test_physionet_trials_are_moabbs(real_data, monkeypatch):
    from moabb.paradigms import LeftRightImagery

    trials = loader_for("physionet_mi", real_data / "mne_data").load("1")
    monkeypatch.setenv("MNE_DATA", str(real_data / "mne_data"))
    monkeypatch.setenv("MOABB_DOWNLOAD_PROVIDER", "upstream")
    dataset = open_dataset("PhysionetMI", {})
    dataset.feet_runs = []
    windows, labels, _ = LeftRightImagery().get_data(dataset, [1])
    np.testing.assert_allclose(trials.windows, windows, atol=1e-3)
    assert list(np.array(trials.layout.outputs)[trials.targets]) == list(labels)


def test_physionet_labels_follow_the_run(real_data):
    trials = loader_for("physionet_mi", real_data / "mne_data", "left_right_both").load("1")
    runs = [set(trials.meta["run"][trials.targets == number]) for number in range(3)]
    assert runs == [{"4", "8", "12"}, {"4", "8", "12"}, {"6", "10", "14"}]
    assert trials.intake.markers["both_hands"] == trials.intake.markers["left_hand"] == ["T1"]


def test_subject_88_is_resampled_with_a_note(real_data):
    trials = loader_for("physionet_mi", real_data / "mne_data", runs=[4]).load("88")
    assert (trials.layout.sfreq, trials.layout.n_times) == (160, 481)
    assert "Resampled from 128 to 160 Hz." in trials.notes


def test_the_subjects_on_disk_are_the_default(real_data):
    loader = loader_for("physionet_mi", real_data / "mne_data")
    assert loader.source.chosen_subjects(loader.task) == [str(n) for n in range(1, 31)]


def test_the_root_wins_and_mnes_config_is_left_alone(real_data, tmp_path, monkeypatch):
    config = tmp_path / ".mne" / "mne-python.json"
    config.parent.mkdir()
    config.write_text(before := json.dumps({"MNE_DATASETS_EEGBCI_PATH": str(tmp_path)}))
    monkeypatch.setenv("_MNE_FAKE_HOME_DIR", str(tmp_path))
    monkeypatch.setenv("ROLANDIC_CACHE", str(tmp_path / "cache"))
    environment = dict(os.environ)
    assert len(loader_for("physionet_mi", real_data / "mne_data", runs=[4]).load("2")) == 15
    assert (config.read_text(), dict(os.environ)) == (before, environment)


def test_a_changed_file_changes_the_key(real_data, tmp_path):
    folder = "MNE-eegbci-data/files/eegmmidb/1.0.0"
    (tmp_path / folder / "S001").mkdir(parents=True)
    keys = set()
    for donor in ("S001/S001R04.edf", "S002/S002R04.edf"):
        shutil.copy(real_data / "mne_data" / folder / donor, tmp_path / folder / "S001/S001R04.edf")
        keys.add(loader_for("physionet_mi", tmp_path, runs=[4]).key("1"))
    assert len(keys) == 2


def test_weibos_window_starts_at_its_cue(tmp_path):
    rng = np.random.default_rng(0)
    data = rng.normal(0, 5, (64, 1600, 6))
    data[:, 600:1400] *= 10
    (tmp_path / "MNE-weibo-2014").mkdir()
    savemat(tmp_path / "MNE-weibo-2014/subject_1.mat", {"data": data, "label": [1, 2, 3] * 2})
    trials = loader_for("weibo2014", tmp_path).load("1")
    assert list(trials.targets) == [0, 1, 2] * 2
    assert (trials.windows.shape, trials.intake.cue_delay) == ((6, 60, 801), 3)
    assert trials.windows.std(axis=(0, 1))[5:-5].min() > 15


def test_ma2020_is_read_lazily_and_numbered_as_its_files(tmp_path, monkeypatch):
    folder = tmp_path / "MNE-ma2020-data/sub-001"
    folder.mkdir(parents=True)
    for session in range(1, 16):
        (folder / f"sub-001_ses-{session:02d}_task-motorimagery_eeg.cnt").touch()
    preloads = []

    def read_cnt(path, preload, verbose):
        preloads.append(preload)
        signal = np.random.default_rng(len(preloads)).normal(0, 1e-5, (4, 12_000))
        info = mne.create_info(["C3", "CZ", "C4", "VEO"], 1000, "eeg")
        raw = mne.io.RawArray(signal, info, verbose=False)
        return raw.set_annotations(mne.Annotations([1, 6], 0, ["1", "2"]))

    monkeypatch.setattr(mne.io, "read_raw_cnt", read_cnt)
    trials = loader_for("ma2020", tmp_path, sessions=[1, 15]).load("1")
    assert list(trials.meta["session"]) == ["1", "1", "15", "15"]
    assert (trials.layout.outputs, trials.layout.sfreq) == (("hand", "elbow"), 250)
    assert trials.layout.channels == ("C3", "Cz", "C4")
    assert not any(preloads)

    from moabb.datasets import Ma2020

    monkeypatch.setenv("MOABB_DOWNLOAD_PROVIDER", "upstream")

    def described(dataset):
        sessions = call_moabb(lambda: dataset.get_data([1])[1], "1", str(tmp_path), download=False)
        raws = {name: runs["0"] for name, runs in sessions.items()}
        return {k: (raw.get_channel_types(), list(raw.annotations)) for k, raw in raws.items()}

    assert described(open_dataset("Ma2020", {})) == described(Ma2020(return_all_modalities=True))


def test_only_the_reading_thread_is_kept_offline(tmp_path):
    def look_up():
        return socket.getaddrinfo("127.0.0.1", 80)

    with ThreadPoolExecutor(1) as other:
        assert call_moabb(lambda: other.submit(look_up).result(), "1", str(tmp_path), False)
    with pytest.raises(UserError, match="download is false"):
        call_moabb(look_up, "1", str(tmp_path), download=False)
    assert look_up()
    assert os.environ.get("MNE_DATA") != str(tmp_path)


def test_any_dataset_loads_by_name(tmp_path):
    options = {"event_list": ["left_hand", "right_hand"], "n_runs": 1, "n_events": 10}
    trials = loader_for("moabb", tmp_path, name="fakedataset", options=options).load("1")
    assert len(trials) == 20
    assert trials.meta["session"].nunique() == 2


@pytest.mark.parametrize(
    ("name", "message"), [("Weibo2041", "Did you mean 'Weibo2014'"), ("BNCI2014_009", "p300")]
)
def test_other_names_are_refused(name, message):
    with pytest.raises(UserError, match=message):
        open_dataset(name, {})


@pytest.mark.parametrize("preset", ["physionet_mi", "bnci2014_001"])
@pytest.mark.parametrize(
    ("download", "why"), [(False, "download is false"), (True, "download failed")]
)
def test_missing_files_without_a_network_name_the_folder(
    preset, download, why, tmp_path, monkeypatch
):
    def retrieve(*arguments, **options):
        sys.audit("socket.getaddrinfo", "host")  # as a real download would
        raise ConnectionError

    monkeypatch.setattr("moabb.datasets.download.retrieve", retrieve)
    monkeypatch.setattr("nemar.download", retrieve)
    with pytest.raises(UserError, match=f"missing from .*{tmp_path.name}.*{why}"):
        loader_for(preset, tmp_path, download=download).load("1")
