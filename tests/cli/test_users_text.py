"""Subjects, classes and channels with hostile names, from the files to every output."""

import csv
import re
import shlex

import pytest

from rolandic.common.csv_files import read_csv
from rolandic.common.errors import override
from tests.support.formats import small_recording, write_table

SUBJECTS = ("<img src=x onerror=alert(1)>", "=1+1", "${oc.env:HOME}", "Ирина $x^{$")
CLASSES = ("<script>alert(1)</script>", "=cmd|${oc.env:HOME}/../../x")
CHANNELS = ("<script>", "=1+1", "../x", "${oc.env:HOME}", "左 $\\frac$")
SECRET = "home-of-the-user"


@pytest.fixture
def options(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / SECRET))
    for seed, subject in enumerate(SUBJECTS):
        (folder := tmp_path / "lab" / subject).mkdir(parents=True)
        write_table(folder / "run1.csv", small_recording(CLASSES, 12, seed=seed, channels=CHANNELS))
    rows = [("subject", "<script>age"), *zip(SUBJECTS, (20, 30, 25, 40), strict=True)]
    with (tmp_path / "lab/participants.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(rows)
    classes = shlex.split(override("task.classes", CLASSES))
    return ["dataset=files", "dataset.root=lab", *classes, "model=csp_lda"]


def assert_harmless(folder):
    assert {path.name for path in folder.parent.iterdir()} <= {"lab", "out", SECRET}
    for path in folder.rglob("*.*"):
        text = path.read_text("utf-8", errors="replace")
        assert SECRET not in text, path
        if path.suffix == ".html":
            assert not re.search(r"<script>(alert|age|,)|<img src=x", text), path
        if path.suffix == ".csv":
            cells = [cell for row in csv.reader(text.splitlines()) for cell in row]
            assert not [cell for cell in cells if cell.startswith(("=", "@"))], path


def succeeds(outcome):
    assert outcome.status == 0, outcome.err
    assert SECRET not in outcome.out + outcome.err


def test_through_benchmark_and_report(rolandic, options, tmp_path):
    succeeds(rolandic("benchmark", *options, "out=out/run"))
    succeeds(rolandic("report", "out/run", "--out", "out/page.html"))
    predictions = read_csv(tmp_path / "out/run/predictions.csv")
    assert set(predictions["subject"]) == set(SUBJECTS)
    assert set(predictions["label"]) == set(CLASSES)
    assert "&lt;img src=x" in (tmp_path / "out/page.html").read_text("utf-8")
    assert_harmless(tmp_path / "out")


def test_through_train_export_and_predict(rolandic, options, tmp_path):
    subject = shlex.split(override("dataset.subjects", [SUBJECTS[2]]))
    succeeds(rolandic("train", *options, *subject, "out=out/model"))
    succeeds(rolandic("export", "out/model", "--out", "out/model.onnx"))
    recording = tmp_path / "lab" / SUBJECTS[0] / "run1.csv"
    succeeds(rolandic("predict", "out/model.onnx", recording, "--out", "out/answers.csv"))
    answers = read_csv(tmp_path / "out/answers.csv")
    assert answers["prediction"].tolist() == answers["label"].tolist() == list(CLASSES) * 6
    assert_harmless(tmp_path / "out")


def test_through_analyze(rolandic, options, tmp_path):
    subject = shlex.split(override("dataset.subjects", [SUBJECTS[3]]))
    succeeds(rolandic("analyze", *options[:-1], *subject, "out=out/physiology"))
    assert_harmless(tmp_path / "out")
