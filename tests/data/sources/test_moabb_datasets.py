"""MOABB's datasets and its mirror, on made-up files. Every download is a mock."""

import json
import os
import shutil
import sys
from pathlib import Path
from unittest import mock

import mne
import nemar
import numpy as np
import pytest
import requests
from moabb import datasets
from moabb.datasets.utils import build_raw_from_epochs, dataset_list
from moabb.paradigms import MotorImagery
from scipy.io import savemat

from rolandic.common.errors import UserError
from rolandic.config.composer import compose_config
from rolandic.config.options import Benchmark
from rolandic.data.loader import TrialLoader
from rolandic.data.preprocessing.options import Preprocess
from rolandic.data.recording import Event
from rolandic.data.source import open_source
from rolandic.data.sources.moabb_access import FOLDER_NUMBERS, call_moabb, open_dataset
from rolandic.data.tasks.class_task import ClassTask
from tests.support.spine import protocol_of

CHANNELS = ["C3", "Cz", "C4", "Pz"]
HANDS = ["left_hand", "right_hand"]


@pytest.fixture(autouse=True)
def _default_settings(monkeypatch, tmp_path):
    monkeypatch.setenv("_MNE_FAKE_HOME_DIR", str(tmp_path))
    monkeypatch.setenv("ROLANDIC_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("MOABB_DOWNLOAD_PROVIDER", raising=False)
    monkeypatch.setattr(nemar, "download", mock.Mock(side_effect=OSError("no mirror")))


def loader(name, root, classes=HANDS, preprocess=None, **options):
    source = {"source": "moabb", "name": name, "root": str(root), "download": False} | options
    unchanged = {"band": [None, None], "after_cue": 0, "as_moabb": True}
    steps = Preprocess.parse(unchanged | (preprocess or {}), "preprocess")
    return TrialLoader(open_source(source), ClassTask(name="task", classes=classes), steps)


def default_trials(name, root, classes):
    """The first subject's trials, under the default preprocessing."""
    source = open_source({"source": "moabb", "name": name, "root": str(root), "download": False})
    return TrialLoader(source, ClassTask(name="task", classes=classes), Preprocess()).load("1")


def composed(root, **chosen):
    chosen = {"dataset.root": root, "dataset.download": False} | chosen
    run = Benchmark.parse(compose_config("benchmark", chosen))
    return TrialLoader(run.source, run.tasks[0], run.preprocess)


def made_up(dataset, stim=False, sfreq=100, seed=0):
    """Two trials of each of the first three classes, with an EOG channel."""
    labels = list(dataset.event_id)[:3] * 2
    step = round(dataset.interval[1] - min(0, dataset.interval[0])) + 3
    onsets = step * np.arange(1, len(labels) + 1)
    signal = np.random.default_rng(seed).normal(0, 1e-5, (6, (onsets[-1] + step) * sfreq))
    signal[5] = 0
    signal[5, onsets * sfreq] = [np.ravel(dataset.event_id[label])[0] for label in labels]
    info = mne.create_info([*CHANNELS, "VEOG", "STI"], sfreq, ["eeg"] * 4 + ["eog", "stim"])
    raw = mne.io.RawArray(signal, info, verbose=False)
    if stim and np.count_nonzero(signal[5]) == len(labels):  # no trigger can have the code 0
        return raw
    return raw.drop_channels("STI").set_annotations(mne.Annotations(onsets, 0, labels))


def replace_loader(monkeypatch, kind, load):
    monkeypatch.setattr(kind, "data_path", lambda self, subject, **options: [])
    monkeypatch.setattr(kind, "_get_single_subject_data", load)


def imagery_datasets():
    for kind in dataset_list:
        own = vars(datasets).get(kind.__name__) is kind and "Fake" not in kind.__name__
        # One kind of event is no task of classes.
        if own and (dataset := kind()).paradigm == "imagery" and len(dataset.event_id) > 1:
            yield kind


def test_the_trials_of_every_imagery_dataset_are_moabbs(tmp_path, monkeypatch):
    monkeypatch.setenv("MNE_DATA", str(tmp_path))
    monkeypatch.setenv("MOABB_DOWNLOAD_PROVIDER", "upstream")
    kinds = list(imagery_datasets())
    assert len(kinds) > 50
    for number, kind in enumerate(kinds):
        theirs = kind()
        raw, subject = made_up(theirs, stim=number % 2), theirs.subject_list[0]
        classes = list(theirs.event_id)[:3]
        with monkeypatch.context() as patch:
            # Some datasets keep only sessions with these names.
            for one in (kind, type(open_dataset(kind.__name__, {}))):
                replace_loader(
                    patch, one, lambda *_, raw=raw: {s: {"0": raw.copy()} for s in ("0pre", "1")}
                )
            paradigm = MotorImagery(len(classes), events=classes, fmin=8, fmax=32)
            windows, labels, _ = paradigm.get_data(theirs, [subject])
            band = {"band": [8, 32], "zero_phase": True, "order": 4}
            ours = loader(kind.__name__, tmp_path, classes, band).load(str(subject))
        assert [classes[target] for target in ours.targets] == list(labels), kind
        np.testing.assert_allclose(ours.windows, windows, atol=1e-2, err_msg=str(kind))


def store_of(root, kind, files, subject=1):
    """Where MOABB's default download leaves the files, and their manifest."""
    store = root / "NEMAR" / kind.nemar_id / "sourcedata"
    store.mkdir(parents=True, exist_ok=True)
    manifest = {"files": [{"file": name, "subject": str(subject)} for name in files]}
    (store / "sourcedata_provenance.json").write_text(json.dumps(manifest))
    for name in files:
        (store / name).parent.mkdir(parents=True, exist_ok=True)
    return [store / name for name in files]


def store_alex(root):
    (file,) = store_of(root, datasets.AlexMI, ["subject1.raw.fif"])
    made_up(datasets.AlexMI(), stim=True).save(file, verbose="error")


@pytest.mark.parametrize("download", [False, True])
def test_a_dataset_opens_from_the_mirrors_store_offline(download, tmp_path):
    store_alex(tmp_path)
    assert len(loader("AlexMI", tmp_path, ["right_hand", "feet"], download=download).load("1")) == 4
    nemar.download.assert_not_called()
    with pytest.raises(UserError, match="download is false"):
        loader("AlexMI", tmp_path).load("2")


def test_files_from_the_original_host_need_no_mirror(tmp_path):
    store_alex(tmp_path)
    ours = loader("AlexMI", tmp_path, ["right_hand", "feet"], download=True)
    key = ours.key("1")
    shutil.rmtree(tmp_path / "NEMAR")
    assert (ours.key("1"), len(ours.load("1"))) == (key, 4)
    nemar.download.assert_not_called()


def test_missing_files_come_from_the_mirror(tmp_path):
    def download(include, **options):
        if "provenance" in str(include):
            store_of(tmp_path / "new", datasets.AlexMI, ["subject1.raw.fif"])
        else:
            store_alex(tmp_path / "new")

    nemar.download.side_effect = download
    ours = loader("AlexMI", tmp_path / "new", ["right_hand", "feet"], download=True)
    assert len(ours.load("1")) == 4


def test_the_original_host_serves_when_the_mirror_fails(tmp_path, monkeypatch):
    def retrieve(url, known_hash, fname, path, **options):
        if not (file := Path(path, fname)).exists():
            if not nemar.download.called:
                sys.audit("socket.getaddrinfo", "host")  # as a real download would
            made_up(datasets.AlexMI(), stim=True).save(file, verbose="error")
        return str(file)

    monkeypatch.setattr("moabb.datasets.download.retrieve", retrieve)
    monkeypatch.setenv("MOABB_DOWNLOAD_PROVIDER", "nemar")
    ours = loader("AlexMI", tmp_path, ["right_hand", "feet"], download=True)
    with pytest.raises(UserError, match=r"download failed.*no mirror"):
        ours.load("1")
    monkeypatch.delenv("MOABB_DOWNLOAD_PROVIDER")
    nemar.download.reset_mock()
    assert len(ours.load("1")) == 4


@pytest.mark.parametrize("fetched", [True, False])
def test_physionet_opens_from_the_mirrors_store(fetched, real_data, tmp_path):
    names = [f"S002/S002R{run:02d}.edf" for run in (4, 8, 12)]

    def download(**options):
        for name, file in zip(
            names, store_of(tmp_path, datasets.PhysionetMI, names, 2), strict=True
        ):
            shutil.copy(real_data / "mne_data/MNE-eegbci-data/files/eegmmidb/1.0.0" / name, file)

    nemar.download.side_effect = download
    if fetched:
        download()
    ours = composed(tmp_path, dataset="physionet_mi", **{"dataset.download": not fetched})
    assert len(ours.load("2")) == 45
    assert ours.source.chosen_subjects(ours.task) == ["2"]
    assert nemar.download.called != fetched


def test_the_presets_find_their_files_in_the_mirrors_store(tmp_path):
    stored = {
        "bnci2014_001": (datasets.BNCI2014_001, ["A01T.mat", "A01E.mat"]),
        "weibo2014": (datasets.Weibo2014, ["subject_1.mat"]),
        "ma2020": (
            datasets.Ma2020,
            [f"sub-001/sub-001_ses-{n:02d}_task-motorimagery_eeg.cnt" for n in range(1, 16)],
        ),
    }
    for preset, (kind, names) in stored.items():
        for file in (files := store_of(tmp_path, kind, names)):
            file.write_text("first")
        ours = composed(tmp_path, dataset=preset)
        key = ours.key("1")
        files[-1].write_text("changed")
        assert ours.key("1") != key


def stieger_session(path):
    n_trials, times = 6, np.arange(-2000, 5000, 10)
    cells = np.empty((2, n_trials), object)
    trials = np.zeros(
        n_trials, [(key, float) for key in ("artifact", "triallength", "targetnumber")]
    )
    for trial in range(n_trials):
        cells[0, trial] = np.random.default_rng(trial).normal(0, 10, (4, len(times)))
        cells[1, trial] = times
        trials[trial] = (0, 4, trial % 3 + 1)
    chaninfo = {"label": np.array(CHANNELS, object), "noisechan": []}
    content = {"data": cells[0], "time": cells[1], "TrialData": trials, "chaninfo": chaninfo}
    path.parent.mkdir(exist_ok=True)
    savemat(path, {"BCI": content | {"SRATE": 100}})


@pytest.mark.parametrize("download", [False, True])
def test_stieger_opens_without_its_hosts_list_of_files(download, tmp_path, monkeypatch):
    unreachable = mock.Mock(side_effect=requests.ConnectionError)
    monkeypatch.setattr("moabb.datasets.download.fs_get_file_list", unreachable)
    stieger_session(tmp_path / "MNE-Stieger2021-data/S1_Session_1.mat")
    chosen = {"dataset.name": "Stieger2021", "dataset.download": download}
    ours = composed(tmp_path, dataset="moabb", task="left_right_both", **chosen)
    assert list(ours.load("1").targets) == [1, 0, 2] * 2
    (recording,) = ours.source.recordings("1", ours.task)
    assert recording.breaks == tuple(range(700, 4200, 700))
    assert "1 of its 11 sessions" in " ".join(recording.notes)
    assert unreachable.called == download


def test_kaneshiro_opens_without_asking_for_its_size(tmp_path):
    (folder := tmp_path / "MNE-kaneshiro2015-data").mkdir()
    signal = np.random.default_rng(0).normal(0, 10, (4, 32, 6))
    savemat(folder / "S1.mat", {"X_3D": signal, "categoryLabels": [1, 2] * 3, "Fs": 62.5})
    trials = loader("Kaneshiro2015", tmp_path, list(datasets.Kaneshiro2015().event_id)[:2]).load(
        "1"
    )
    np.testing.assert_allclose(trials.windows, signal.transpose(2, 0, 1)[-len(trials) :], atol=1e-4)
    assert len(trials) >= 5  # MOABB misses an event on the very first sample


def test_nieto_has_a_file_for_each_session(tmp_path):
    names = [f"sub-01_ses-0{session}_task-innerspeech_eeg.bdf" for session in (1, 2, 3)]
    for file in store_of(tmp_path, datasets.Nieto2022, names):
        file.touch()
    ours = loader("Nieto2022", tmp_path)
    assert [path.name for path in ours.source._files("1", ours.task)] == names


def test_a_licence_is_named_with_the_option_that_accepts_it(tmp_path):
    chosen = {"dataset.name": "Shin2017A", "dataset.download": True}
    with pytest.raises(UserError, match=r"(?s)accept licence.*options\.accept=true"):
        composed(tmp_path / "new", dataset="moabb", **chosen).load("1")
    chosen |= {"dataset.download": False, "dataset.options.accept": True}
    with pytest.raises(UserError, match="download is false"):
        composed(tmp_path, dataset="moabb", **chosen).load("1")


@pytest.mark.parametrize("downloading", [False, True])
@pytest.mark.parametrize(
    "error",
    [
        RuntimeError("No RAR extraction tool found. Install one of: unrar, unar, or 7z."),
        ImportError("BCI2kReader is required.  Install it with: pip install BCI2kReader"),
        RuntimeError("the module curryreader is needed, but it could not be imported."),
    ],
)
def test_a_missing_tool_is_neither_damage_nor_a_failed_download(error, downloading, tmp_path):
    def action():
        if downloading:
            sys.audit("socket.getaddrinfo", "host")
        raise error

    with pytest.raises(UserError, match="Install the package or tool") as raised:
        call_moabb(action, "subject 1", str(tmp_path), download=True)
    assert str(error) in str(raised.value)


def test_the_reason_that_a_loader_only_logs_is_shown(tmp_path, monkeypatch):
    def load(self, subject):
        datasets.base.log.warning("Failed to load a.dat: No module named 'curryreader'")
        raise FileNotFoundError("No data")

    replace_loader(monkeypatch, datasets.Wu2020, load)
    with pytest.raises(UserError, match=r"(?s)curryreader.*Install the package"):
        loader("Wu2020", tmp_path).load("1")


@pytest.mark.parametrize(
    ("name", "own", "other"),
    [
        ("Zhou2020", "S01/1/a.npz", "S10/1/a.npz"),
        ("Yang2025", "WBCIC_SHU Motor Imagery dataset/sourcedata/2C/sub-001/data.bdf", "all.zip"),
        ("Chang2025", "S201/a.set", "S202/a.set"),
        ("Forenzo2023", "Subject01/publicData/a.mat", "Subject11/publicData/a.mat"),
        ("Gao2026", "sub-01/ses-1/a.bdf", "sub-02/ses-1/a.bdf"),
        ("Liu2025", "sub-01/a.vhdr", "sub-02/a.vhdr"),
        ("Wu2020", "subject1/a.dat", "subject12/a.dat"),
    ],
)
def test_a_fingerprint_covers_only_the_subjects_files(name, own, other, tmp_path):
    def key_after_writing(file, text):
        path = tmp_path / f"MNE-{name.lower()}-data" / file
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        return loader(name, tmp_path).key("1")

    key = key_after_writing(own, "first")
    assert key_after_writing(other, "other") == key != key_after_writing(own, "changed")


def test_folders_are_numbered_as_moabb_expects():
    assert [f"S{number}" for number in FOLDER_NUMBERS["Chang2025"]] == datasets.chang2025._ORIG_IDS
    assert dict(enumerate(FOLDER_NUMBERS["Kumar2024"], 1)) == datasets.Kumar2024._MOABB_TO_RAW


@pytest.mark.parametrize(
    ("name", "sfreq", "n_times"), [("Wang2026", 1000, 5000), ("AlexMI", 100, 300)]
)
def test_ready_cut_trials_are_parted(name, sfreq, n_times, tmp_path, monkeypatch):
    """AlexMI's interval of 3 s stands for those that end one sample into the padding."""
    kind = getattr(datasets, name)
    classes = dict(list(kind().event_id.items())[:2])
    epochs = np.random.default_rng(0).normal(0, 10, (6, 4, n_times))
    raw = build_raw_from_epochs(epochs, CHANNELS, sfreq, [*classes.values()] * 3, "standard_1005")
    replace_loader(monkeypatch, kind, lambda *_: {"0": {"0": raw.copy()}})
    ours = loader(name, tmp_path, list(classes))
    (recording,) = ours.source.recordings("1", ours.task)
    cues = [event.onset * sfreq for event in recording.events]
    assert len(set(np.searchsorted(recording.breaks, cues))) == 6
    trials, centred = ours.load("1"), epochs - epochs.mean(2, keepdims=True)
    np.testing.assert_allclose(trials.windows[..., :n_times], centred, atol=1e-4)
    assert not [note for note in trials.notes if "flat" in note]
    steps = {"resample": 128, "band": [8, 30], "zero_phase": True}
    assert len(loader(name, tmp_path, list(classes), steps).load("1")) == 6


def test_trials_joined_without_padding_are_parted(tmp_path, monkeypatch):
    classes = list(datasets.Beetl2021_A().event_id)[:2]
    signal = np.random.default_rng(0).normal(0, 1e-5, (4, 4 * 400))
    raw = mne.io.RawArray(signal, mne.create_info(CHANNELS, 100, "eeg"), verbose=False)
    raw.set_annotations(mne.Annotations([0, 4, 8, 12], 0, classes * 2))
    replace_loader(monkeypatch, datasets.Beetl2021_A, lambda *_: {"0": {"0": raw.copy()}})
    ours = loader("Beetl2021_A", tmp_path, classes)
    (recording,) = ours.source.recordings("1", ours.task)
    assert recording.breaks == (400, 800, 1200)
    assert ours.load("1").windows.shape == (4, 4, 400)
    slower = loader("Beetl2021_A", tmp_path, classes, {"resample": 25})
    assert slower.load("1").windows.shape == (4, 4, 100)


@pytest.mark.parametrize("factor", [1e6, 1e-6])
def test_the_amplitude_of_every_used_channel_is_checked(factor, tmp_path, monkeypatch):
    raw = made_up(datasets.Kumar2024()).apply_function(lambda eog: eog * factor, picks="eog")
    for kind in (datasets.Kumar2024, datasets.Cho2017):
        replace_loader(monkeypatch, kind, lambda *_: {"0": {"0": raw.copy()}})
    assert len(loader("Cho2017", tmp_path).load("1")) == 4
    for steps in ({"eog_regression": True}, {"channels": "eyes"}):
        with pytest.raises(UserError, match=r"VEOG \(a typical amplitude"):
            loader("Cho2017", tmp_path, preprocess=steps).load("1")
    if factor > 1:
        trials = loader("Kumar2024", tmp_path, preprocess={"channels": "eyes"}).load("1")
        assert trials.windows.std() == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize(
    ("task", "name"),
    [
        ("left_right_feet_tongue", "BNCI2014_001"),
        ("left_right_both_feet", "Weibo2014"),
        ("move_rest", "Stieger2021"),
        ("both_left", "Stieger2021"),
        ("both_right", "Stieger2021"),
    ],
)
def test_task_presets_find_their_classes(task, name, tmp_path):
    classes = composed(tmp_path, dataset="weibo2014", task=task).task.classes
    assert all(set(labels) & set(open_dataset(name, {}).event_id) for labels in classes.values())


def test_another_thread_meets_no_setting_unless_the_root_differs(tmp_path, monkeypatch):
    monkeypatch.setenv("MNE_DATA", str(tmp_path))
    for key in [key for key in os.environ if key.startswith("MNE_DATASETS")]:
        monkeypatch.delenv(key)
    before = dict(os.environ)
    for root in (None, str(tmp_path)):
        assert call_moabb(lambda: dict(os.environ), "subject 1", root, download=False) == before


def test_ofners_executed_session_is_not_scored_with_the_imagined_one(tmp_path, monkeypatch):
    raw, names = made_up(datasets.Ofner2017()), ("0execution", "1imagination")
    replace_loader(monkeypatch, datasets.Ofner2017, lambda *_: {s: {"0": raw} for s in names})
    classes = list(datasets.Ofner2017().event_id)[:2]
    assert set(default_trials("Ofner2017", tmp_path, classes).meta["session"]) == {names[1]}


def test_cross_session_holds_out_ma2020s_days_whole(tmp_path, monkeypatch):
    def sessions(dataset, subject):
        return {str(n): {"0": made_up(dataset, seed=n)} for n in range(15)}

    replace_loader(monkeypatch, type(open_dataset("Ma2020", {})), sessions)
    trials = default_trials("Ma2020", tmp_path, ["right_hand", "right_elbow"])
    (block,) = protocol_of("cross_session").blocks(trials, "1", 0)
    tested = [sorted(set(trials.meta["session"][fold.test].map(int))) for fold in block.folds]
    assert tested == np.arange(15).reshape(3, 5).tolist()


def test_channels_that_moabb_types_as_eeg_may_be_muscles_or_eyes(tmp_path, monkeypatch):
    raw = made_up(datasets.Jeong2020()).rename_channels({"Pz": "EMG_1", "VEOG": "vEOG_U"})
    raw.set_channel_types({"vEOG_U": "eeg"})
    replace_loader(monkeypatch, datasets.Jeong2020, lambda *_: {"0": {"0": raw}})
    trials = default_trials("Jeong2020", tmp_path, ["reach_forward", "reach_backward"])
    assert (trials.layout.channels, trials.eog.channels) == (("C3", "Cz", "C4"), ("vEOG_U",))


@pytest.mark.parametrize(
    ("name", "n_hand", "n_elbow"),
    [("Ma2020", 1, 1), ("Tavakolan2017", 1, 1), ("Ofner2017", 2, 2), ("Yi2025", 1, 1)],
)
def test_hand_against_elbow_fits_the_public_datasets(tmp_path, name, n_hand, n_elbow):
    task = composed(tmp_path, dataset="moabb", task="hand_elbow", **{"dataset.name": name}).task
    found = {label: task.class_of(Event(0, label)) for label in open_dataset(name, {}).event_id}
    for number, (joint, count) in enumerate([("hand", n_hand), ("elbow", n_elbow)]):
        assert [joint in label for label in found if found[label] == number] == [True] * count


@pytest.mark.parametrize("applies_gain", [True, False])
@pytest.mark.parametrize(
    ("name", "file"), [("Tavakolan2017", "P01/Se0{}.DAT"), ("Zhang2017", "extracted/H1/R{}.dat")]
)
def test_a_bci2000_files_gain_counts_once(tmp_path, monkeypatch, name, file, applies_gain):
    gain, counts = 0.0238419, np.random.default_rng(0).normal(0, 420, (2000, 3)).astype("<f4")
    header = "BCI2000V= 1.1 HeaderLen= 256 SourceCh= 3 StatevectorLen= 0 DataFormat= float32\n"
    header += f"Source float SamplingRate= 100\nSource list SourceChGain= 3 {gain} {gain} {gain}\n"
    for number in range(1, 5):
        path = tmp_path / f"MNE-{name.lower()}-data" / file.format(number)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(header.encode().ljust(256) + counts.tobytes())
    # BCI2kReader gives microvolts. Were it to give counts, MOABB's own gain would be right.
    library = mock.Mock()
    library.BCI2kReader.return_value = mock.Mock(
        signals=counts.T * (gain if applies_gain else 1),
        states={"StimulusCode": np.repeat([0, 1, 0, 2, 0], 400)[None]},
        samplingrate=100,
        parameters={"SourceChGain": [str(gain)] * 3},
    )
    monkeypatch.setitem(sys.modules, "BCI2kReader.BCI2kReader", library)
    source = open_source(
        {"source": "moabb", "name": name, "root": str(tmp_path), "download": False}
    )
    recording = next(source.recordings("1", ClassTask(name="task", classes=HANDS)))
    np.testing.assert_allclose(recording.signal, gain * counts.T, rtol=1e-4)
