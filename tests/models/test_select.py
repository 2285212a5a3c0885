"""`select`: nested selection of any model's options."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import ParameterGrid

import rolandic as package
from rolandic.common.csv_files import read_csv
from rolandic.common.errors import UserError
from rolandic.config.models import checked, model_in_python
from rolandic.data.trials import Trials
from rolandic.evaluation.protocols import Block, Fold
from rolandic.evaluation.scoring import cross_validate
from rolandic.evaluation.unit_runner import session_tables
from rolandic.models.selection.grid import points_of
from rolandic.models.selection.inner import inner_folds
from rolandic.training.fit import FitContext
from rolandic.training.options import TrainerOptions
from tests.support.people import (
    FILES,
    assert_refused,
    louder,
    noise,
    own_network,
    store,
    succeeded,
)
from tests.support.spine import config_of, protocol_of, rhythm_trials

BANDS = [[20, 30], [8, 14], [32, 45]]  # the planted rhythm has 11 Hz
SHORT = {"stopping": "none", "max_epochs": 12}


def scored(model, trials=None, n_folds=2, optimistic=False, **options):
    (block,) = protocol_of(n_folds=n_folds).blocks(trials or rhythm_trials(), "1", 0)
    context = FitContext(config_of(model, **options))
    return cross_validate(replace(block, chooses_on_test=optimistic), context)


def chosen(found):
    return [fold.fit.decoder.selected for fold in found.folds]


def auc(found):
    return found.metrics(found.folds)["roc_auc"]


@given(
    st.dictionaries(
        st.sampled_from("abc"),
        st.lists(st.integers(), min_size=1, max_size=3, unique=True),
        min_size=1,
    )
)
def test_a_grid_spans_scikit_learns_settings_in_its_order(grid):
    assert points_of(grid, "select") == list(ParameterGrid(grid))


@pytest.mark.parametrize(
    ("model", "options", "select", "best", "columns"),
    [
        ("csp_lda", {}, {"band": BANDS}, {"band": [8, 14]}, {"band": "[8,14]"}),
        ("fbcnet", SHORT, {"lr": [1e-9, 0.03]}, {"lr": 0.03}, {"lr": 0.03}),
        (
            "fbcnet",
            SHORT | {"optimizer": "AdamW"},
            {"optimizer": {"eps": [1e6, 1e-8]}, "recipe.lr": [0.03]},
            {"optimizer": {"name": "AdamW", "eps": 1e-8}, "lr": 0.03},
            {"optimizer.eps": 1e-8, "recipe.lr": 0.03},
        ),
    ],
)
def test_the_fit_is_that_of_the_best_setting_alone(model, options, select, best, columns):
    found, plain = scored(model, select=select, **options), scored(model, **options | best)
    assert chosen(found) == [columns] * 2
    for fold, other in zip(found.folds, plain.folds, strict=True):
        np.testing.assert_allclose(fold.predictions, other.predictions, atol=1e-5)


@pytest.mark.parametrize(
    ("model", "options", "column"),
    [
        ("csp_lda", {"select": {"band": BANDS, "align": [False, True]}}, "band"),
        ("fbcnet", {"select": {"n_filters": [1, 2], "lr": [1e-3, 1e-2]}}, "n_filters"),
        (
            "ensemble",
            {"members": ["csp_lda"], "csp_lda": {"select": {"band": BANDS}}},
            "csp_lda.band",
        ),
        ("ensemble", {"members": ["csp_lda"], "select": {"csp_lda.band": BANDS}}, "csp_lda.band"),
    ],
)
def test_the_test_trials_change_neither_the_choice_nor_the_weights(model, options, column):
    trials, rows = rhythm_trials(), np.arange(40)
    windows, targets = trials.windows.copy(), trials.targets.copy()
    windows[30:], targets[30:] = 7 * windows[30:, ::-1] + 100, 1 - targets[30:]
    context = FitContext(config_of(model, **options), options=TrainerOptions(max_epochs=2))
    before, after = (
        cross_validate(Block(one, [Fold(rows[:30], rows[30:])], "1"), context).folds[0].fit.decoder
        for one in (trials, replace(trials, windows=windows, targets=targets, _memo={}))
    )
    assert column in before.selected
    assert before.selected == after.selected
    torch.testing.assert_close(before.state_dict(), after.state_dict(), rtol=0, atol=0)


def test_twenty_settings_score_chance_on_shuffled_labels_unless_the_test_folds_choose():
    select = {"band": [[low, low + 4] for low in range(4, 44, 4)], "n_filters": [2, 4]}
    nested, optimistic = [], []
    for seed in range(6):
        trials = rhythm_trials(seed=seed)
        trials = trials.relabelled(np.random.default_rng(seed).permutation(trials.targets))
        nested.append(auc(scored("csp_lda", trials, select=select)))
        optimistic.append(auc(scored("csp_lda", trials, optimistic=True, select=select)))
    assert np.mean(nested) == pytest.approx(0.5, abs=0.08)
    assert np.mean(optimistic) > 0.62


def test_a_setting_that_diverges_loses_and_one_that_is_alone_fails():
    options = {"stopping": "none", "max_epochs": 2, "linear_max_norm": 1e9}
    found = scored("fbcnet", select={"lr": [1e9, 0.01]}, **options)
    assert chosen(found) == [{"lr": 0.01}] * 2
    assert any("left out lr=1000000000.0" in note for note in found.folds[0].fit.decoder.notes)
    with pytest.raises(UserError, match="diverged"):
        scored("fbcnet", select={"lr": [1e9]}, **options)


def test_inner_folds_hold_out_whole_people_or_blocks_of_a_trajectory():
    trials, rows = rhythm_trials(36), np.arange(36)
    people = replace(trials, meta=trials.meta.assign(subject=np.repeat(list("abcdef"), 6)))
    for train, test in inner_folds(people, rows, 0):
        assert not set(train // 6) & set(test // 6)
    layout = trials.layout.changed(goal="coordinates")
    course = Trials.from_arrays(trials.windows, np.zeros((36, 2)), layout)
    assert [list(test) for _, test in inner_folds(course, rows, 0)] == rows.reshape(3, -1).tolist()


def test_a_trajectorys_model_is_chosen_by_r():
    trials = rhythm_trials(120)
    power = trials.windows[:, :2].std(axis=-1)
    layout = trials.layout.changed(goal="coordinates", sfreq=500, tmin=-0.51)
    course = Trials.from_arrays(trials.windows, power, layout)
    context = FitContext(config_of("pls", select={"band": [[150, 200], [30, 60]]}, n_components=2))
    block = Block(course, [Fold(np.arange(90), np.arange(90, 120))], "1")
    assert cross_validate(block, context).folds[0].fit.decoder.selected["band"] == "[30,60]"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"select": {"n_filters": 4}}, "at least one value"),
        ({"select": {"n_filters": []}}, "at least one value"),
        ({"select": "n_filters"}, "not a grid"),
        ({"select": {"n_filterz": [2, 4]}}, "unknown option"),
        ({"select": {"n_filters": [2, -1]}}, "greater than 0"),
        ({"select": {"family": ["csp", "tangent"]}}, "side by side"),
        ({"select": {"n_filters": [2, 4]}, "n_filters": 3}, "also chosen"),
        ({"select": {"band.5": [1]}}, "no such part"),
        ({"select": {key: list(range(10)) for key in "abcdefghi"}}, "the limit is 1000"),
    ],
)
def test_a_grid_that_cannot_work_is_refused_before_any_fit(options, cause):
    with pytest.raises(UserError, match=cause):
        checked(model_in_python("csp_lda", options)).build(rhythm_trials().layout)


def test_a_benchmark_states_the_cost_and_records_each_choice(rolandic):
    store(louder(noise(1)))
    own_network("select: {lr: [1.0e-9, 0.1]}")
    options = "model=[net.yaml,csp_lda]", "model.csp_lda.select={n_filters:[1,2]}"
    outcome = succeeded(rolandic("benchmark", *FILES, *options, "protocol.n_folds=2", "out=r"))
    assert "needs 6 smaller fits" in " ".join(outcome.err.split())
    assert "no effect" not in outcome.err
    for unread in ("csp_lda.select={c:[1,10]}", "net.select={pretraining.lr:[0.1,1]}"):
        outcome = rolandic("benchmark", *FILES, options[0], f"model.{unread}", "out=other")
        assert_refused(outcome, "nothing reads", "out of `select`")
    folds = read_csv(Path("r/folds.csv")).set_index("pipeline")
    assert list(folds.loc["net", "selected_lr"]) == [0.1, 0.1]
    assert folds.loc["csp_lda", "selected_n_filters"].isin([1, 2]).all()
    assert "0.1 (100%)" in Path("r/report.html").read_text()


def test_train_saves_the_chosen_model_which_calibrates_with_select_again(rolandic):
    store(louder(noise(1)))
    store(louder(noise(2)), "S2")
    options = *FILES, "model=fbcnet", "recipe.stopping=none", "recipe.max_epochs=6"
    options += ("protocol.n_folds=2",)
    select = "model.fbcnet.select={lr:[1e-9,0.05],n_filters:[2]}"
    outcome = succeeded(rolandic("train", *options, select, "dataset.subjects=[S1]", "out=base"))
    assert outcome.err.index("select tries") < outcome.err.index("Cross-validating")
    manifest = package.load("base").manifest
    assert manifest.training.selected == {"lr": "0.05", "n_filters": "2"}
    assert (manifest.model.config["n_filters"], manifest.model.config["recipe"]["lr"]) == (2, 0.05)
    assert "select" not in manifest.model.config

    assert_refused(rolandic("train", *options, select, "ckpt_path=last"), "another setting")
    options += ("init=base", "dataset.subjects=[S2]", "out=tuned")
    assert_refused(rolandic("train", *options, select.replace("[2]", "[2,3]")), "cannot change")
    succeeded(rolandic("train", *options, "model.fbcnet.select={lr:[0.001,0.002]}"))
    assert package.load("tuned").manifest.training.selected["lr"] in ("0.001", "0.002")
    select = "model.eegnet_transfer.select={lr:[0.001,0.002]}"
    assert_refused(rolandic("train", *FILES, "model=eegnet_transfer", select), "calibrated to none")


def test_an_estimator_selects_and_a_lightning_module_refuses_to():
    trials, options = rhythm_trials(), {"select": {"band": BANDS}}
    fitted = package.Classifier("csp_lda", sfreq=128, options=options)
    assert fitted.fit(trials.windows, trials.targets).decoder_.selected == {"band": "[8,14]"}
    with pytest.raises(UserError, match="one Trainer"):
        package.DecoderModule("csp_lda", trials.layout, options=options)


def test_a_saved_ensemble_restores_a_member_that_selects():
    layout, select = rhythm_trials().layout, {"select": {"lr": [0.1, 0.01]}}
    saved = config_of("ensemble", members=["fbcnet"]).build(layout)
    selecting = config_of("ensemble", members=["fbcnet"], fbcnet=select).build(layout)
    selecting.restore(saved.state_dict())
    for candidate in selecting.members[0].candidates:
        torch.testing.assert_close(candidate.state_dict(), saved.members[0].state_dict())


def test_no_table_of_scores_comes_from_some_of_the_folds():
    found = scored("csp_lda", select={"n_filters": [2, 4]}, segment=0.5, feedback=[1, 1.5])
    assert set(session_tables(found, found.folds, "roc_auc")) & {"patterns", "feedback"} == {
        "patterns"
    }
