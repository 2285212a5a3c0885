"""Losses and terms: both loops compute the same, and what cannot work is refused beforehand."""

import json
import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import WeightAveraging

import rolandic as package
from rolandic.api.decoder_module import DecoderModule
from rolandic.common.csv_files import read_csv
from rolandic.common.errors import UserError
from rolandic.models.decoder import Split
from rolandic.models.stored_config import stored_config
from rolandic.training import job
from rolandic.training.fit import FitContext
from rolandic.training.lightning.data_module import TrialsDataModule
from rolandic.training.progress import Progress
from tests.support import ideas
from tests.support.ideas import mine
from tests.support.networks import (
    assert_same_fit,
    class_trials,
    layout_of,
    network,
    train,
    trajectory_trials,
)
from tests.support.spine import config_of
from tests.support.transfer import person, pool_of, quick

TRIALS = class_trials(52, n_chans=3)
TRIALS = replace(TRIALS, meta=TRIALS.meta.assign(subject=list("aabb") * 13))
LABELLED = Split(np.arange(40), seed=1)
UNLABELLED = replace(LABELLED, unlabelled=TRIALS.unlabelled(np.arange(40, 52)))
FIXED = {"stopping": "none", "max_epochs": 3, "lr": 0.003, "patience": None, "refit_epochs": None}
TWO_STAGES = {"stopping": "two_stage", "patience": 1, "refit_epochs": 2}


def fitted(family, keys, split=LABELLED, trainer=None, trials=TRIALS, **more):
    options = {"dropout": 0} if family == "eegnet" else {}
    return train(family, trials, [split], trainer, **options | FIXED | keys, **more)[0]


def checked(keys, trials=TRIALS, split=LABELLED, model="eegnet", pool=None):
    context = FitContext(config_of(model, **keys), pool=pool)
    return context.check_fit(context.build(trials.layout), trials, split)


@pytest.fixture
def loops(caplog, monkeypatch):
    monkeypatch.setattr("rolandic.training.fit._announced", set())
    caplog.set_level(logging.INFO, "rolandic")
    return lambda: [line for line in caplog.messages if " trains in " in line]


@pytest.mark.parametrize(
    ("family", "keys", "split", "clipping"),
    [
        ("fbcnet", {"loss": mine("Focal", gamma=1)}, LABELLED, {}),
        (
            "fbcnet",
            {"loss": mine("Tempered"), "terms": ["center", "dann"], **TWO_STAGES},
            LABELLED,
            {},
        ),
        ("fbcnet", {"terms": ["dann", "coral", "mcc"], "crop": 0.5}, UNLABELLED, {}),
        (
            "fbcnet",
            {"terms": [mine("Power")], "weight_decay": 1},
            LABELLED,
            {"gradient_clip_val": 0.1},
        ),
        (
            "eegnet",
            {"terms": [mine("Power"), "mcc"], "augment": ["recombine", "mixup"]},
            UNLABELLED,
            {},
        ),
        (
            "eegnet",
            {"loss": "none", "terms": [mine("consistency"), mine("supervised")]},
            LABELLED,
            {},
        ),
    ],
    ids=range(6),
)
def test_the_compiled_loop_equals_torch(family, keys, split, clipping, loops):
    fast = fitted(family, keys, split, clipping)
    assert "compiled loop" in loops()[-1]
    plain = fitted(family, keys, split, {"fast": False, **clipping})
    assert fast.curve["stage"].min() == 1  # nothing has asked for a pretraining
    assert fast.curve.filter(like="term_").shape[1] == len(keys.get("terms", ()))
    np.testing.assert_allclose(fast.curve, plain.curve, rtol=3e-3, atol=1e-6)
    # Adam amplifies autograd's rounding noise in a bias whose true gradient is zero.
    loose = ("temporal_norm.bias", "spatial_norm.running_mean")
    for name, value in plain.decoder.state_dict().items():
        if not name.endswith(loose):
            found = fast.decoder.state_dict()[name]
            torch.testing.assert_close(found, value, atol=1e-3, rtol=3e-3, msg=name)


def test_a_terms_weight_counts_and_its_weights_are_no_part_of_the_model():
    without, some = (fitted("fbcnet", {"terms": one}) for one in ([], [mine("Power", weight=2)]))
    assert some.decoder.state_dict().keys() == without.decoder.state_dict().keys()
    assert not torch.allclose(some.decoder.spatial.weight, without.decoder.spatial.weight)
    assert (some.curve["train_loss"] > 2 * some.curve["term_Power"]).all()


