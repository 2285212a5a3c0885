"""Each EEG study's preset on a small simulated subject: what was planted must come back."""

import pytest

from rolandic.config.presets import preset
from rolandic.data.source import open_source
from rolandic.results.run_folder import open_run
from tests.support.pages import Page

SMALL = ["dataset.n_subjects=1", "dataset.n_runs=2", "dataset.sfreq=100", "physiology=false"]
FEW_CHANNELS = "dataset.montage=[Fp1,Fp2,FC1,FC2,C3,Cz,C4,CP1,CP2,Pz]"


@pytest.fixture
def study(rolandic, tmp_path):
    def run(name, *options):
        outcome = rolandic("benchmark", f"experiment={name}", *options, f"out={tmp_path / 'run'}")
        assert outcome.status == 0, outcome.err
        return open_run(tmp_path / "run"), Page(tmp_path / "run" / "report.html")

    return run


def scores(run):
    return run.results.groupby("pipeline")["score"].mean()


def peaks(run, pipeline):
    rows = run.table("patterns").query("pipeline == @pipeline and weight == 1")
    return rows.groupby("component")["channel"].first()


def planted(dataset):
    return open_source(preset("dataset", dataset)).planted("1")


def holds(band, frequency):
    low, high = map(float, band.split(" ")[0].split("-"))
    return low - 1 <= frequency <= high + 1


def test_bimanual_pairs_finds_the_band_hemisphere_and_time(study):
    quick = [
        "task=left_right",
        "protocol=within_session",
        "dataset.n_trials=40",
        "dataset.effect=2",
    ]
    run, page = study("bimanual_pairs", *SMALL, FEW_CHANNELS, *quick, "preprocess.mains=null")
    variants = ["", ":eog", ":optimistic"]
    assert set(scores(run).index) == {x + y for x in ("csp_lda", "cspb_lda") for y in variants}
    person, folds = (
        planted("sim_bimanual_pairs"),
        run.table("folds").query("pipeline == 'cspb_lda'"),
    )
    assert holds(folds["selected_band"].mode()[0], person.frequency)
    assert abs(folds["selected_segment"].median() - person.peak_time) < 0.5
    assert peaks(run, "csp_lda").to_dict() == {"left_hand": "C4", "right_hand": "C3"}
    for title in (
        "Scalp patterns",
        "What the models chose",
        "Accuracy against time",
        "goes online",
    ):
        assert title in page.text


def test_bimanual_three_class_finds_the_band(study):
    quick = [
        "protocol.n_folds=3",
        "protocol.n_repeats=1",
        "dataset.n_trials=30",
        "dataset.effect=2",
    ]
    run, _ = study("bimanual_three_class", *SMALL, FEW_CHANNELS, *quick)
    assert len(scores(run)) == 6
    assert scores(run).min() > 0.55
    band = run.table("folds")["selected_band"].mode()[0]
    assert holds(band, planted("sim_bimanual_three_class").frequency)


@pytest.mark.parametrize(("effect", "eye_effect"), [(3, 0), (0, 3)])
def test_movement_plane_tells_the_brain_from_the_eyes(study, effect, eye_effect):
    options = [f"dataset.effect={effect}", f"dataset.eye_effect={eye_effect}"]
    quick = ["protocol.n_repeats=1", "dataset.n_trials=20"]
    run, page = study("movement_plane", *SMALL, FEW_CHANNELS, *quick, *options)
    chance = run.results["chance_accuracy"].max()
    assert scores(run)["plane_regression"] > chance or not effect
    assert (scores(run)["plane_regression:eog"] > chance) == bool(eye_effect)
    assert ("no EOG control is shown to be above chance" in page.text) == (not eye_effect)
    assert run.table("window_length")["seconds"].max() == 17
    assert "Accuracy against window length" in page.text


def test_within_limb_draws_every_models_patterns(study):
    quick = ["protocol.n_folds=3", "dataset.n_trials=24", "trainer.max_epochs=3"]
    run, page = study("within_limb", *SMALL, FEW_CHANNELS, *quick)
    assert set(run.results["test_trials"]) == {24}
    bands = run.table("patterns").groupby("pipeline")["band"].nunique()
    assert bands.to_dict() == {"csp_svm": 1, "fbcsp_svm": 9, "fbcnet": 9}
    assert "fbcnet on sim_within_limb" in page.text
    assert "The columns show each band" in page.text


def test_a_window_outside_the_trial_is_refused_before_fitting(rolandic):
    options = ["dataset=sim_bimanual", "preprocess=causal", "task.window=[0,2]", "physiology=false"]
    outcome = rolandic("benchmark", "experiment=bimanual_pairs", *options, "dataset.n_subjects=1")
    assert outcome.status != 0
    assert "window is 0.5 to 3 s, outside the trial" in " ".join(outcome.err.split())
