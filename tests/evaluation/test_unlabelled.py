"""Under `protocol.unlabelled` a fit sees the test windows, and still none of their labels."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from rolandic.common.csv_files import read_csv
from rolandic.data.trials import concatenate
from rolandic.evaluation.protocols import Block, Fold
from rolandic.evaluation.scoring import cross_validate
from rolandic.training.fit import FitContext
from rolandic.training.options import TrainerOptions
from tests.support.spine import config_of
from tests.support.transfer import person

EVERY_TERM = ["center", "dann", "coral", "mcc", "contrastive"]
MODELS = {
    "aligned": ("eegnet_transfer", {}),
    "terms": ("fbcnet", {"terms": EVERY_TERM, "bands": [[8, 13]]}),
    "self-supervised": (
        "eegnet",
        {"band": None, "pretraining": {"loss": "none", "terms": "contrastive"}},
    ),
    "closed form": ("csp_lda", {"align": True}),
    "self-aligning": ("tangent_transfer", {}),
    "ensemble": ("ensemble", {"members": ["tangent_transfer", "csp_lda"]}),
}
TRAIN, TEST = np.arange(60), np.arange(60, 100)


def cohort(gains=(1, 1)):
    """Simulated people. The last is tested, in two sessions with these gains."""
    parts = [person(seed, 20) for seed in range(3)]
    for seed, gain in enumerate(gains):
        parts.append(trials := person(3 + seed, 20))
        trials.windows[:] *= gain
    trials = concatenate(parts)
    names = {"subject": np.repeat(list("abcdd"), 20), "session": np.repeat(list("11112"), 20)}
    return replace(trials, meta=trials.meta.assign(**names))


def folds_of(name, trials, *, shown=True):
    model, options = MODELS[name]
    options = options | ({"band": [4, 30]} if model == "eegnet_transfer" else {})
    context = FitContext(config_of(model, **options), options=TrainerOptions(max_epochs=2))
    block = Block(trials, [Fold(TRAIN, TEST)], shows_test_windows=shown)
    return cross_validate(block, context).folds


@pytest.mark.parametrize("name", MODELS)
def test_the_test_windows_reach_the_fit_and_their_labels_do_not(name):
    trials = cohort()
    labels = trials.targets.copy()
    labels[TEST] = 0
    clean, relabelled = folds_of(name, trials), folds_of(name, trials.relabelled(labels))
    for one, other in zip(clean, relabelled, strict=True):
        np.testing.assert_array_equal(one.predictions, other.predictions)
    before, after = (
        one[0].fit.decoder.state_dict() for one in (clean, folds_of(name, cohort((9, 9))))
    )
    assert not all(torch.equal(before[key], after[key]) for key in before)


@pytest.mark.parametrize("name", ["closed form", "self-aligning"])
def test_each_tested_session_is_aligned_by_its_own_windows(name):
    def change(shown):
        even, uneven = (folds_of(name, cohort(gains), shown=shown) for gains in ((1, 1), (5, 0.2)))
        return [abs(a.predictions - b.predictions).max() for a, b in zip(even, uneven, strict=True)]

    assert max(change(shown=True)) < 1e-4
    assert min(change(shown=False)) > 1e-3


@pytest.mark.usefixtures("no_report")
def test_only_rows_that_are_named_for_it_see_them(rolandic):
    words = ["benchmark", "dataset.n_subjects=2", "dataset.n_trials=10", "protocol=cross_subject"]
    words += ["model=[tangent_transfer,csp_lda]"]

    def scores(choice):
        status, _, err = rolandic(*words, f"protocol.unlabelled={choice}", f"out={choice}")
        assert status == 0, err
        return read_csv(f"{choice}/results.csv").groupby("pipeline")["accuracy"].mean().to_dict()

    plain, both, only = map(scores, ("false", "true", "only"))
    assert both == plain | only
    assert set(both) - set(plain) == {"tangent_transfer:unlabelled"}
    assert set(only) == {"tangent_transfer:unlabelled", "csp_lda"}


@pytest.mark.usefixtures("no_report")
def test_a_saved_fold_that_has_seen_a_persons_windows_is_not_scored_on_them(rolandic):
    data = ["dataset.n_subjects=3", "dataset.n_trials=10", "trainer.max_epochs=1"]
    words = ["model=fbcnet", "model.fbcnet.align=true", "protocol=cross_subject", "save_folds=true"]
    assert rolandic("benchmark", *data, *words, "protocol.unlabelled=true", "out=run").status == 0
    folders = (
        read_csv("run/folds.csv").query("subject == '1'").set_index("pipeline")["model_folder"]
    )
    for pipeline, status in (("fbcnet", 0), ("fbcnet:unlabelled", 2)):
        base = f"init=run/{folders[pipeline]}"
        outcome = rolandic("benchmark", *data, base, "dataset.subjects=1", f"out={status}")
        assert outcome.status == status, outcome.err
    assert "has learned from subject(s) 1" in outcome.err
