import time
from dataclasses import replace
from threading import Event
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from joblib.externals.loky import get_reusable_executor

from rolandic.common import threads
from rolandic.common.errors import UserError
from rolandic.models.decoder import Split, predict_rows
from rolandic.models.recipe import Recipe
from rolandic.training.compiled import loop
from rolandic.training.compiled.loop import Learner
from rolandic.training.job import NetworkRun, TrainingJob
from rolandic.training.lightning import loop as lightning_loop
from rolandic.training.lightning import sharing
from rolandic.training.options import TrainerOptions
from tests.support.networks import assert_same_fit, class_trials, train, trajectory_trials

families = pytest.mark.parametrize("family", ["fbcnet", "eegnet"])
paths = pytest.mark.parametrize("fast", [True, False])


@families
def test_it_learns_three_classes(family):
    trials, test = class_trials(72, n_outputs=3), np.arange(54, 72)
    (fit,) = train(family, trials, patience=40, max_epochs=80, refit_epochs=20)
    assert (
        np.mean(predict_rows(fit.decoder, trials, test).argmax(axis=1) == trials.targets[test])
        > 0.9
    )
    assert not fit.decoder.training
    assert fit.epochs == len(fit.curve)
    assert fit.validation_score is None


@families
def test_it_learns_a_trajectory_in_the_targets_units(family):
    trials, test = trajectory_trials(), np.arange(310, 400)
    (fit,) = train(family, trials, lr=0.01, patience=3, max_epochs=8)
    error = predict_rows(fit.decoder, trials, test) - trials.targets[test]
    assert np.sqrt(np.mean(error**2)) < 0.65 * trials.targets[test].std()


@families
@paths
def test_a_fold_depends_on_its_seed_but_not_on_its_neighbours(family, fast, monkeypatch):
    trials, trainer = class_trials(), {"fast": fast}
    splits = [Split(np.arange(9, 48), 5), Split(np.arange(36), 1), Split(np.arange(36), 2)]
    # Lightning's loop would give a fold that is alone more threads, which round otherwise.
    monkeypatch.setattr(lightning_loop, "available_cores", lambda: 1)
    monkeypatch.setattr(threads, "available_cores", lambda: 3)
    together = train(family, trials, splits, trainer)
    monkeypatch.setattr(threads, "available_cores", lambda: 1)
    (alone,) = train(family, trials, splits[1:2], trainer)
    assert_same_fit(alone, together[1])
    assert not alone.curve.equals(together[2].curve)


@families
@pytest.mark.parametrize("make_trials", [class_trials, lambda: trajectory_trials(48)])
def test_test_trials_change_nothing_that_is_fitted(family, make_trials):
    trials = make_trials()
    trials = replace(trials, windows=trials.windows[:])
    windows, targets = trials.windows.copy(), trials.targets.copy()
    windows[36:], targets[36:] = 1e3 * windows[36:, ::-1], 1
    changed = replace(trials, windows=windows, targets=targets)
    assert_same_fit(*train(family, trials), *train(family, changed))


def test_the_validation_score_is_the_best_of_stage_1():
    split = Split(np.arange(36), seed=0, validation=np.arange(10))
    (fit,) = train("fbcnet", class_trials(), [split], lr=0.01)
    assert fit.validation_score == fit.curve.query("stage == 1")["validation_accuracy"].max()


def test_the_trainer_caps_each_stage():
    noise = class_trials().relabelled(np.arange(48) // 2 % 2)
    (fit,) = train("fbcnet", noise, trainer={"max_epochs": 2}, max_epochs=99, refit_epochs=99)
    assert list(fit.curve["stage"]) in ([1, 1, 2], [1, 1, 2, 2])


@pytest.mark.parametrize("precision", ["bf16-mixed", "64-true"])
def test_other_precisions_give_a_float32_decoder(precision):
    (fit,) = train("fbcnet", class_trials(), trainer={"precision": precision}, lr=0.01)
    assert fit.decoder(torch.zeros(1, 4, 96)).dtype == torch.float32
    assert fit.curve["train_loss"].iloc[3] < fit.curve["train_loss"].iloc[0]


@families
@paths
def test_a_loss_that_is_not_finite_is_explained(family, fast):
    trials = class_trials()
    trials.windows[:5, 0, 0] = np.inf
    with pytest.raises(UserError, match="diverged"):
        train(family, trials, trainer={"fast": fast})


def test_compiling_is_no_part_of_a_fits_time(monkeypatch):
    clock, step = [0.0], Learner.step

    def slow_at_first(*arguments):
        clock[0] += 1 if clock[0] else 1000
        return step(*arguments)

    monkeypatch.setattr(Learner, "step", slow_at_first)
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    monkeypatch.setattr(loop, "_warm", set())
    assert 0 < train("fbcnet", class_trials())[0].seconds < 1000


def test_folds_in_worker_processes_end_as_they_would_here(monkeypatch):
    trials, splits = class_trials(), [Split(np.arange(36), seed) for seed in range(4)]
    monkeypatch.setattr(lightning_loop, "available_cores", lambda: 2)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    here = train("eegnet", trials, splits, {"fast": False})
    monkeypatch.setattr(sharing, "WORTH_A_WORKER_SECONDS", 0)
    # This process holds back its first fold until the worker has trained one.
    delegated, plain = Event(), lightning_loop.train_in_lightning
    submit = get_reusable_executor(1, timeout=120).submit

    def hand_over(work, loop, *more):
        future = submit(work, loop, *more)
        if more:
            future.add_done_callback(lambda _: delegated.set())
        return future

    workers = SimpleNamespace(submit=hand_over)
    monkeypatch.setattr(lightning_loop, "get_reusable_executor", lambda *_, **__: workers)
    monkeypatch.setattr(
        lightning_loop, "train_in_lightning", lambda *a: delegated.wait(300) and plain(*a)
    )
    for one, other in zip(here, train("eegnet", trials, splits, {"fast": False}), strict=True):
        assert_same_fit(one, other)


@pytest.mark.parametrize(
    ("width", "epochs", "shared"), [(1, 1, 4), (20_000, 1, 0), (20_000, 10_000, 4)]
)
def test_folds_share_the_cores_if_their_steps_are_small_or_their_job_is_long(width, epochs, shared):
    trials = class_trials()
    network = torch.nn.Conv1d(trials.layout.n_chans, width, 1)
    job = TrainingJob(trials, Recipe(stopping="none", max_epochs=epochs), TrainerOptions())
    runs = [NetworkRun("fold", network, Split(np.arange(36), seed)) for seed in range(5)]
    assert sharing.shares_of(job, runs, 2).n_runs == shared
