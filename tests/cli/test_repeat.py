"""A run folder repeats, from itself and the data alone."""

import json
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest
import yaml

from rolandic.cli.main import main
from rolandic.common.csv_files import read_csv
from rolandic.common.text import flattened
from rolandic.config.composer import composing
from rolandic.config.earlier_runs import points_of_release
from rolandic.evaluation.unit_runner import UnitRunner
from rolandic.results.run_folder import open_run
from tests.support.manual import write_files
from tests.support.people import FILES, NETWORK, noise, store
from tests.support.spine import scores, unit_stamps

pytestmark = pytest.mark.usefixtures("no_report")

FIXTURES = Path(__file__).parents[1] / "fixtures"
TINY = ("dataset.n_subjects=1", "dataset.n_trials=6", "dataset.n_runs=1", "protocol.n_folds=2")
PIPELINE = """
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

def power(windows):
    from parts.chosen import CHANNELS
    return windows[:, :CHANNELS].var(axis=-1)

def make():
    return make_pipeline(FunctionTransformer(power), LinearDiscriminantAnalysis())
"""
PROJECT = {
    "idea/steps.py": PIPELINE,
    "idea/parts/chosen.py": "CHANNELS = 3",
    "idea/mine.yaml": "family: sklearn_pipeline\nfactory: steps.py:make",
}
MINE = "benchmark", *TINY, "model=idea/mine.yaml"


@pytest.fixture
def run(rolandic):
    def succeed(*words):
        outcome = rolandic(*words)
        assert outcome.status == 0, outcome.err
        return outcome

    write_files(PROJECT, Path())
    return succeed


@pytest.fixture
def fitted(monkeypatch):
    """The titles of the units that are computed."""
    titles, compute = [], UnitRunner.run

    def counted(self, unit, *arguments):
        titles.append(unit.title)
        return compute(self, unit, *arguments)

    monkeypatch.setattr(UnitRunner, "run", counted)
    return titles


def held(folder):
    files = Path(folder).glob("source/*/**/*.*")
    return {"/".join(file.relative_to(folder).parts[2:]): file.read_text() for file in files}


def contents(folder):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


def change_record(folder, change):
    environment = json.loads((file := Path(folder, "environment.json")).read_text())
    change(environment)
    file.write_text(json.dumps(environment))


def test_a_users_network_repeats_with_equal_scores_after_its_source_is_gone(
    run, fitted, monkeypatch, tmp_path
):
    files = {
        "net.py": f"import width\n{NETWORK}",
        "width.py": "",
        "net.yaml": "_target_: net.py:Net",
    }
    write_files(files | {"notes.py": "", ".env": "TOKEN=1"}, project := tmp_path / "project")
    monkeypatch.chdir(project)
    run("benchmark", *TINY, "model=net.yaml", "recipe.max_epochs=1", "out=first")
    monkeypatch.chdir(tmp_path)
    shutil.move(project / "first", "moved")
    shutil.rmtree(project)
    assert held("moved") == files
    before = contents("moved")

    outcome = run("benchmark", "--from", "moved", "--anew", "out=second")
    assert outcome.err.splitlines()[0].endswith(": net.py, width.py.")
    assert (len(fitted), "are equal" in outcome.out) == (2, True)
    first, second = (read_csv(Path(one, "predictions.csv")) for one in ("moved", "second"))
    pd.testing.assert_frame_equal(first, second)
    assert contents("moved") == before

    shutil.rmtree("moved")
    shown = run("train", "--from", "second", "--cfg", "job", "-p", "model.net.factory").out
    assert Path(shown.rpartition(":")[0]).is_relative_to(tmp_path / "second/source")


def test_code_finds_the_files_beside_it_while_it_is_unchanged(run, rolandic):
    reads = "from pathlib import Path\nCHANNELS = int(Path(__file__).with_name('n').read_text())"
    write_files({"idea/parts/chosen.py": reads, "idea/parts/n": "3"}, Path())
    run(*MINE, "out=first")
    del sys.modules["parts.chosen"]  # as in a new command's process
    assert "are equal" in run("benchmark", "--from", "first", "--anew", "out=second").out
    assert held("second") == held("first")
    Path("idea/parts/chosen.py").write_text(f"{reads}\n# edited")
    del sys.modules["parts.chosen"]
    assert "does not keep" in rolandic("benchmark", "--from", "second", "--anew", "out=third").err


