"""What is made to be passed on holds nothing personal, and nothing of this machine."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from rolandic.common.storage import digest
from tests.support.pages import Page
from tests.support.people import louder, noise, own_network, store, succeeded

NAMES = ("Quillon", "Marwick", "Ostrava")
DAY = "2031-05-17"
PARTICIPANTS = """subject,full_name,born,age
Quillon,Zebedee Q.,1961-02-03,70
Marwick,Ysolde M.,1972-04-05,59
Ostrava,Xanthe O.,1983-06-07,48
"""


@pytest.fixture
def patients(rolandic, tmp_path):
    """The options of a folder whose names say who was recorded, where and when."""
    root = tmp_path / "stroke ward" / "eeg"
    for seed, name in enumerate(NAMES):
        file = store(louder(noise(seed), gain=1.1), name, root=root)
        file.rename(file.with_name(f"{name}_{DAY}_raw.fif"))
    (root / "participants.csv").write_text(PARTICIPANTS)
    return ["dataset=files", f"dataset.root={root}"]


def found_in(content, *secrets):
    return [secret for secret in secrets if secret.encode() in content]


def uploaded(run):
    files = [*run.glob("*.wandb"), *filter(Path.is_file, run.glob("files/**/*"))]
    return b"".join(file.read_bytes() for file in files)


def test_an_export_names_no_person_file_or_folder(rolandic, patients, tmp_path):
    own_network()
    chosen = ["dataset.subjects=Quillon", f"model={tmp_path / 'net.yaml'}"]
    succeeded(rolandic("train", *patients, *chosen, "out=m"))
    succeeded(rolandic("export", "m", "--out", "m.onnx"))
    hashed = digest(["eeg", "Quillon"])[:12]
    assert not found_in(Path("m.onnx").read_bytes(), "Quillon", DAY, hashed, tmp_path.name)
    for file in filter(Path.is_file, Path("m").rglob("*")):
        assert not found_in(file.read_bytes(), tmp_path.name), file


def test_an_export_does_not_name_the_model_that_it_started_from(rolandic, patients):
    own_network()
    command = ("train", *patients, "model=net.yaml", "protocol.n_folds=2")
    succeeded(rolandic(*command, "dataset.subjects=Marwick", "out=Marwick"))
    succeeded(rolandic(*command, "dataset.subjects=Quillon", "model.net.weights=Marwick", "out=m"))
    succeeded(rolandic("export", "m", "--out", "m.onnx"))
    assert not found_in(Path("m.onnx").read_bytes(), *NAMES)


@pytest.mark.parametrize(
    ("text", "short"),
    [
        ("/home/Ann Lee/ward 3/a.fif cannot be read.", "…/a.fif cannot be read."),
        ("/home/Ann Lee/net.py:Net", "…/net.py:Net"),
        ("See C:\\Users\\Ann Lee\\a.edf and b/c.edf", "See …/a.edf and b/c.edf"),
        ("left / right, and 1/2 of S1/run1.edf", "left / right, and 1/2 of S1/run1.edf"),
    ],
)
def test_only_the_last_part_of_a_path_is_passed_on(text, short):
    from rolandic.common.disclosure import with_short_paths

    assert with_short_paths(text) == short


@pytest.mark.usefixtures("no_report")
def test_wandb_does_not_learn_the_folders_of_a_sweep(rolandic):
    pytest.importorskip("wandb")
    for seed, name in enumerate(NAMES[:2]):
        store(noise(seed), root=name)
    sweep = ("-m", "dataset=files", "dataset.root=Quillon,Marwick", "model=csp_lda")
    succeeded(rolandic("benchmark", *sweep, "logger=wandb", "out=r"))
    runs = list(Path().rglob("offline-run-*"))
    assert [found_in(uploaded(run), "roc_auc", *NAMES) for run in runs] == [["roc_auc"]] * 2


def test_a_page_holds_no_path_and_only_the_columns_asked_for(rolandic, patients, tmp_path):
    def everything(*options):
        succeeded(rolandic("benchmark", *patients, "model=csp_lda", *options, "out=r"))
        page = Page(Path("r/report.html"))
        return " ".join([page.text, *(text for _, text in page.files)]).encode()

    secrets = ("stroke ward", tmp_path.name, "Zebedee", "1961-02-03")
    assert not found_in(everything(), *secrets, ",age")
    named = everything(f"participants={tmp_path}/stroke ward/eeg/participants.csv")
    assert found_in(named, *secrets, ",age") == [",age"]


@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize("command", ["benchmark", "train"])
def test_wandb_learns_no_name_and_no_path(rolandic, patients, tmp_path, monkeypatch, command):
    pytest.importorskip("wandb")
    own_network()
    chosen = ["dataset.subjects=Quillon", "model=net.yaml", "protocol.n_folds=2"]
    succeeded(rolandic(command, *patients, *chosen, "logger=wandb", "out=r"))
    (run,) = Path().rglob("offline-run-*")
    assert found_in(uploaded(run), "train_loss", "Quillon", DAY, "stroke ward") == ["train_loss"]


@pytest.mark.parametrize(("chosen", "expected"), [(None, "1"), ("0", "0")])
def test_onnxruntimes_telemetry_is_off_unless_the_user_has_chosen(chosen, expected):
    name = "ORT_DISABLE_TELEMETRY"
    variables = {key: value for key, value in os.environ.items() if key != name}
    variables |= {name: chosen} if chosen else {}
    code = f"import os, sys, rolandic; print(os.getenv('{name}'), 'onnxruntime' in sys.modules)"
    said = subprocess.check_output([sys.executable, "-c", code], env=variables, text=True)
    assert said.split() == [expected, "False"]
