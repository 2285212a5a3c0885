import contextlib
import itertools
import logging
from types import SimpleNamespace

import numpy as np
import pytest

from rolandic.models.decoder import Split
from rolandic.training import networks
from rolandic.training.two_stages import TwoStages
from tests.support.networks import assert_same_fit, class_trials, train

TRIALS = class_trials(32)
SPLITS = [Split(np.arange(24), seed=1), Split(np.arange(8, 32), seed=2)]


@pytest.fixture
def _one_epoch_a_step(monkeypatch):
    ticks = itertools.count(step=0.6 * networks.STEP_SECONDS)
    clock = SimpleNamespace(monotonic=ticks.__next__, perf_counter=ticks.__next__)
    monkeypatch.setattr(networks, "time", clock)
    monkeypatch.setattr(networks, "CHECKPOINT_SECONDS", 0)


@pytest.mark.usefixtures("_one_epoch_a_step")
@pytest.mark.parametrize(
    ("family", "fast"), [("fbcnet", True), ("eegnet", True), ("eegnet", False)]
)
def test_an_interrupted_training_ends_as_an_undisturbed_one(family, fast, tmp_path, monkeypatch):
    trainer, steps, epochs, run_epoch = {"fast": fast}, [], [], TwoStages.run_epoch
    undisturbed = train(family, TRIALS, SPLITS, trainer)
    monkeypatch.setattr(TwoStages, "run_epoch", lambda fold: epochs.append(run_epoch(fold)))

    def interrupt_every_third_step(status):
        steps.append(status)
        if len(steps) % 3 == 0:
            raise KeyboardInterrupt

    job, fits = (
        {"checkpoint": tmp_path / "progress", "on_progress": interrupt_every_third_step},
        None,
    )
    while fits is None and len(steps) < 30:
        with contextlib.suppress(KeyboardInterrupt):
            fits = train(family, TRIALS, SPLITS, trainer, job)
    for fit, expected in zip(fits, undisturbed, strict=True):
        assert_same_fit(fit, expected)
    assert len(epochs) == sum(fit.epochs for fit in fits)  # none ran twice


@pytest.mark.parametrize(
    ("trials", "options"),
    [(class_trials(32, seed=1), {}), (TRIALS, {"lr": 0.01}), (TRIALS, {"stop_db": 40})],
)
def test_progress_on_other_data_or_options_is_not_used(trials, options, tmp_path, caplog):
    job = {"checkpoint": tmp_path / "progress"}
    train("fbcnet", TRIALS, job=job)
    assert_same_fit(
        *train("fbcnet", trials, job=job, **options), *train("fbcnet", trials, **options)
    )
    assert "other data or options" in caplog.text


@pytest.mark.parametrize(
    "damage", [lambda data: data[:100], lambda data: data[:-4] + b"\1\2\3\4", lambda data: b""]
)
def test_a_damaged_file_starts_the_training_again(damage, tmp_path, caplog):
    path = tmp_path / "progress"
    (expected,) = train("fbcnet", TRIALS, job={"checkpoint": path})
    path.write_bytes(damage(path.read_bytes()))
    with caplog.at_level(logging.WARNING):
        assert_same_fit(*train("fbcnet", TRIALS, job={"checkpoint": path}), expected)
    assert "damaged" in caplog.text
