"""Each page's commands, run in their order, on fewer trials and for fewer epochs."""

import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.support.deployment import make_raw, save
from tests.support.manual import PAGES, code_blocks, commands, listed_files, write_files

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
    "controls.permutations=99": ["controls.permutations=3"],
}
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
    return [words for words in commands(page) if not any(one.startswith(skipped) for one in words)]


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


def put_in_place(page, request, rolandic, monkeypatch):
    """The files that the page takes for granted. Returns the recording that stands in for a cap."""
    write_files(listed_files(page), Path())
    for run in (1, 2, 3):
        save(make_raw(run, ("hand", "elbow")), Path(f"my_recordings/S1/run{run}_raw.fif"))
    shown = "".join(code_blocks(page, "sh"))
    if not any(
        name in shown for name in ("mne_data", "=grasp", "=gripforce", "tomorrow.edf", "S007")
    ):
        return "my_recordings/S1/run1_raw.fif"
    data = request.getfixturevalue("real_data")
    monkeypatch.setenv("HOME", str(Path.cwd()))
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


@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize("page", list(filter(runnable, PAGES)), ids=lambda page: page.name)
def test_the_commands_of_a_page_run(page, request, rolandic, monkeypatch):
    recording = put_in_place(page, request, rolandic, monkeypatch)
    for words in runnable(page):
        if words[0] == "stream":
            status, out, err = live(request.getfixturevalue("namespace"), recording, words)
        else:
            status, out, err = rolandic(*shortened(words))
        assert status == 0, f"{' '.join(words)}\n{err}"
        assert "Traceback" not in out + err
