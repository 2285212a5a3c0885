"""Each built-in term is its paper's formula, and has its intended effect on simulated people."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from rolandic.data.trials import concatenate
from rolandic.models.decoder import Split
from rolandic.training.losses.step import Step, TorchPasses
from rolandic.training.losses.terms import Center, Contrastive, Coral, Dann, Mcc
from tests.support.networks import class_trials, layout_of, train

SEEDS = st.integers(0, 2**31)


def step_of(features, *, targets=None, subjects=None, unlabelled=None, progress=1.0, run=None):
    """A step of a network that passes its input on, as both logits and features."""
    features, zeros = torch.as_tensor(features).float(), torch.zeros(len(features), dtype=int)
    targets, subjects = (zeros if one is None else torch.tensor(one) for one in (targets, subjects))
    others = None if unlabelled is None else torch.as_tensor(unlabelled).float()
    passes = TorchPasses(
        torch.nn.Identity(), features, others, run or (lambda windows: (windows, windows))
    )
    return Step(targets, features, features, subjects, subjects, progress, passes)


def test_center_is_half_the_squared_distance_and_moves_its_centres():
    term = Center(layout_of(), n_features=2, rate=0.5)
    step = step_of([[1, 0], [3, 0], [0, 2]], targets=[0, 0, 1])
    assert term(step).item() == pytest.approx((1 + 9 + 4) / 2 / 3)
    # Each centre moves by rate * sum(x - c) / (1 + n).
    np.testing.assert_allclose(term.centres, [[0.5 * 4 / 3, 0], [0, 0.5 * 2 / 2]])
    assert term(step).item() == pytest.approx(((1 / 3) ** 2 + (7 / 3) ** 2 + 1.5**2) / 2 / 3)


@pytest.mark.parametrize("progress", [0, 0.1, 1])
def test_dann_is_the_adversarys_loss_with_its_gradient_reversed_on_schedule(progress):
    torch.manual_seed(0)
    term = Dann(n_features=3, n_subjects=2, n_sessions=2, n_unlabelled=2)
    features = torch.randn(6, 3, requires_grad=True)
    step = step_of(features[:4], subjects=[0, 1, 1, 0], unlabelled=features[4:], progress=progress)
    plain = torch.nn.functional.cross_entropy(
        term.adversary(features), torch.tensor([0, 1, 1, 0, 2, 2])
    )
    wrt = features, term.adversary[0].weight
    found, expected = (torch.autograd.grad(loss, wrt) for loss in (term(step), plain))
    assert term(step).item() == pytest.approx(plain.item())
    torch.testing.assert_close(found[0], -(2 / (1 + math.exp(-10 * progress)) - 1) * expected[0])
    torch.testing.assert_close(found[1], expected[1])


def test_coral_on_a_worked_example():
    # The covariances are [[2, 0], [0, 0]] and [[0, 0], [0, 8]].
    step = step_of([[1, 0], [-1, 0]], unlabelled=[[5, 2], [5, -2]])
    assert Coral(1, 1, 2)(step).item() == pytest.approx((2**2 + 8**2) / (4 * 2**2))


@given(SEEDS, st.integers(2, 9), st.integers(2, 9))
def test_coral_is_the_papers_distance_against_the_unlabelled_and_between_two_people(seed, n, d):
    random = np.random.default_rng(seed)
    source, target = random.normal(size=(n, d)), random.normal(1, 2, size=(5, d))
    expected = np.sum((np.cov(source.T) - np.cov(target.T)) ** 2) / (4 * d**2)
    both = step_of(np.concatenate([source, target]), subjects=[3] * n + [1] * 5)
    for step in (step_of(source, unlabelled=target), both):
        assert Coral(4, 4, 5)(step).item() == pytest.approx(expected, rel=1e-3)


@given(SEEDS, st.integers(2, 5))
def test_mcc_is_the_papers_chain_of_equations(seed, n_classes):
    logits = np.random.default_rng(seed).normal(0, 3, (7, n_classes))
    rescaled = softmax(logits / 2.5, axis=1)
    certainty = 1 + np.exp((rescaled * np.log(rescaled)).sum(axis=1))
    confusion = rescaled.T @ np.diag(7 * certainty / certainty.sum()) @ rescaled
    confusion /= confusion.sum(axis=1, keepdims=True)
    expected = (confusion.sum() - confusion.trace()) / n_classes
    for step in (step_of(logits), step_of(0 * logits, unlabelled=logits)):
        assert Mcc(layout_of())(step).item() == pytest.approx(expected, abs=1e-5)


def test_contrastive_is_the_papers_loss_on_a_worked_example():
    term = Contrastive(n_features=2, temperature=0.5)
    term.projection = torch.nn.Identity()
    views = torch.tensor([[1.0, 0], [0, 1], [2, 0], [0, 3]])  # of windows a, b, a, b
    step = step_of(torch.zeros(2, 1, 8), run=lambda windows: (views, views))
    # Each view has a cosine of 1 with its twin, and of 0 with the other two.
    assert term(step).item() == pytest.approx(-math.log(math.e**2 / (math.e**2 + 2)))


def test_a_view_keeps_each_channels_spectrum_up_to_one_gain():
    torch.manual_seed(0)
    windows = torch.randn(5, 3, 16)
    views = Contrastive(n_features=2).two_views(windows)
    gains = torch.fft.rfft(views).abs() / torch.fft.rfft(windows).abs().repeat(2, 1, 1)
    torch.testing.assert_close(gains, gains[:, :1, :1].expand_as(gains), rtol=1e-3, atol=0)
    assert gains.min() >= 0.8
    assert not torch.allclose(views[:5].abs() / gains[:5, :1, :1], windows.abs(), atol=0.1)


@cache
def people():
    """Simulated. Each has a rhythm of their own on two channels, whose strength varies."""
    parts = []
    for number in range(3):
        trials, random = class_trials(60, seed=number), np.random.default_rng(number)
        phase = 2 * np.pi * (10 + 8 * number) * np.arange(96) / 128 + 7 * random.random((60, 1))
        trials.windows[:, 2:] += (random.uniform(40, 80, (60, 1)) * np.sin(phase))[:, None]
        parts.append(replace(trials, meta=trials.meta.assign(subject=str(number))))
    return concatenate(parts)


def outputs_of(fit, trials):
    network = fit.decoder.behind_front_end
    with torch.no_grad():
        filtered = network.own_filter(torch.tensor(trials.windows[:]))
        return [one.numpy() for one in network.scores_and_features(filtered)]


@cache
def trained(term=None, weight=None, *, unlabelled=False):
    """The scores and the features of all trials. The last person may be unlabelled."""
    trials, split = people(), Split(np.arange(180), 0)
    if unlabelled:
        split = Split(np.arange(120), 0, None, trials.unlabelled(np.arange(120, 180)))
    design = {"bands": [[8, 12], [16, 20], [24, 28]], "n_filters": 1, "log_variance": True}
    recipe = {"stopping": "none", "max_epochs": 60, "lr": 0.02, "batch_size": 30}
    recipe["terms"] = [{"name": term, "weight": weight}] if term else []
    fit = train("fbcnet", trials, [split], linear_max_norm=9, **design, **recipe)[0]
    scores, features = outputs_of(fit, trials)
    assert np.mean(scores.argmax(axis=1) == trials.targets) > 0.9
    return scores, features


def share_within_classes(features, labels):
    within = np.mean([features[labels == label].var(axis=0) for label in (0, 1)], axis=0)
    return within.sum() / features.var(axis=0).sum()


def test_dann_makes_the_subject_harder_to_tell_from_the_features():
    probe = make_pipeline(StandardScaler(), LogisticRegression())
    plain, hidden = (
        cross_val_score(probe, trained(*term)[1], people().meta["subject"], cv=3).mean()
        for term in ((), ("dann", 1))
    )
    assert plain > 0.9
    assert hidden < 0.65


def test_center_draws_each_class_together():
    plain, drawn = (
        share_within_classes(trained(*term)[1], people().targets) for term in ((), ("center", 1))
    )
    assert drawn < 0.6 * plain


def test_coral_brings_the_unlabelled_persons_covariance_closer():
    def gap(features):
        return np.linalg.norm(np.cov(features[:120].T) - np.cov(features[120:].T))

    plain, matched = (trained(*term, unlabelled=True)[1] for term in ((), ("coral", 100)))
    assert gap(matched) < gap(plain) / 5


def test_mcc_makes_the_network_surer_of_the_unlabelled_person():
    def doubt(scores):
        return softmax(scores[120:], axis=1).min(axis=1).mean()

    plain, sure = (trained(*term, unlabelled=True)[0] for term in ((), ("mcc", 3)))
    assert doubt(sure) < doubt(plain) / 5


def test_contrastive_pretraining_sets_the_classes_apart_without_their_labels():
    trials = class_trials(200, n_chans=8)
    blind, splits = trials.relabelled(0 * trials.targets), [Split(np.arange(140), 0)]
    options = {"stopping": "none", "max_epochs": 1, "freeze": "layers", "kernel_length": 16}

    def spread(max_steps):
        stage = {"loss": "none", "terms": "contrastive", "lr": 0.01, "max_steps": max_steps}
        fit = train("eegnet", blind, splits, pretraining=stage, **options)[0]
        return share_within_classes(outputs_of(fit, trials)[1][140:], trials.targets[140:])

    assert spread(200) < spread(1) / 3