@pytest.mark.parametrize("fast", [True, False])
def test_the_weight_0_leaves_the_weights_the_statistics_and_the_dropout_as_without_the_term(fast):
    terms = [{"name": name, "weight": 0} for name in ("dann", "contrastive")]
    keys = {"dropout": 0.5, "loss": mine("Focal"), "batch_size": 3}
    without, watched = (
        fitted("eegnet", keys | {"terms": own}, UNLABELLED, {"fast": fast})
        for own in ([], [*terms, mine("class_spread", weight=0)])
    )
    torch.testing.assert_close(watched.decoder.state_dict(), without.decoder.state_dict())


@pytest.mark.filterwarnings("ignore:var")
def test_a_term_that_fails_on_a_later_batch_is_named():
    with pytest.raises(UserError, match=r"class_spread cannot work.*NaN"):
        fitted("fbcnet", {"terms": [mine("class_spread")], "batch_size": 4})


def test_features_are_what_the_scores_are_made_from_or_are_refused():
    def built(way):
        return config_of(mine("Headed", way=way)).build(TRIALS.layout)

    windows = torch.from_numpy(TRIALS.windows[:3])
    for way, factors in (("one head", [1]), ("two heads", [1, 2])):
        power = (network := built(way)).module.filters(windows).var(dim=-1).log()
        expected = torch.cat([factor * power for factor in factors], dim=1)
        torch.testing.assert_close(network.scores_and_features(windows)[1], expected)
    with pytest.raises(UserError, match=r"last step with head\.weight is not a torch module"):
        built("functional").count_features(None)
    assert built("functional").count_features("filters") == 5 * TRIALS.layout.n_times


def test_a_row_that_cannot_use_its_unlabelled_windows_says_so():
    assert "cannot change the model" in checked({"terms": ["center"]}, split=UNLABELLED)[0]
    assert checked({"terms": ["center"], "align": True}, split=UNLABELLED) == []


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"terms": [mine("sparse_head")]}, "reads the network's weights"),
        ({"terms": [mine("by_the_windows")]}, "gradient by the windows"),
        ({"terms": ["center"], "features": "norm"}, "read the layer norm"),
    ],
)
def test_what_the_kernels_cannot_do_trains_in_lightning(keys, reason, loops):
    fit = fitted("fbcnet", keys)
    assert reason in loops()[-1]
    plain = fitted("fbcnet", keys, trainer={"fast": False})
    np.testing.assert_allclose(fit.curve, plain.curve, rtol=3e-3)


def test_terms_that_draw_random_numbers_give_the_same_fit_beside_other_folds():
    keys = FIXED | {"terms": ["contrastive", "coral"]}
    others = [replace(LABELLED, seed=seed) for seed in (1, 2, 3)]
    assert_same_fit(
        train("eegnet", TRIALS, others, **keys)[0], train("eegnet", TRIALS, others[:1], **keys)[0]
    )