def test_model_chooses_among_the_runs_own_with_their_options(run, rolandic, capsys):
    both = "model=[idea/mine.yaml,csp_lda]", "model.csp_lda.select={n_filters:[2,4]}"
    sweep = (
        "benchmark",
        *TINY,
        "dataset.n_trials=12",
        *both,
        "-m",
        "model.csp_lda.band=[8,30],[8,12]",
    )
    assert run(*sweep, "--dry-run").out.count("csp_lda: select tries 2 settings") == 1
    run(*sweep, "out=first")
    shutil.rmtree("idea")
    for choice, done in ("csp_lda", "2 of 2"), ("[idea/mine.yaml,tangent_lr]", "1 of 2"):
        assert done in run("benchmark", "--from", "first", f"model={choice}", "--dry-run").out
    for command, word, message in [
        ("train", "model=mine", "--pick mine"),
        ("benchmark", "model.csp_lda.n_filtres=2", "Did you mean"),
        ("benchmark", "select={n_filters:[2]}", "model.NAME.select"),
    ]:
        assert message in rolandic(command, "--from", "first", word, "dry_run=true").err
    with pytest.raises(SystemExit):
        main(["benchmark", "--reference", "mine"])
    assert "reference=mine" in capsys.readouterr().err


def test_add_computes_only_the_new_model_at_every_point(run, rolandic, fitted):
    run(*MINE, "-m", "preprocess.order=2,3", "out=first")
    Path("idea/parts/chosen.py").write_text("CHANNELS = 1")
    fitted.clear()
    run("benchmark", "--from", "first", "--add", "csp_lda", "--add", "idea/mine.yaml")
    assert sorted(title.split()[2] for title in fitted) == [
        f"{name}:preprocess.order={order}" for name in ("csp_lda", "mine_2") for order in (2, 3)
    ]
    (second,) = Path("runs").iterdir()
    assert {"CHANNELS = 1", "CHANNELS = 3"} <= set(held(second).values())

    shutil.rmtree("idea")
    shutil.rmtree("first")
    assert "All 6 scores" in run("benchmark", "--from", second, "--anew", "out=check").out
    fitted.clear()
    for more in (), ("reference=mine", "names={mine:Ours}"):
        run("benchmark", "--from", second, "preprocess.order=3", *more, "out=third")
    assert (fitted, Path("third/earlier").exists()) == ([], False)
    assert list(read_csv(Path("third/results.csv"))["pipeline"]) == ["mine", "csp_lda", "mine_2"]
    assert len(open_run(Path("third")).environment["repeat"]["commands"]) == 3
    for words, message in [
        (["--add", "csp_lda"], "already has"),
        (["--anew", "out=third"], "copied from another run"),
        ([f"out={second}/inner"], "never changes the run"),
    ]:
        assert message in rolandic("benchmark", "--from", second, *words).err


def test_a_search_repeats_without_its_database(run, fitted):
    pytest.importorskip("optuna")
    search = "-m", "hydra/sweeper=optuna", "hydra/sweeper/sampler=random", "search.subjects=1"
    search += "model.csp_lda.n_filters=2,4,6", "hydra.sweeper.n_trials=2", "dataset.n_subjects=2"
    run(
        "benchmark",
        *TINY,
        "model=csp_lda",
        *search,
        "hydra.sweeper.storage=sqlite:///s.db",
        "out=a",
    )
    Path("s.db").unlink()
    fitted.clear()
    run("benchmark", "--from", "a", "--add", "tangent_lr", "out=b")
    assert fitted == ["subject 2 tangent_lr"]
    assert Path("b/search.csv").read_text() == Path("a/search.csv").read_text()
    assert not Path("s.db").exists()
    assert "s.db" not in Path("a/environment.json").read_text()


