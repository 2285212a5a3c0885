"""A person's saved model on later days, with made-up trials."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from rolandic.common.errors import UserError
from rolandic.data.trials import Trials, concatenate
from rolandic.evaluation.adapted import adapter_of, reference_statistics
from rolandic.models.decoder import Split, predict_rows
from rolandic.models.stored_config import stored_config
from rolandic.models.transfer.blending import NewTrials, blend
from rolandic.models.transfer.recalibration import Experience, recalibrating
from rolandic.training.fit import FitContext
from tests.support.spine import config_of
from tests.support.transfer import CHANNELS, fitted_model, person

EFFECT = 0.13


def later_day(seed, n_trials=220, **options):
    trials = person(seed, n_trials, **{"effect": EFFECT, **options})
    gains = np.random.default_rng(seed).lognormal(0, 0.3, (len(CHANNELS), 1))
    return replace(trials, windows=(gains * trials.windows).astype(np.float32))


def trained(model, n_trials=100):
    first = person(0, n_trials, effect=EFFECT)
    decoder = fitted_model(config_of(model), first, n_trials)
    return decoder, Experience(n_trials, 1, reference_statistics(decoder, first))


def recalibrated(saved, experience, trials, rows=range(20), classes=(0, 1)):
    context, rows = FitContext(replace(saved.config, earlier=())), np.array(rows, int)
    unfitted = recalibrating(saved, experience, context.build(trials.layout), classes)
    decoder = context.fit(trials, [Split(rows, 0)], unfitted).fits[0].decoder
    return decoder, Experience(len(rows), 1, reference_statistics(decoder, trials, rows))


def accuracy(decoder, trials, day=None, first=20):
    rows = np.arange(first, len(trials))
    if day is None:
        answers = predict_rows(decoder, trials, rows)
    else:
        answers = adapter_of(decoder, day)(trials.windows[rows])
    return np.mean(answers.argmax(axis=1) == trials.targets[rows])


@pytest.mark.parametrize("model", ["tangent_lr", "csp_lda"])
def test_twenty_labelled_trials_cost_nothing_against_adaptation_alone(model):
    saved, experience = trained(model)
    found = []
    for today in (later_day(seed, 120) for seed in (1, 2, 3, 4)):
        decoder, after = recalibrated(saved, experience, today)
        runs = (saved, None), (saved, experience.day), (decoder, None), (decoder, after.day)
        found.append([accuracy(one, today, day) for one, day in runs])
    plain, adapted, *with_labels = np.mean(found, axis=0)
    assert adapted > plain + 0.1
    assert min(with_labels) > adapted - 0.01


def test_labels_help_where_the_pattern_has_changed():
    saved, experience = trained("tangent_lr")
    today = later_day(1, effect=0.3, classes=("both_hands", "left_hand"))
    decoder, _ = recalibrated(saved, experience, today)
    assert accuracy(saved, today, experience.day) < 0.5
    assert accuracy(decoder, today) > 0.85


def test_many_days_neither_grow_the_model_nor_wear_it_down():
    decoder, experience = trained("tangent_lr")
    first, scores, sizes = decoder, [], []
    for today in map(later_day, range(1, 9)):
        decoder, experience = recalibrated(decoder, experience, today)
        scores.append(accuracy(decoder, today))
        sizes.append(len(decoder.state_dict()))
    assert len(set(sizes[2:])) == 1
    assert np.mean(scores[-3:]) > np.mean(scores[:3]) - 0.02
    assert torch.equal(decoder.earlier[0].decoder.whitener, first.whitener)

    again = stored_config("saved", decoder.config.as_dict("classes")).build(today.layout)
    again.restore(decoder.state_dict())
    windows = torch.tensor(today.windows[:3])
    assert torch.equal(again(windows), decoder(windows))


def test_other_channels_another_rate_and_another_order_of_classes_are_met():
    saved, experience = trained("tangent_lr")
    today, picks = later_day(1, effect=0.3, sfreq=100), [4, 3, 2, 7, 0]
    channels = (*(CHANNELS[at] for at in picks[:-1]), "Oz")
    layout = today.layout.changed(channels=channels, outputs=today.layout.outputs[::-1])
    today = Trials.from_arrays(today.windows[:, picks], 1 - today.targets, layout)
    # So few trials allow no new fit, and the saved model answers alone.
    rows = [*np.flatnonzero(today.targets == 0)[:2], *np.flatnonzero(today.targets == 1)[:2]]
    decoder, _ = recalibrated(saved, experience, today, rows, classes=(1, 0))
    assert decoder.selected == {"share_of_new_fit": 0}
    assert accuracy(decoder, today) > 0.85


def test_trials_that_are_mostly_of_one_class_do_not_tilt_the_model():
    saved, experience = trained("csp_lda")
    today = later_day(2, effect=0.2)
    rows = [*np.flatnonzero(today.targets == 0)[:18], *np.flatnonzero(today.targets == 1)[:6]]
    decoder, _ = recalibrated(saved, experience, today, rows)
    said = predict_rows(decoder, today, np.arange(len(today))).argmax(axis=1)
    assert said.mean() == pytest.approx(0.5, abs=0.08)


def test_test_trials_do_not_reach_the_fit():
    saved, experience = trained("tangent_lr", 40)
    today = later_day(1, 30)
    poisoned = replace(today, windows=today.windows.copy(), targets=today.targets.copy(), _memo={})
    poisoned.windows[20:] *= 50
    poisoned.targets[20:] = 0
    states = [recalibrated(saved, experience, one)[0].state_dict() for one in (today, poisoned)]
    torch.testing.assert_close(*states, rtol=0, atol=0)


def test_trials_that_include_the_saved_models_own_give_a_plain_new_fit():
    saved, experience = trained("tangent_lr", 40)
    today = later_day(1, 20)
    both = concatenate([person(0, effect=EFFECT), replace(today, meta=today.meta.assign(run="2"))])
    decoder, _ = recalibrated(saved, replace(experience, seen={("1", "1")}), both, range(60))
    assert type(decoder) is type(saved)


@pytest.mark.parametrize(
    ("changes", "classes", "message"),
    [
        ({"outputs": ("left_hand", "feet")}, (0, None), "decodes left_hand, right_hand"),
        ({"n_times": 241}, (0, 1), "windows of 2 s, but these last 3 s"),
        ({"channels": ("Pz", "Cz")}, (0, 1), "motor cortex"),
    ],
)
def test_what_the_saved_model_cannot_read_is_refused(changes, classes, message):
    saved, experience = trained("csp_lda", 20)
    with pytest.raises(UserError, match=message):
        recalibrating(
            saved, experience, saved.config.build(saved.layout.changed(**changes)), classes
        )


@pytest.mark.parametrize("is_wrong", [False, True])
def test_coordinates_are_recentred_and_a_new_fit_counts_as_far_as_it_is_right(is_wrong):
    rng = np.random.default_rng(0)
    truth, noise, other = rng.normal(size=(3, 200, 2))
    known = 5 + (other if is_wrong else truth) + 0.3 * noise
    new = truth + 0.7 * rng.normal(size=truth.shape)
    found = blend(NewTrials(known, new, new, truth, worth=100, trials_before=2000, day=None))
    assert found.share > 0.7 if is_wrong else found.share < 0.3
    assert (found.known * known + found.new * new + found.bias).mean() == pytest.approx(0, abs=0.15)
