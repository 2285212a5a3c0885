import contextlib
import itertools
import logging
import math
from types import SimpleNamespace

import numpy as np
import pytest

from rolandic.models.decoder import Decoder, Split
from rolandic.training.compiled import loop
from rolandic.training.fit import FitContext
from rolandic.training.progress import Progress
from rolandic.training.stopping import Stages
from tests.support.networks import assert_same_fit, class_trials, train
from tests.support.spine import config_of

TRIALS = class_trials(32)
SPLITS = [Split(np.arange(24), seed=1), Split(np.arange(8, 32), seed=2)]


RICH = {"scheduler": "OneCycleLR", "augment": ["recombine", "mixup"], "average": 2, "crop": 0.5}


@pytest.mark.parametrize(
    ("family", "trainer", "keys"),
    [
        ("fbcnet", {}, {}),
        ("eegnet", {}, RICH),
        ("eegnet", {"fast": False}, {}),
        ("eegnet", {}, RICH | {"optimizer": "SGD", "stopping": "none", "n_models": 2}),
    ],
)
def test_an_interrupted_training_ends_as_an_undisturbed_one(
    family, trainer, keys, tmp_path, monkeypatch
):
    undisturbed, reports, epochs = train(family, TRIALS, SPLITS, trainer, **keys), [], []
    ticks, end_epoch = itertools.count(step=0.6 * loop.TURN_SECONDS), Stages.end_epoch
    monkeypatch.setattr(loop, "time", SimpleNamespace(monotonic=ticks.__next__))
    monkeypatch.setattr("rolandic.training.job.CHECKPOINT_SECONDS", -math.inf)
    monkeypatch.setattr(Stages, "end_epoch", lambda *given: epochs.append(end_epoch(*given)))

    def interrupt_now_and_then(status):
        reports.append(status)
        if len(reports) % 3 == 0:
            raise KeyboardInterrupt

    fits = None
    while fits is None and len(reports) < 60:
        job = {"progress": Progress(tmp_path), "on_progress": interrupt_now_and_then}
        with contextlib.suppress(KeyboardInterrupt):
            fits = train(family, TRIALS, SPLITS, trainer, job, **keys)
    for fit, expected in zip(fits, undisturbed, strict=True):
        assert_same_fit(fit, expected)
    assert len(epochs) == keys.get("n_models", 1) * sum(fit.epochs for fit in fits)  # none twice


@pytest.mark.parametrize(
    ("trials", "options"),
    [
        (class_trials(32, seed=1), {}),
        (TRIALS, {"lr": 0.01}),
        (TRIALS, {"stop_db": 40}),
        (TRIALS, {"log_variance": True}),
    ],
)
def test_progress_on_other_data_or_options_is_not_used(trials, options, tmp_path):
    train("fbcnet", TRIALS, job={"progress": Progress(tmp_path)})
    job = {"progress": Progress(tmp_path)}
    assert_same_fit(
        *train("fbcnet", trials, job=job, **options), *train("fbcnet", trials, **options)
    )


def test_the_user_hears_of_progress_from_another_command(tmp_path, caplog):
    train("fbcnet", TRIALS, job={"progress": Progress(tmp_path, "one")})
    Progress(tmp_path, "one")
    assert not caplog.text
    Progress(tmp_path, "another")
    assert "other data or options" in caplog.text


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[:100],
        lambda data: data[:999] + b"\1\2\3\4" + data[1003:],
        lambda data: b"",
    ],
)
def test_a_damaged_file_starts_the_training_again(damage, tmp_path, caplog):
    (expected,) = train("fbcnet", TRIALS, job={"progress": Progress(tmp_path)})
    (path,) = tmp_path.glob("*.pt")
    path.write_bytes(damage(path.read_bytes()))
    with caplog.at_level(logging.WARNING):
        assert_same_fit(*train("fbcnet", TRIALS, job={"progress": Progress(tmp_path)}), expected)
    assert "damaged" in caplog.text


def test_a_model_that_its_tensors_do_not_describe_is_not_kept(tmp_path, monkeypatch):
    class Forgetful(Decoder):
        offset = 0.0

        def learn(self, trials, split, trainer):
            self.offset = float(trials.windows.mean())

        def forward(self, windows):
            return windows.mean(dim=2)[:, :2] - self.offset

    monkeypatch.setattr("rolandic.training.progress.WORTH_KEEPING_SECONDS", 0)
    context = FitContext(config_of("csp_lda"), progress=Progress(tmp_path))
    context.fit(TRIALS, SPLITS, Forgetful(TRIALS.layout))
    assert not list(tmp_path.iterdir())


def test_a_resumed_fit_reports_the_time_of_all_its_work(tmp_path, monkeypatch):
    ticks = itertools.count(step=100.0)
    monkeypatch.setattr("rolandic.training.progress.time", SimpleNamespace(time=ticks.__next__))
    for _ in range(2):
        progress = Progress(tmp_path)
        (fit,) = FitContext(config_of("csp_lda"), progress=progress).fit(TRIALS, SPLITS[:1]).fits
    assert fit.seconds >= progress.seconds_recovered == 200