def test_other_data_and_libraries_are_named_and_only_their_units_are_computed(
    run, rolandic, fitted
):
    for seed in (1, 2, 3):
        store(noise(seed), f"S{seed}")
    Path("ages.csv").write_text("subject,age\nS1,30\nS2,40\nS3,50\n")
    words = "model=csp_lda", "protocol.n_folds=2", "participants=ages.csv"
    run("benchmark", *FILES, *words, "out=first")
    fewer = run("benchmark", "--from", "first", "dataset.subjects=[S1]", "out=fewer")
    assert "differs" not in fewer.err
    more = "benchmark", "--from", "fewer", "dataset.subjects=[S1,S2]", "out=more"
    run(*more)
    assert list(read_csv(Path("more/participants.csv"))["age"]) == [30, 40]
    Path("ages.csv").unlink()
    assert "subject S2, and ages.csv no longer exists" in rolandic(*more).err
    shutil.move("data", "moved")
    shutil.rmtree("moved/S2")
    shutil.rmtree("moved/S3")
    store(noise(9), "S2", root="moved")
    change_record("first", lambda stored: stored["versions"].update(numpy="1.0", rolandic="0.0"))
    assert "dataset.root=FOLDER" in rolandic("benchmark", "--from", "first").err
    fitted.clear()
    told = run("benchmark", "--from", "first", "dataset.root=moved", "out=second").err
    before_work = told.partition("Reusing 1 ")[0]
    assert "other recordings for subject(s) S2; no subject(s) S3" in before_work
    assert all(f"{name} differs" in before_work for name in ("numpy", "rolandic"))
    assert fitted == ["subject S2 csp_lda"]
    assert list(read_csv(Path("second/participants.csv"))["age"]) == [30, 40]


def test_a_folder_is_checked_before_its_code_runs_and_leads_nowhere_else(run, rolandic, tmp_path):
    run(*MINE, "out=first")
    Path("outside.py").write_text("open('ran', 'w')")

    def refusal(damage):
        shutil.rmtree("copy", ignore_errors=True)
        shutil.copytree("first", "copy")
        damage(next(Path("copy").rglob("chosen.py")))
        outcome = rolandic("benchmark", "--from", "copy", "out=second")
        assert (outcome.status, Path("ran").exists(), Path("second").exists()) == (2, False, False)
        return outcome.err

    def recorded(change):
        return refusal(lambda _: change_record("copy", lambda stored: change(stored["repeat"])))

    def link(file):
        file.unlink()
        file.symlink_to(tmp_path / "idea/parts/chosen.py")

    def name_other_code(record):
        record["points"][0]["config"]["model"]["mine"]["factory"] = "outside.py:make"

    def name_other_model(record):
        record["points"][0]["config"]["model"]["two"] = {"members": ["idea/mine.yaml"]}

    assert "chosen.py is missing" in refusal(Path.unlink)
    assert "leads out" in refusal(link)
    for name in "../../../outside.py", str(tmp_path / "outside.py"):
        assert "leads out" in recorded(lambda r, name=name: r["source"]["files"].update({name: ""}))
    assert "not among its source files" in recorded(name_other_code)
    assert "not among its source files" in recorded(name_other_model)
    assert "damaged" in recorded(lambda record: record.pop("points"))
    assert "chosen.py was edited" in refusal(lambda file: shutil.copy("outside.py", file))
    assert (rolandic("report", "copy", "--out", "a.html").status, Path("ran").exists()) == (
        0,
        False,
    )

    change_record("first", lambda stored: stored["repeat"]["points"][0]["config"].update(out="x"))
    run("benchmark", "--from", "first")
    assert not Path("x").exists()


def test_an_edit_during_a_command_reaches_neither_its_fits_nor_its_folder(run, monkeypatch):
    words = *MINE, "-m", "seed=0,1"
    run(*words, "out=calm")
    compute = UnitRunner.run

    def after_an_edit(*arguments):
        write_files(dict.fromkeys(PROJECT, "raise RuntimeError"), Path())
        return compute(*arguments)

    # Other content makes the command import its modules anew.
    write_files(kept := {name: f"{text}\n" for name, text in PROJECT.items()}, Path())
    monkeypatch.setattr(UnitRunner, "run", after_an_edit)
    run(*words, "out=edited")
    pd.testing.assert_series_equal(scores(Path("edited")), scores(Path("calm")))
    assert sorted(held("edited").values()) == sorted(kept.values())


