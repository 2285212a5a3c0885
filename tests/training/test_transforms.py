"""Augmentations keep what a label means, and a user's own reach the loss."""

# ruff: noqa: NPY002

import random

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from rolandic.common.errors import UserError
from rolandic.models.recipe import Recipe
from rolandic.models.transfer.montage import why_no_mirror
from rolandic.training.augmentation import Augmentation
from rolandic.training.foreign.transforms import Labels
from rolandic.training.losses.main_loss import class_weights
from tests.support.networks import class_trials, layout_of, train

SIDES = layout_of().changed(outputs=("left", "right"))
COORDINATES = layout_of(goal="coordinates")
WINDOWS, TARGETS = torch.randn(8, 4, 96, generator=torch.Generator()), np.arange(8) % 2


def noise(windows, std=1.0):
    return windows + std * (torch.randn_like(windows) + np.random.rand() + random.random())


class Scaled:
    def __init__(self, probability, sfreq, random_state):
        self.factor, self.random = probability * sfreq, random_state

    def __call__(self, X, y):
        return X * self.factor + self.random.rand(), y


def opposite(X, y):
    return X, 1 - y


def mirrored(windows):
    return windows[:, [1, 0, 2, 3]]


def mirrored_with_labels(X, y):
    return mirrored(X), 1 - y


def backwards(windows):
    return windows.flip(-1)


def negative(windows):
    return -windows


def shorter(windows):
    return windows[..., :50]


def unseeded(windows):
    return windows + np.random.default_rng().normal()


def unknown_class(X, y):
    return X, y + 1


def failing(windows):
    return windows @ windows


def own(transform, **keywords):
    return {"_target_": f"{transform.__module__}:{transform.__name__}", **keywords}


def augmentation(augment, layout=SIDES, seed=0, **keys):
    return Augmentation(Recipe(augment=augment, **keys), layout, layout.n_times, [seed])


def transformed(augment, **more):
    return augmentation(augment, **more).transformed(WINDOWS, Labels(TARGETS))


@pytest.mark.parametrize("name", ["mirror", "ChannelsSymmetry"])
@pytest.mark.parametrize(
    ("classes", "are_images"),
    [
        (("Left hand", "right hand"), True),
        (("left_arm_left", "right_arm_right"), True),
        (("right_arm_left", "right_arm_right"), False),
        (("left_arm_left", "right_arm_left"), False),
        (("grasp", "rest"), False),
    ],
)
def test_one_rule_says_which_classes_are_mirror_images(name, classes, are_images):
    layout = SIDES.changed(outputs=classes)
    mirror = augmentation({"name": name, "probability": 1}, layout)
    draw, labels = mirror.plan(np.arange(8), TARGETS, 0 * TARGETS)
    assert (why_no_mirror(layout) is None) == (draw.mirrored is not None) == are_images
    assert list(labels.own) == list(1 - TARGETS if are_images else TARGETS)
    assert bool(mirror.notes) != are_images


@given(st.floats(0, 1), st.tuples(*[st.integers(1, 50)] * 3))
def test_balanced_weights_even_out_the_classes_that_the_network_sees(probability, counts):
    layout = SIDES.changed(outputs=("left", "feet", "right"))
    keys = {"augment": {"name": "mirror", "probability": probability}, "class_weights": "balanced"}
    targets = np.repeat(np.arange(3), counts)
    many = np.tile(targets, 5000)
    _, labels = augmentation(layout=layout, **keys).plan(many, many, many)
    weighed = np.bincount(labels.own) * class_weights(Recipe(**keys), layout, targets)
    assert weighed / len(many) == pytest.approx([1 / 3] * 3, rel=0.1)


@pytest.mark.parametrize("choice", [own(noise, std=2), own(Scaled), own(nn.Dropout1d)], ids=str)
def test_the_seed_alone_decides_a_transforms_randomness(choice):
    before = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    first, again, other = (transformed(choice, seed=seed)[0] for seed in (0, 0, 1))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(before[0], torch.get_rng_state())
    assert (list(before[1]), before[2]) == (list(np.random.get_state()[1]), random.getstate())


def test_a_constructor_gets_what_it_names():
    added = transformed(own(Scaled))[0] - 0.5 * 128 * WINDOWS
    assert added.std() < 1e-3 < added.mean() < 1


def test_the_loss_sees_the_labels_that_a_transform_gives():
    trials = class_trials()
    keys = {"stopping": "none", "max_epochs": 8, "lr": 0.02, "patience": None, "refit_epochs": None}
    (fit,) = train("fbcnet", trials, trainer={"fast": False}, augment=own(opposite), **keys)
    answers = fit.decoder(torch.from_numpy(trials.windows)).argmax(dim=1).numpy()
    assert np.mean(answers == trials.targets) < 0.2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"augment": own(mirrored)}, "use `mirror`"),
        ({"augment": own(mirrored), "layout": layout_of()}, "use `mirror`"),
        ({"augment": own(mirrored), "layout": COORDINATES}, "keeps the labels"),
        ({"augment": "ChannelsSymmetry", "layout": COORDINATES}, "cannot be used with coordinates"),
        ({"augment": own(backwards), "layout": COORDINATES}, "reverses time"),
        ({"augment": own(negative), "layout": COORDINATES}, "flips the sign"),
        ({"augment": own(shorter)}, "turns the shape"),
        ({"augment": own(unseeded)}, "no seed reaches"),
        ({"augment": own(unknown_class)}, "labels of another shape or kind"),
        ({"augment": own(failing)}, "failing fails: RuntimeError"),
        ({"augment": own(noise, sdt=1)}, "sdt"),
        ({"augment": own(noise, std=np.inf)}, "NaN or infinity"),
        ({"augment": ["mixup", own(opposite)]}, "already mixed"),
        ({"augment": own(opposite), "class_weights": "balanced"}, "cannot be known"),
        ({"augment": ["mirror", "ChannelsSymmetry"]}, "twice"),
    ],
)
def test_a_transform_that_cannot_work_is_refused_as_it_is_built(keys, message):
    with pytest.raises(UserError, match=message):
        augmentation(**keys)


@pytest.mark.parametrize("transform", [backwards, negative, mirrored_with_labels])
def test_a_transform_that_keeps_the_labels_true_is_taken(transform):
    assert not torch.equal(transformed(own(transform))[0], WINDOWS)


def test_braindecodes_transforms_follow_the_same_rules():
    theirs = pytest.importorskip("braindecode.augmentation")
    labels = transformed(own(theirs.Mixup, alpha=1))[1]
    assert sorted(labels.other) == sorted(TARGETS)
    assert 0 < labels.shares.min() < 1
    assert augmentation(["ChannelsShuffle", "TimeReverse", "SignFlip"], layout_of(n_chans=3))
    with pytest.raises(UserError, match="use `mirror`"):
        augmentation(own(theirs.ChannelsSymmetry))
    for name in ("TimeReverse", "SignFlip"):
        with pytest.raises(UserError, match="keeps the coordinates"):
            augmentation(name, COORDINATES)
