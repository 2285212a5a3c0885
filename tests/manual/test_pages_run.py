"""Each page's commands and Python blocks run in their order, on fewer trials and epochs."""

import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from rolandic.config.presets import preset
from tests.support.deployment import make_raw, save
from tests.support.manual import PAGES, blocks, listed_files, page_name, steps, write_files

LAST_RUN = "mne_data/MNE-eegbci-data/files/eegmmidb/1.0.0/S007/S007R12.edf"
SHORT = ["trainer.max_epochs=2", "protocol.n_folds=2"]
ONE_SMALL_SUBJECT = ["dataset.n_subjects=1", "dataset.n_trials=10"]
# What replaces or joins the options of a command that has this word.
SMALLER = {
    "dataset.subjects=range(1,30)": ["dataset.subjects=[1,2]"],
    "dataset.subjects=range(1,31)": ["dataset.subjects=[1,2]"],
    "dataset.subjects=[1,2,3]": ["dataset.subjects=[1]"],
    "dataset.subjects=1,2": ["dataset.subjects=1"],
    "dataset.runs=[1,2,3,4]": ["dataset.subjects=09"],
    "hydra/sweeper=optuna": ["dataset.n_subjects=2"],
    "protocol=cross_subject": ["dataset.n_subjects=3"],
    # Workers take seconds to start, and other tests run them.
    "hydra.launcher.n_jobs=2": ["hydra.launcher.n_jobs=1"],
    "analyze": [
        "analysis.n_bootstraps=200",
        "analysis.frequencies=[8,31]",
        "analysis.executed=false",
    ],
    "seed=0,1,2": ["seed=0,1"],
    "model.fbcnet.select={lr:[0.001,0.01],n_filters:[2,4]}": [
        "model.fbcnet.select={n_filters:[2,4]}"
    ],
    "model=scalogram_net": ["dataset.duration=20"],
    "dataset.duration=120": ["dataset.duration=20"],
    "controls.permutations=99": ["controls.permutations=3"],
}
# A page whose code has one of these needs real recordings.
REAL = ("mne_data", "=grasp", "=gripforce", "tomorrow.edf", "S007", "PhysionetMI")
# The studies run in tests/workflows and tests/cli, and Slurm in scripts/check_slurm.
ELSEWHERE = ("experiment=bimanual", "experiment=within", "experiment=move", "experiment=ecog")
ELSEWHERE += ("experiment=fbcnet_ablation",)
ELSEWHERE += ("hydra/launcher=submitit_slurm",)
EXTRAS = {
    "hydra/sweeper=optuna": "optuna",
    "model=braindecode": "braindecode",
    "logger=wandb": "wandb",
}


def runnable(page):
    """`replay` is started with each `stream`."""
    skipped = (*ELSEWHERE, "replay", *(word for word in EXTRAS if not find_spec(EXTRAS[word])))
    return [
        step
        for step in steps(page)
        if isinstance(step, str) or not any(word.startswith(skipped) for word in step)
    ]


def shortened(words):
    if words[0] not in ("benchmark", "train", "analyze"):
        return words
    simulated = not any(word.startswith(("dataset=", "experiment=", "--from")) for word in words)
    more = [*SHORT * (words[0] != "analyze"), *ONE_SMALL_SUBJECT * simulated]
    more += [new for word in words for new in SMALLER.get(word, [])]
    return list({word.partition("=")[0]: word for word in [*words, *more]}.values())


def live(namespace, replay, stream):
    player = f'"$0" -m rolandic replay {replay} --speed 40 & trap "kill $!" EXIT'
    script = f'{player}; "$0" -m rolandic stream "$@"'
    command = [*namespace, "sh", "-c", script, sys.executable, *stream[1:], "--duration", "20"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    return done.returncode, done.stdout, done.stderr


def write_as_cyton(raw, path):
    """BrainFlow's columns: a counter, the EEG, 13 other readings, Unix time and the markers."""
    signal = raw.resample(250, verbose="error").get_data(units="uV")
    samples = np.arange(signal.shape[1])
    markers = np.zeros(len(samples))
    markers[raw.time_as_index(raw.annotations.onset)] = list(map(int, raw.annotations.description))
    spare = np.zeros((13, len(samples)))
    rows = np.vstack([samples % 256, signal, spare, 1.7e9 + samples / 250, markers])
    np.savetxt(path, rows.T, fmt="%.6f", delimiter="\t")


def put_in_place(page, request, rolandic, monkeypatch):
    """The files that the page takes for granted. Returns the recording that stands in for a cap."""
    write_files(listed_files(page), Path())
    for run in (1, 2, 3):
        save(make_raw(run, ("hand", "elbow")), Path(f"my_recordings/S1/run{run}_raw.fif"))
    shown = "".join(text for language, text in blocks(page) if language in ("sh", "python"))
    if "recording.edf" in shown:
        make_raw(1, ("left", "right")).export("recording.edf", verbose="error")
    if "cyton.csv" in shown:
        write_as_cyton(make_raw(1, ("1", "2")), "cyton.csv")
    if not any(name in shown for name in REAL):
        return "my_recordings/S1/run1_raw.fif"
    data = request.getfixturevalue("real_data")
    for name in ("HOME", "MOABB_RESULTS", "_MNE_FAKE_HOME_DIR"):
        monkeypatch.setenv(name, str(Path.cwd()))
    monkeypatch.setenv("MNE_DATA", str(data / "mne_data"))
    monkeypatch.setenv("MOABB_DOWNLOAD_PROVIDER", "upstream")
    for name in ("mne_data", "grasp", "gripforce"):
        Path(name).symlink_to(data / name)
    if "run4.edf" in shown:
        return shutil.copy(data / "grasp/sub-09/eeg/sub-09_task-MIvsRest_run-4_eeg.edf", "run4.edf")
    if "tomorrow.edf" in shown:
        person = ["dataset=physionet_mi", "dataset.root=mne_data", "dataset.subjects=7"]
        rolandic("train", *person, "dataset.runs=[4,8]", "model=csp_lda", "out=model")
        rolandic("export", "model", "--out", "model.onnx")
        shutil.copy(LAST_RUN, "tomorrow.edf")
    return shutil.copy(LAST_RUN, ".")


def run_python(code, names, monkeypatch):
    with monkeypatch.context() as patch:
        if 'Classifier("fbcnet"' in code:
            brief = {**preset("model", "fbcnet"), "max_epochs": 2, "refit_epochs": 1}
            patch.setattr("rolandic.config.models.preset", lambda group, name: brief)
        exec(code, names)


@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize("page", list(filter(runnable, PAGES)), ids=page_name)
def test_the_commands_and_python_blocks_of_a_page_run(page, request, rolandic, monkeypatch):
    recording = put_in_place(page, request, rolandic, monkeypatch)
    names = {}
    for step in runnable(page):
        if isinstance(step, str):
            run_python(step, names, monkeypatch)
            continue
        if step[0] == "stream":
            status, out, err = live(request.getfixturevalue("namespace"), recording, step)
        else:
            status, out, err = rolandic(*shortened(step))
        assert status == 0, f"{' '.join(step)}\n{err}"
        assert "Traceback" not in out + err