def test_each_run_in_a_folder_keeps_its_own_source(run):
    run(*MINE, "out=r")
    Path("idea/parts/chosen.py").write_text("CHANNELS = 2")
    run(*MINE, "seed=1", "out=r")
    assert [held(one)["parts/chosen.py"][-1] for one in ("r/earlier/1", "r")] == ["3", "2"]
    assert len(list(Path("r/source").iterdir())) == 1


def test_a_repeat_keeps_the_values_of_presets_that_have_changed(run, fitted):
    presets = {
        "own/model/few.yaml": "few:\n  family: csp\n  n_filters: 2",
        "own/experiment/study.yaml": "# @package _global_\ndefaults:\n  - override /model: few",
        "own/experiment/unused.yaml": "",
    }
    write_files(presets, Path())
    run("benchmark", *TINY, "--config-dir", "own", "experiment=study", "out=first")
    assert set(held("first")) == {"model/few.yaml", "experiment/study.yaml"}
    Path("own/model/few.yaml").write_text("few:\n  family: csp\n  n_filters: 4")
    run("benchmark", "--from", "first", "--config-dir", "own", "out=second")
    assert (len(fitted), unit_stamps(Path("second")).keys()) == (
        1,
        unit_stamps(Path("first")).keys(),
    )


def test_a_folder_of_an_earlier_release_repeats_with_that_releases_recipe(run):
    folder = shutil.copytree(FIXTURES / "v1/run", Path("old"))
    config = yaml.safe_load((folder / "config.yaml").read_text())
    config["model"] |= {  # as release 0.2 wrote them
        "eegnet": {"family": "eegnet", "band": "auto", "kernel_length": 64, "recipe": {}},
        "ensemble": {"family": "ensemble", "members": ["fbcnet_transfer", "tangent_lr"]},
    }
    config["sweep"] = [{"model.csp_lda.n_filters": 6}, {"model.csp_lda.n_filters": 2}]
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    outcome = run("benchmark", "--from", folder, "--cfg", "job", "-p", "model.eegnet")
    assert "lacks the command, your source files and the data's digests" in outcome.err
    assert "ensemble is left out" in outcome.err
    eegnet = yaml.safe_load(outcome.out)
    paper = {"optimizer": "Adam", "lr": 0.001, "scheduler": "constant", "stopping": "two_stage"}
    assert (paper | {"augment": [], "batch_size": 16}).items() <= eegnet["recipe"].items()
    assert not eegnet.keys() & {"align", "resample"}

    cue = run("benchmark", "--from", folder, "--cfg", "job", "-p", "preprocess").out
    assert yaml.safe_load(cue)["after_cue"] == 0

    before = contents(folder)
    run("benchmark", "--from", folder, "~model.eegnet", "~model.fbcnet", "out=new")
    assert set(read_csv(Path("new/results.csv"))["model.csp_lda.n_filters"]) == {2, 6}
    assert (contents(folder), open_run(Path("new")).lacks) == (before, None)


def test_a_stored_run_still_gives_the_options_that_it_had(run):
    """A default that changes in the code needs a migration, since no run has stored it."""
    stored = open_run(FIXTURES / "v2/run").config
    shown = yaml.safe_load(run("benchmark", "--from", FIXTURES / "v2/run", "--cfg", "job").out)
    shown["model"]["net"]["factory"] = stored["model"]["net"]["factory"]
    for group in "dataset", "preprocess", "protocol", "model":
        assert dict(flattened(stored[group])).items() <= dict(flattened(shown[group])).items()


def test_every_preprocessing_of_an_earlier_releases_sweep_starts_at_the_cue():
    run = open_run(FIXTURES / "v1/run")
    config = {**run.config, "sweep": [{"preprocess": "causal"}, {"preprocess": "none"}]}
    with composing("benchmark") as composer:
        points = points_of_release(run, config, composer)
    assert [point.config["preprocess"]["after_cue"] for point in points] == [0, 0]
