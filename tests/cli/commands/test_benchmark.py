import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from omegaconf import OmegaConf
from sklearn.metrics import roc_auc_score

from rolandic.common.csv_files import read_csv
from rolandic.common.shipped import SHIPPED
from rolandic.config.presets import GROUPS, preset_files
from rolandic.data.simulation.eeg import SimulatedBimanual
from tests.support.spine import QUICK, scores


def test_the_run_folder_holds_what_recomputes_its_scores(rolandic, tmp_path):
    outcome = rolandic(
        "benchmark", *QUICK, "model=[csp_lda,fbcnet]", "trainer.max_epochs=3", "out=r"
    )
    assert outcome.status == 0
    assert "simulated" in outcome.out
    results, folds, predictions, failures = (
        read_csv(tmp_path / "r" / f"{name}.csv")
        for name in ("results", "folds", "predictions", "failures")
    )
    assert (len(results), len(folds), len(predictions), len(failures)) == (4, 20, 80, 0)
    assert set(folds["train_trials"] + folds["test_trials"]) == {20}
    assert set(folds.loc[folds["pipeline"] == "fbcnet", "epochs"]) <= {4, 5, 6}
    by_fold = predictions.groupby(["subject", "pipeline", "fold"]).apply(
        lambda rows: roc_auc_score(
            rows["label"] == "right_hand", np.log(rows["p_right_hand"] / rows["p_left_hand"])
        )
    )
    expected = results.set_index(["subject", "pipeline"])["score"].to_dict()
    assert by_fold.groupby(["subject", "pipeline"]).mean().to_dict() == pytest.approx(expected)
    assert results.groupby("subject")["split"].nunique().max() == 1
    assert OmegaConf.load(tmp_path / "r/config.yaml").protocol.n_folds == 5
    environment = json.loads((tmp_path / "r/environment.json").read_text())
    assert list(environment["data_fingerprints"]["sim_bimanual"]) == ["1", "2"]
    assert "fbcnet" in (tmp_path / "r/report.html").read_text("utf-8")


@pytest.mark.usefixtures("no_report")
def test_the_baselines_give_moabbs_scores(rolandic, real_data, tmp_path):
    rolandic(
        *("benchmark", "dataset=physionet_mi", f"dataset.root={real_data / 'mne_data'}"),
        *("dataset.subjects=[1,2,3]", "model=csp_lda", "preprocess=moabb", "seed=42", "out=r"),
    )
    # MOABB 1.7.2's WithinSessionEvaluation(random_state=42) with OAS, CSP(6) and LDA.
    assert list(scores(tmp_path / "r")) == pytest.approx([0.85, 0.88, 0.54], abs=0.01)


@pytest.mark.parametrize(
    ("protocol", "sessions", "n_folds", "train_trials"),
    [
        ("cross_session", ["1", "2"], 2, 20),
        ("cross_subject", ["1", "2"], 2, 40),
        ("chronological", ["all"], 1, 20),
        ("first_session", ["2"], 1, 20),
        ("leave_one_out", ["1", "2"], 40, 18),
    ],
)
@pytest.mark.usefixtures("no_report")
def test_each_protocol_scores_its_sessions(
    rolandic, tmp_path, protocol, sessions, n_folds, train_trials
):
    assert (
        rolandic(
            "benchmark", *QUICK, "dataset.n_sessions=2", f"protocol={protocol}", "out=r"
        ).status
        == 0
    )
    results, folds = (read_csv(tmp_path / "r" / name) for name in ("results.csv", "folds.csv"))
    assert list(results["session"]) == sessions * 2
    assert results["score"].between(0, 1).all()
    assert (len(folds), set(folds["train_trials"])) == (2 * n_folds, {train_trials})


@pytest.mark.usefixtures("no_report")
def test_variants_and_tasks_get_names_of_their_own(rolandic, tmp_path):
    rolandic(
        *("benchmark", *QUICK, "dataset.subjects=1", "model=[csp_lda,trcsp_lda]", "out=r"),
        *("task=[left_right,left_right_both]", "protocol.selection=both", "controls.eog=true"),
    )
    results = read_csv(tmp_path / "r/results.csv")
    assert dict(zip(results["dataset"], results["metric"], strict=True)) == {
        "sim_bimanual:left_right": "roc_auc",
        "sim_bimanual:left_right_both": "accuracy",
    }
    assert dict(zip(results["pipeline"], results["channels"], strict=True)) == {
        **{"csp_lda": 21, "trcsp_lda": 21, "trcsp_lda:optimistic": 21},
        **{"csp_lda:eog": 3, "trcsp_lda:eog": 3},
    }