@pytest.mark.parametrize("fast", [True, False])
def test_an_interrupted_training_goes_on_with_its_terms(fast, tmp_path, monkeypatch):
    keys = {"terms": ["center", "dann", "contrastive"], **TWO_STAGES, "patience": 2}
    whole = fitted("fbcnet", keys, UNLABELLED, {"fast": fast})
    monkeypatch.setattr(job, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr("rolandic.training.compiled.loop.TURN_SECONDS", 1e-4)

    def interrupt(status):
        if not status.startswith(("epoch 0", "epoch 1")):
            raise KeyboardInterrupt

    broken = {"progress": Progress(tmp_path), "on_progress": interrupt}
    with pytest.raises(KeyboardInterrupt):
        fitted("fbcnet", keys, UNLABELLED, {"fast": fast}, job=broken)
    progress = Progress(tmp_path)
    again = fitted("fbcnet", keys, UNLABELLED, {"fast": fast}, job={"progress": progress})
    assert progress.seconds_recovered > 0
    assert_same_fit(again, whole)


def test_terms_work_for_coordinates():
    trials, keys = trajectory_trials(48), {"terms": ["contrastive"], "loss": "huber"}
    assert np.isfinite(fitted("eegnet", keys, trials=trials).curve["term_contrastive"]).all()
    with pytest.raises(UserError, match=r"center cannot work.*only for classes"):
        checked({"terms": ["center"]}, trials)
    with pytest.raises(UserError, match="no lower for right answers"):
        checked({"loss": mine("broadcast")}, trials)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"terms": ["dan"]}, "Did you mean 'dann'"),
        ({"terms": [{"name": "dann", "hiden": 3}]}, "Did you mean 'hidden'"),
        ({"terms": [{"name": "mcc", "temperature": 0}]}, "temperature"),
        ({"terms": [mine("per_trial")]}, r"one number, but gives the shape \(8,\)"),
        ({"terms": [mine("detached")]}, "no gradient"),
        ({"terms": [mine("OnlyItself")]}, "no gradient"),
        ({"terms": [mine("Unregistered")]}, "not among its parameters"),
        ({"loss": mine("clamped")}, "expected probabilities"),
        ({"terms": [mine("not_a_number")]}, "NaN"),
        ({"terms": [mine("needs_unlabelled")]}, "protocol.unlabelled=only"),
        ({"terms": [mine("misspelt")]}, "misspelt fails with AttributeError"),
        ({"terms": ["center"], "features": "secnd_pool"}, "Did you mean 'layers.second_pool'"),
        ({"loss": "none"}, "nothing would be learned"),
        ({"loss": "none", "terms": ["contrastive"]}, "last layer would stay untrained"),
        ({"pretraining": {"loss": "none"}}, "nothing would be learned"),
        ({"loss": mine("reward")}, "no lower for right answers"),
        ({"loss": mine("on_probabilities")}, "NaN"),
        ({"loss": mine("error_rate")}, "no gradient"),
        ({"loss": {"_target_": "torch.nn.NLLLoss"}}, "log-probabilities"),
        ({"loss": {"name": "CrossEntropyLoss", "reduction": "none"}}, "one number"),
        ({"loss": mine("Focal"), "augment": "mixup"}, "With mixup, the loss gets"),
        ({"loss": mine("Focal"), "class_weights": "balanced"}, "class_weights is passed to a loss"),
    ],
)
def test_what_cannot_work_is_refused_before_training(keys, message):
    with pytest.raises(UserError, match=message):
        checked(keys)


@pytest.mark.parametrize("name", ["dann", "coral"])
def test_comparing_people_needs_several_or_unlabelled_windows(name):
    alone = replace(TRIALS, meta=TRIALS.meta.assign(subject="a", session=TRIALS.meta["subject"]))
    with pytest.raises(UserError, match="come from one subject"):
        checked({"terms": [name]}, alone)
    assert checked({"terms": [name]}, alone, UNLABELLED) == []
    assert checked({"terms": [{"name": name, "between": "sessions"}]}, alone) == []


def test_a_term_that_needs_several_people_serves_the_pretraining_alone():
    config = quick("eegnet_transfer", terms=["dann", "mcc"], pretraining={"max_steps": 12})
    context, trials = FitContext(config, pool=replace(pool_of(3), target="new")), person(0)
    notes = context.check_fit(context.build(trials.layout), trials, LABELLED)
    assert any("dann is used only in pretraining" in note for note in notes)
    fit = context.fit(trials, [LABELLED]).fits[0]
    stages = fit.curve.groupby("stage")[["term_dann", "term_mcc"]].count()
    assert stages.to_numpy().tolist() == [[3, 3], [0, fit.epochs]]
    assert list(fit.curve["epoch"][:4]) == [-2, -1, 0, 1]


@pytest.mark.parametrize("pool", [None, pool_of(2)], ids=["own trials", "pool"])
def test_the_self_supervised_stage_reads_no_label_and_leaves_no_finished_base(pool):
    stage = {"loss": "none", "terms": ["contrastive"], "max_steps": 6}
    config = config_of(
        "eegnet", band=None, pretraining=stage, stopping="none", max_epochs=2, freeze="layers"
    )

    def learned(relabel):
        def load(subject):
            return (trials := pool.load(subject)).relabelled(relabel(trials.targets))

        context = FitContext(config, pool=pool and replace(pool, load=load, memo={}))
        trials = person(0)
        return context.fit(trials.relabelled(relabel(trials.targets)), [LABELLED]).fits[0]

    fits = learned(lambda labels: labels), learned(lambda labels: np.roll(labels, 1))
    one, other = (fit.decoder.behind_front_end for fit in fits)
    assert torch.equal(one.layers.spatial.weight, other.layers.spatial.weight)
    assert not torch.equal(one.head.weight, other.head.weight)
    assert set(fits[0].curve["stage"]) == {0, 1}
    assert not fits[0].decoder.notes


