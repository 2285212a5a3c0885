"""`report --export` and `--name`. Drawing is most of their cost, and test_printing.py covers it."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from matplotlib.text import Text

from rolandic.report import export, page
from rolandic.report.page import Chart, Folded, Heading, Section, Table
from rolandic.report.style import new_figure
from tests.support.latex import complaints
from tests.support.manual import ROOT
from tests.support.pages import Page
from tests.support.runs import noisy, results, run_of, save

ODD = r"CSP_1 50% & \LDA"


@pytest.fixture(autouse=True)
def _labels_for_figures(monkeypatch):
    def labels(figure):
        return " ".join(text.get_text() for text in figure.findobj(Text))

    monkeypatch.setattr(page, "svg", labels)
    monkeypatch.setattr(export, "for_print", lambda figure, remark: figure)
    monkeypatch.setattr(export, "missing_letters", lambda figure: set())
    monkeypatch.setattr(export, "vector_files", lambda figure: {".pdf": b"", ".svg": b""})


@pytest.fixture
def folder(tmp_path):
    config = {"names": {"csp_lda": "CSP"}, "dataset": {"root": "/home/me/patients"}}
    table = results(noisy(6, mine=0.1, csp_lda=0), simulated=True)
    return save(run_of(table, config=config), tmp_path / "run")


def contents(folder):
    return {file.name: file.read_bytes() for file in Path(folder).iterdir()}


def write(folder, *captions, overwrite=False):
    tables = [Table(pd.DataFrame({"x": [len(captions)]}), caption) for caption in captions]
    target = export.ExportFolder(folder, overwrite)
    export.write_export(target, [Section("X", tables)], "", "", str)


def test_every_table_and_figure_is_written_under_names_that_stay(rolandic, folder, tmp_path):
    assert rolandic("report", folder, "--export", "paper").status == 0
    first, shown = contents("paper"), Page(folder / "report.html")
    counts = pd.Series([Path(name).suffix for name in first]).value_counts()
    assert set(counts[[".tex", ".md", ".csv"]]) == {len(shown.files) / 2}
    assert set(counts[[".pdf", ".svg"]]) == {len(shown.figures)}
    assert all(b"imulated data" in text for name, text in first.items() if name.endswith(".tex"))
    assert not any(b"/home" in text or bytes(tmp_path) in text for text in first.values())

    names = "--name", f"csp_lda={ODD}", "--name", "lab=Lab #1", "--reference", ODD
    outcome = rolandic("report", folder, "--export", "paper", *names)
    assert ODD in outcome.out
    assert contents("paper").keys() == first.keys()
    scores = pd.read_csv("paper/scores.csv")
    assert scores[["dataset", "model"]].values.tolist() == [["Lab #1", "mine"], ["Lab #1", ODD]]
    assert complaints(Path("paper").glob("*.tex"), tmp_path) == []


def test_any_section_is_exported_without_code_of_its_own(tmp_path):
    table = Table(pd.DataFrame({"x": [1]}), "The loss of score, by band")
    parts = [table, table, Heading("Lab É"), Folded("", [Chart(new_figure()[0], "", name="maps")])]
    export.write_export(export.ExportFolder(tmp_path), [Section("New", parts)], "", "", str)
    stems = {file.stem for file in tmp_path.glob("new*")}
    assert stems == {"new-loss-of-score", "new-loss-of-score-2", "new-lab-e-maps"}


def test_an_export_replaces_and_removes_only_its_own_unedited_files(tmp_path, caplog):
    write(tmp_path, "kept", "old", "edited")
    (tmp_path / "main.tex").write_text("mine")
    (tmp_path / "x-edited.tex").write_text("mine")
    write(tmp_path, "kept")
    assert {file.name for file in tmp_path.glob("*.tex")} == {
        "main.tex",
        "x-kept.tex",
        "x-edited.tex",
    }
    assert "x-edited.tex" in caplog.text
    before = contents(tmp_path)
    with pytest.raises(export.UserError, match=r"x-edited\.tex"):
        write(tmp_path, "kept", "new", "edited")
    assert contents(tmp_path) == before
    write(tmp_path, "edited", overwrite=True)
    assert "tabular" in (tmp_path / "x-edited.tex").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--export", "mine"], "scores.tex, which you have edited or no export wrote"),
        (["--export", "mine/scores.tex/below"], "is a file"),
        (["--export", "same", "--out", "same"], "needs a folder"),
        (["--export", "new", "--out", "new/scores.md", "--overwrite"], "the report's page"),
        (["--export", "run", "--overwrite"], "the run's own folder"),
        (["--reference", "cps_lda", "--export", "new"], "unknown reference 'cps_lda'"),
        (["--name", "csp=CSP"], "unknown model or dataset to name 'csp'"),
        (["--name", "mine=CSP"], "would both go by the name 'CSP'"),
        (["--name", "mine=csp_lda"], "would both go by"),
        (["--name", "mine=A", "--name", "mine=B"], "two names"),
        (["--name", "mine="], "one line of text"),
        (["--name", "mine=A:eog"], "the variant :eog"),
        (["--name", "mine"], "write it as in"),
    ],
)
def test_a_refusal_writes_nothing(rolandic, folder, tmp_path, arguments, message):
    Path("mine").mkdir()
    Path("mine/scores.tex").write_text("mine")
    before = set(tmp_path.rglob("*"))
    outcome = rolandic("report", folder, *arguments)
    assert (outcome.status, message in outcome.err) == (2, True), outcome.err
    assert set(tmp_path.rglob("*")) == before


def test_names_hold_for_variants_settings_and_tasks_but_not_in_commands(rolandic, tmp_path):
    scores = noisy(6, **{"net:n=1": 0, "net:n=2": 0.1, "net:eog,n=2": -0.1})
    table = results(scores, dataset="lab:left_right").assign(**{"model.net.n": [1] * 6 + [2] * 12})
    run = run_of(table, swept=["model.net.n"])
    setting = {"dataset": "lab:left_right", "model": "net", "data": {}, "per_person": False}
    run.environment["settings"] = [setting | {"pipeline": "net:n=2"}]
    run.environment["repeat"] = {"points": [{"typed": {"dataset": "my_lab"}}]}
    folder = save(run, tmp_path / "run")
    stored = (folder / "results.csv").read_bytes()
    assert rolandic("report", folder, "--name", "net=Ours", "--name", "my_lab=Clinic").status == 0
    shown = Page(folder / "report.html")
    assert list(shown.table("mean-scores")["model"]) == ["Ours:n=2", "Ours:n=1", "Ours:eog,n=2"]
    assert "on Clinic" in shown.text
    assert not any("net:" in text for text in (shown.text, *shown.figures))
    assert "out=checkpoints/run-net" in shown.text
    assert (folder / "results.csv").read_bytes() == stored

    assert rolandic("report", folder, "--name", "net:n=2=Net (n = 2)").status == 0
    shown = Page(folder / "report.html")
    rows = list(shown.table("mean-scores")["model"])
    assert rows == ["Net (n = 2)", "net:n=1", "Net (n = 2):eog"]
    caption = shown.text.partition("Scores (AUC)")[2]
    assert "The best of 2 settings of net was chosen on the scores" in caption


def test_a_run_of_the_first_release_is_exported(rolandic):
    shutil.copytree(ROOT / "tests/fixtures/v1/run", "old")
    outcome = rolandic("report", "old", "--export", "paper", "--name", "fbcnet=FBCNet")
    assert (outcome.status, outcome.err) == (0, "")
    assert "FBCNet stopped at its epoch limit" in outcome.out
    assert "within-session with 2 folds" in Path("paper/contents.txt").read_text()
    assert "Adam (learning rate 0.001)" in Path("paper/set-up-training.md").read_text()
