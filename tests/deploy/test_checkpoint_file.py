"""A Lightning checkpoint of ours in the place of a saved model."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch

import rolandic as api
from rolandic.cli.config_arguments import compose_command
from rolandic.common.errors import UserError
from rolandic.config.options import Benchmark
from rolandic.deploy.model_folder import read_folder, read_weights
from rolandic.evaluation.unit import Unit
from rolandic.evaluation.unit_runner import UnitRunner
from rolandic.workflows.manifests import describe_fold, save_fold
from rolandic.workflows.tracking import logs_of
from tests.support.checkpoints import BASE, DATA, KEEPING, ONE_PERSON, checkpointed, last_checkpoint
from tests.support.deployment import cut, make_raw

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
OWN_NETWORK = """
from torch import nn

def net(n_chans, n_times, n_outputs):
    size = n_chans * n_times
    return nn.Sequential(nn.Flatten(), nn.LayerNorm(size), nn.Linear(size, n_outputs))
"""


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    return checkpointed(tmp_path_factory.getbasetemp(), BASE, "checkpointed_base")


def assert_same_model(checkpoint, folder):
    (found, weights), (expected, saved) = read_weights(checkpoint), read_weights(folder)
    assert weights == saved
    assert (found.model, found.filter, found.signal) == (
        expected.model,
        expected.filter,
        expected.signal,
    )
    assert found.training.history == expected.training.history
    assert found.training.estimate is None


def fitted_module(epochs, path, module=None):
    data = api.TrialsDataModule.from_epochs(epochs)
    module = module or api.DecoderModule("eegnet", data.layout, seed=0)
    trainer = pl.Trainer(max_epochs=1, enable_model_summary=False, **QUIET)
    trainer.fit(module, data)
    trainer.save_checkpoint(path)
    return module


def test_the_last_checkpoint_is_the_saved_model_with_its_front_end(base, tmp_path_factory):
    for one in (base, checkpointed(tmp_path_factory.getbasetemp())):
        assert_same_model(one.checkpoint, one.folder)


def test_it_exports(base, rolandic):
    assert rolandic("export", base.checkpoint, "--out", "x.onnx").status == 0
    manifest, module = read_folder(base.folder)
    shape = (2, len(manifest.channels), manifest.n_times)
    windows = np.random.default_rng(0).normal(0, 10, shape).astype(np.float32)
    found = api.load("x.onnx", accept=["signal"]).predict_proba(windows)
    np.testing.assert_allclose(found, module.answer(windows), atol=1e-4)


def test_it_serves_init_and_knows_whom_it_has_seen(base, rolandic):
    options = (*DATA, f"init={base.checkpoint}", "trainer.max_epochs=1")
    assert rolandic("train", *options, "dataset.subjects=[1]", "out=seen").status == 0
    assert rolandic("train", *options, "dataset.subjects=[3]", "out=new").status == 0
    seen, new = (read_weights(Path(name))[0].training for name in ("seen", "new"))
    assert (seen.estimate is None, new.estimate is None) == (True, False)
    assert set(base.manifest.training.history.marks) < set(new.history.marks)


def test_a_benchmarks_checkpoint_is_its_folds_model(tmp_path):
    run = Benchmark.parse(compose_command("benchmark", [*ONE_PERSON, KEEPING]))
    loader, model = run.loader(run.tasks[0]), run.models["eegnet"]
    unit = Unit("", loader, "1", model, run.protocol, 0, loader.key("1"), trainer=run.trainer)
    unit = replace(unit, logs=logs_of(run, "eegnet", "1").placed_in(tmp_path))
    save, describe = partial(save_fold, tmp_path, unit), partial(describe_fold, unit)
    folds = UnitRunner().run(unit, save_fold=save, describe=describe)["folds"]
    checkpoints = sorted(tmp_path.rglob("last.ckpt"))
    for checkpoint, folder in zip(checkpoints, folds["model_folder"], strict=True):
        assert_same_model(checkpoint, tmp_path / folder)


def test_a_part_of_a_model_is_refused(base, rolandic):
    options = (*ONE_PERSON, KEEPING, "recipe.n_models=2", "recipe.stopping=none")
    assert rolandic("train", *options, "trainer.max_epochs=1", "out=m").status == 0
    for checkpoint in (last_checkpoint("m"), last_checkpoint(base.folder, "folds")):
        outcome = rolandic("export", checkpoint, "--out", "x.onnx")
        assert (outcome.status, "only a part of its model" in outcome.err) == (2, True)


def test_a_network_of_ones_own_needs_its_code_again(rolandic):
    Path("own.py").write_text(OWN_NETWORK)
    Path("own.yaml").write_text("_target_: own.py:net\nstopping: none\nmax_epochs: 1")
    options = (*DATA, "dataset.subjects=[1]")
    assert rolandic("train", *options, "model=own.yaml", KEEPING, "out=m").status == 0
    file = last_checkpoint("m")
    assert "ckpt_path=FILE" in rolandic("export", file, "--out", "x.onnx").err
    assert "Name it again" in rolandic("train", *options, f"init={file}", "out=n").err
    assert rolandic("train", *options, f"init={file}", "model=own.yaml", "out=n").status == 0


def test_a_decoder_modules_checkpoint_is_what_save_writes(tmp_path):
    module = fitted_module(cut(make_raw(1)), tmp_path / "own.ckpt")
    assert_same_model(tmp_path / "own.ckpt", api.save(module, tmp_path / "saved"))


def test_a_module_remembers_whom_its_checkpoint_had_learned_from(tmp_path):
    fitted_module(cut(make_raw(1)), tmp_path / "first.ckpt")
    module = api.DecoderModule.load_from_checkpoint(tmp_path / "first.ckpt", weights_only=True)
    fitted_module(cut(make_raw(2)), tmp_path / "second.ckpt", module)
    paths = (tmp_path / "first.ckpt", tmp_path / "second.ckpt", api.save(module, tmp_path / "m"))
    first, second, saved = (set(read_weights(one)[0].training.history.marks) for one in paths)
    assert first < second == saved


def test_a_step_that_only_save_can_try_is_left_to_it(tmp_path):
    epochs = cut(make_raw(1)).apply_baseline((0.5, 1), verbose="error")
    fitted_module(epochs, tmp_path / "own.ckpt")
    assert torch.load(tmp_path / "own.ckpt", weights_only=True)["rolandic"]["format_version"] == 1
    with pytest.raises(UserError, match=r"(?s)baseline correction.*rolandic\.save"):
        read_folder(tmp_path / "own.ckpt")


def test_it_loads_for_predict(base):
    assert api.load(base.checkpoint).manifest.model == base.manifest.model