@pytest.mark.parametrize(
    ("architecture", "n_features"),
    [
        ("ShallowFBCSPNet", 40 * 11),
        ("EEGNet", 16 * 8),
        ("ATCNet", 2 * 32),  # it has a head for each of two windows
        ("FBCNet", 9 * 32 * 4),
    ],
)
def test_the_features_of_braindecodes_networks_are_what_their_last_layer_reads(
    architecture, n_features
):
    pytest.importorskip("braindecode")
    built = network("braindecode", layout_of(n_times=256), architecture=architecture)
    assert built.count_features(None) == n_features


def test_a_lightning_module_with_its_own_steps_refuses_terms():
    class OwnSteps(pl.LightningModule):
        def __init__(self, n_chans, n_outputs):
            super().__init__()
            self.head = torch.nn.Linear(n_chans, n_outputs)

        def forward(self, windows):
            return self.head(windows.var(dim=-1).log())

        def training_step(self, batch):
            return torch.nn.functional.cross_entropy(self(batch[0]), batch[1])

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    with pytest.raises(UserError, match="terms cannot be added"):
        checked({"terms": ["mcc"]}, model=OwnSteps)


@pytest.mark.parametrize(
    "more", [{}, {"precision": "bf16-mixed"}, {"precision": "64-true"}], ids=str
)
def test_under_a_users_trainer_terms_learn_and_a_checkpoint_names_no_code(more, tmp_path):
    recipe = {"terms": [mine("Power"), "center", "dann"], "loss": mine("Focal"), "n_models": 2}
    module = DecoderModule("fbcnet", TRIALS.layout, recipe, seed=0)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = pl.Trainer(max_epochs=2, callbacks=[WeightAveraging()], **quiet, **more)
    trainer.fit(module, TrialsDataModule(TRIALS))
    assert {"term_Power", "term_center", "term_dann"} <= set(trainer.callback_metrics)
    assert trainer.optimizers[0].state[module.criteria[1].terms[0].guess.weight]["exp_avg"].any()
    trainer.save_checkpoint(path := tmp_path / "last.ckpt")
    assert b"ideas.py" not in path.read_bytes()
    loaded = DecoderModule.load_from_checkpoint(path, weights_only=True)
    assert [term.name for term in loaded.recipe.terms] == ["center", "dann"]
    with pytest.raises(UserError, match="trained with Focal, Power"):
        pl.Trainer(max_steps=1, **quiet).fit(loaded, TrialsDataModule(TRIALS))
    again = DecoderModule.load_from_checkpoint(path, weights_only=True, recipe=recipe)
    for remedy in (again, DecoderModule(loaded.decoder, TRIALS.layout)):
        (trainer := pl.Trainer(max_steps=1, **quiet)).fit(remedy, TrialsDataModule(TRIALS))
        assert trainer.global_step == 1


@pytest.mark.usefixtures("no_report")
def test_from_python_a_class_a_module_or_a_function_serves_and_each_fold_gets_a_copy(rolandic):
    loss = ideas.Tempered()
    options = {"dataset.n_subjects": 1, "dataset.n_trials": 10, "trainer.max_epochs": 2}
    options |= {"recipe.loss": loss, "recipe.terms": [{"_target_": ideas.Power}, ideas.supervised]}
    package.benchmark(options, model="fbcnet", out="run")
    assert read_csv("run/curves.csv")[["term_Power", "term_supervised"]].notna().all(axis=None)
    assert loss.warmth == 0


def test_a_saved_model_names_the_users_code_and_never_runs_it(rolandic):
    Path("own.py").write_text(Path(ideas.__file__).read_text())
    data = ["dataset.n_subjects=2", "dataset.n_trials=10", "trainer.max_epochs=2"]
    own = f'recipe.loss={{_target_:"{Path("own.py").absolute()}:Focal"}}'
    words = ["model=fbcnet", own, "recipe.terms=[mcc]", "dataset.subjects=1", "out=base"]
    assert rolandic("train", *data, *words).status == 0
    Path("own.py").write_text("raise SystemExit('imported')")
    manifest = json.loads(text := Path("base/manifest.json").read_text())
    assert (manifest["graph"], manifest["model"]["config"]["recipe"]["loss"]) == (
        None,
        {"class": "Focal"},
    )
    assert "own.py" not in text
    status, _, err = rolandic("train", *data, "init=base", "dataset.subjects=2", "out=person")
    assert (status, "trained with Focal" in err) == (0, True)
    edited = {"terms": [{"name": "mcc", "temperature": mine("Focal")}], "loss": mine("Focal")}
    config = stored_config("any", {"family": "fbcnet", **edited, "pretraining": edited})
    assert "_target_" not in str([config.recipe.as_json(), config.pretraining.as_json()])