def test_the_permutation_test_tells_an_effect_from_none(rolandic, tmp_path):
    rolandic(
        *("benchmark", "-m", "model=csp_lda", "dataset.subjects=1", "dataset.effect=0,1.5"),
        *("controls.permutations=19", "out=r"),
    )
    without, with_effect = read_csv(tmp_path / "r/results.csv")["permutation_p"]
    assert with_effect == pytest.approx(1 / 20)
    assert without > 1 / 20


@pytest.mark.usefixtures("no_report")
def test_transfer_leaves_other_models_as_they_are_and_adds_their_curve(rolandic, tmp_path):
    for protocol in ("within_session", "transfer"):
        rolandic("benchmark", *QUICK, f"protocol={protocol}", f"out={protocol}")
    pd.testing.assert_series_equal(
        scores(tmp_path / "transfer"), scores(tmp_path / "within_session")
    )
    assert set(read_csv(tmp_path / "transfer/learning_curve.csv")["calibration_trials"]) == {8, 16}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["dataset=physionet"], "Did you mean 'physionet_mi'"),
        (["model=fbcnt"], "Did you mean 'fbcnet'"),
        (["model.csp_lda.nfilters=2"], "Did you mean 'model.csp_lda.n_filters'"),
        (["model.csp_lda.n_filters=0"], "model.csp_lda.n_filters: input should be greater"),
        (["model.fbcnet.n_filters=2"], "Choose it with model=fbcnet"),
        (["sed=1"], "Did you mean 'seed'"),
        (["task.clases=[a,b]"], "Did you mean 'task.classes'"),
        (["task.classes=[hand,left_hand]"], "no events named 'hand'"),
        (["task.window=[2,1]"], "task.window: must start before it ends"),
        (["dataset.subjects=[9]"], "no subject '9'"),
        (["dataset=moabb"], "dataset.name is not set"),
        (["metric=auc"], "unknown metric"),
        (["preprocess.band=[8,64]"], "Nyquist"),
        (["model=fbcnet", "preprocess.resample=64"], "Nyquist"),
        (["protocol.n_folds=11"], "too few trials"),
        (["protocol=cross_session"], "at least two sessions"),
        (["protocol=cross_subject", "dataset.subjects=1"], "at least two usable subjects"),
        (["model=pls"], "pls decodes coordinates"),
        (["trainer.accelerator=abacus"], "trainer.accelerator"),
        (["hydra/launcher=jobli"], "joblib"),
    ],
)
def test_bad_input_is_named_before_any_training(rolandic, tmp_path, options, message):
    outcome = rolandic("benchmark", *QUICK, *options, "out=r")
    assert outcome.status == 2
    assert message in outcome.err
    assert not (tmp_path / "r").exists()


def test_one_subjects_failure_costs_no_other(rolandic, tmp_path, monkeypatch):
    whole = SimulatedBimanual.recordings

    def with_a_dead_channel(self, subject, task):
        for recording in whole(self, subject, task):
            recording.signal[0] *= subject != "1"
            yield recording

    monkeypatch.setenv("ROLANDIC_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(SimulatedBimanual, "recordings", with_a_dead_channel)
    outcome = rolandic("benchmark", *QUICK, "out=r")
    assert outcome.status == 1
    assert outcome.err.index("(flat)") < outcome.err.index("Fitting")
    assert "failed" in outcome.out
    assert list(read_csv(tmp_path / "r/results.csv")["subject"]) == ["2"]
    assert "(flat)" in read_csv(tmp_path / "r/failures.csv")["reason"][0]


def test_a_folder_of_other_files_is_not_overwritten(rolandic, tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    assert "did not write" in rolandic("benchmark", *QUICK, "out=.").err
    assert (tmp_path / "results.csv").read_text() == "mine"


def test_list_describes_every_choice(rolandic):
    lines = [line.split(maxsplit=1) for line in rolandic("list").out.splitlines() if line[0] == " "]
    presets = [name for group in GROUPS for name in preset_files(group)]
    assert [name for name, _ in lines] == [*presets, *SHIPPED]


def test_help_imports_nothing_heavy():
    script = (
        "import sys, contextlib\nfrom rolandic.cli.main import main, COMMANDS\n"
        "for words in [[], *([name] for name in COMMANDS)]:\n"
        "    with contextlib.suppress(SystemExit): main([*words, '--help'])\n"
        "sys.exit(' '.join({'torch', 'mne', 'hydra', 'pandas', 'scipy'} & set(sys.modules)) or 0)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
