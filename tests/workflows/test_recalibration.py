"""`train init=` and `benchmark init=` with one person's own model."""

from pathlib import Path

import numpy as np
import pytest

from rolandic.common.csv_files import read_csv
from rolandic.config.init import Init
from rolandic.deploy.saved_model import load
from rolandic.signal.later_day import LaterDay
from tests.support.deployment import CLASSES, make_raw, save

FIXTURES = Path(__file__).parents[1] / "fixtures"
SIMULATED = [
    *("dataset.montage=[FC3,FC4,C3,Cz,C4,Pz]", "dataset.sfreq=100", "dataset.effect=3"),
    *("dataset.n_subjects=1", "dataset.seed=9", "dataset.n_trials=10", "dataset.n_runs=2"),
    "protocol.n_folds=2",
]
ECOG = [
    *("dataset=sim_ecog", "preprocess.channels=[L13,L14,R13,R14]", "protocol.n_folds=2"),
    *("dataset.n_sessions=2", "dataset.sessions=[2]", "dataset.duration=30"),
]


def day(number):
    raws = [make_raw(10 * number + run) for run in (1, 2)]
    for run, raw in enumerate(raws):
        save(raw, Path(f"day{number}", "S1", f"run{run}_raw.fif"))
    return ["dataset=files", f"dataset.root=day{number}", CLASSES, "protocol.n_folds=2"]


def succeeds(rolandic, *words):
    outcome = rolandic(*words)
    assert outcome.status == 0, outcome.err
    return outcome


def test_a_model_under_select_keeps_its_filters_day_after_day_and_exports(rolandic):
    model = ["model=tangent_lr", "model.tangent_lr.select={c:[0.1,1]}"]
    own = ["task.window=[0.5,2.5]", "preprocess.band=[4,35]", "preprocess.reference=average"]
    succeeds(rolandic, "train", *day(1), *model, *own, "preprocess.exclude=[Pz]", "out=first")
    succeeds(rolandic, "train", *day(2), *model, "init=first", "out=second")
    succeeds(rolandic, "train", *day(3), "init=second", "out=third")
    first, third = load("first"), load("third")
    assert third.manifest.channels == first.manifest.channels
    assert third.manifest.filter == first.manifest.filter
    assert third.manifest.training.preprocess["reference"] == "average"
    assert len(third.manifest.model.config["earlier"]) == 2
    assert third.manifest.training.estimate.scores["roc_auc"] > 0.9

    succeeds(rolandic, "export", "third", "--out", "third.onnx")
    recording = save(make_raw(99), Path("tomorrow_raw.fif"))
    for name in ("third", "third.onnx"):
        succeeds(rolandic, "predict", name, recording, "--adapt", "--out", f"{name}.csv")
    folder, graph = (read_csv(Path(f"{name}.csv")) for name in ("third", "third.onnx"))
    np.testing.assert_allclose(folder["p_left_hand"], graph["p_left_hand"], atol=1e-3)
    assert (folder["prediction"] == folder["label"]).mean() > 0.8

    curve = "protocol.calibration_trials=[0,4]"
    succeeds(rolandic, "benchmark", *day(4), "init=third", curve, "out=run")
    scores = read_csv(Path("run/learning_curve.csv"))
    assert scores["calibration_trials"].tolist() == [0, 4, 12]
    assert scores["score"].min() > 0.9


@pytest.mark.parametrize(
    ("fixture", "words"),
    [
        ("v1/models/trcsp_lda", SIMULATED),
        ("v1/models/pls", ECOG),
        ("v2/models/ensemble", SIMULATED),
        ("v2/models/self_paced", [*SIMULATED, "protocol=self_paced"]),
    ],
)
def test_a_released_model_recalibrates(rolandic, fixture, words):
    succeeds(rolandic, "train", f"init={FIXTURES / fixture}", *words, "out=later")
    before, after = load(FIXTURES / fixture).manifest, load("later").manifest
    assert after.model.config["earlier"][0]["family"] == before.model.config["family"]
    assert (after.commands is None) == (before.commands is None)
    assert 0 < float(after.training.selected["share_of_new_fit"]) < 1


def test_a_cued_model_of_format_2_takes_its_classes_for_even():
    cued, self_paced = (
        Init.read(FIXTURES / "v2/models" / name, {}, {}).base.experience.day
        for name in ("ensemble", "self_paced")
    )
    n_classes = len(cued.logit_centre)
    few = np.array([0] * 8 + list(range(1, n_classes)))
    day = LaterDay(cued, [], np.empty(0))
    assert np.bincount(few, day.weights(few)) == pytest.approx(1 / n_classes)
    assert not self_paced.class_shares


def test_another_subjects_network_is_only_fine_tuned(rolandic):
    for seed, name in enumerate(("both/ann/run1", "both/bob/run1", "tuesday/cap/run1")):
        save(make_raw(seed), Path(f"{name}_raw.fif"))
    words = ["train", "dataset=files", CLASSES, "protocol.n_folds=2", "recipe.max_epochs=1"]
    both = [*words, "dataset.root=both", 'dataset.pattern="{subject}/{run}"']
    succeeds(rolandic, *both, "dataset.subjects=[ann]", "model=fbcnet", "out=ann")
    succeeds(rolandic, *both, "dataset.subjects=[bob]", "init=ann", "out=bob")
    succeeds(rolandic, *words, "dataset.root=tuesday", "init=ann", "out=later")
    assert "earlier" not in load("bob").manifest.model.config
    assert "earlier" in load("later").manifest.model.config


def test_two_trials_of_each_class_are_enough_and_known_ones_give_no_estimate(rolandic):
    succeeds(rolandic, "train", *day(1), "model=csp_lda", "out=first")
    raw = make_raw(5)
    labels = raw.annotations.description
    kept = [at for name in set(labels) for at in np.flatnonzero(labels == name)[:2]]
    few = save(raw.set_annotations(raw.annotations[sorted(kept)]), Path("few_raw.fif"))
    words = ["train", "dataset=files", f"dataset.root={few}", CLASSES]
    succeeds(rolandic, *words, "init=first", "out=second")
    assert float(load("second").manifest.training.selected["share_of_new_fit"]) == 0

    succeeds(rolandic, *words, "init=second", "out=third")
    assert load("third").manifest.training.estimate is None


def test_a_self_paced_model_is_not_recalibrated_on_cued_trials(rolandic):
    outcome = rolandic("train", f"init={FIXTURES / 'v2/models/self_paced'}", *SIMULATED)
    assert outcome.status != 0
    assert "Add protocol=self_paced" in outcome.err
