"""The choice of bands, delays and segments."""

import numpy as np
import pytest
import torch

from rolandic.data.trials import Trials
from rolandic.models.csp import filter_bank
from tests.support.planted import (
    SFREQ,
    TIMED,
    fitted,
    layout_of,
    rhythm_trials,
    unfitted,
    validated,
    with_windows,
)

NARROW = {"search": [6, 26], "band_step": 4}


def test_the_search_has_26_bands():
    bands = unfitted("trcsp_lda", layout_of()).bank.bands
    assert bands == tuple((low, low + 4) for low in range(1, 27))


@pytest.mark.parametrize("name", ["trcsp_lda", "trcsp_svm", "trcsp_knn"])
def test_trcsp_finds_the_band(name):
    outcome = validated(name, rhythm_trials(3, 90, band=(19, 21)), **NARROW)
    assert outcome.selected("band") == ["18-22 Hz"] * 3
    assert outcome.accuracy > 0.75


def test_classifiers_share_one_search_but_labellings_do_not(monkeypatch):
    calls, search = [], filter_bank.log_power_by_set
    monkeypatch.setattr(filter_bank, "log_power_by_set", lambda *x: calls.append(1) or search(*x))
    trials = rhythm_trials()
    for name in ("trcsp_lda", "trcsp_svm", "trcsp_knn"):
        fitted(name, trials, **NARROW)
    assert len(calls) == 5
    fitted("trcsp_lda", trials.relabelled(1 - trials.targets), **NARROW)
    assert len(calls) == 10


@pytest.mark.parametrize(("band", "expected"), [((9, 11), "8-12 Hz"), ((31, 34), "30-35 Hz")])
def test_cspb_finds_the_band(band, expected):
    outcome = validated("cspb_lda", rhythm_trials(band=band))
    assert all(expected in chosen for chosen in outcome.selected("band"))


def test_the_delay_separates_classes_of_equal_power():
    """At 1/16 s, 16 Hz is back in phase and 24 Hz is inverted. At 1/8 s both are in phase."""
    rng, layout, targets = np.random.default_rng(0), layout_of(), np.arange(60) % 2
    windows = rng.normal(size=(60, layout.n_chans, layout.n_times))
    cycles = np.outer(16 + 8 * targets, np.arange(layout.n_times) / SFREQ) + rng.random((60, 1))
    windows[:, 0] += rng.uniform(1, 4, (60, 1)) * np.sin(2 * np.pi * cycles)
    trials, options = Trials.from_arrays(windows, targets, layout), {"bands": [[8, 36]]}
    outcome = validated("cspb_lda", trials, delays=[0, 0.0625, 0.125], **options)
    assert outcome.selected("delay") == [0.0625] * 3
    assert outcome.accuracy > 0.95
    assert validated("cspb_lda", trials, delays=0, **options).accuracy < 0.7


@pytest.mark.parametrize("name", ["csp_lda", "cspb_lda"])
def test_the_segment_is_where_the_classes_differ(name):
    trials = rhythm_trials(n_trials=150, band=(16, 24), period=(1.5, 2.5), depth=0.9)
    outcome = validated(name, trials, **TIMED)
    assert all(1.5 < time < 2.5 for time in outcome.selected("segment"))
    course = outcome.tables["time_course"].set_index("time")
    assert len(course) == 24
    assert course.loc[1.85:2.15, "kappa"].min() > 0.5
    assert abs(course.loc[:1.25, "kappa"].mean()) < 0.1
    assert outcome.tables["feedback"]["accuracy"].item() < 0.62 < 0.8 < outcome.accuracy


def test_the_feedback_table_scores_the_model_that_decides_on_feedback():
    trials = rhythm_trials(depth=0.4)
    table = validated("cspb_lda", trials, **TIMED).tables["feedback"]
    online = validated("cspb_lda", trials, **TIMED, decide_on="feedback")
    assert online.accuracy == pytest.approx(table["accuracy"].item())


def test_optimistic_selection_is_the_maximum_over_bands():
    trials = rhythm_trials(depth=0)
    each = [validated("trcsp_lda", trials, search=[x, x + 4]).accuracy for x in range(6, 23, 4)]
    assert validated("trcsp_lda", trials, optimistic=True, **NARROW).accuracy == max(each)


@pytest.mark.parametrize(
    ("name", "options"), [("trcsp_lda", {"band_step": 2}), ("cspb_lda", TIMED)]
)
def test_without_an_effect_only_optimistic_selection_beats_chance(name, options):
    subjects = [rhythm_trials(depth=0, seed=seed) for seed in range(6)]
    nested = np.mean([validated(name, x, **options).accuracy for x in subjects])
    optimistic = np.mean([validated(name, x, True, **options).accuracy for x in subjects])
    assert abs(nested - 0.5) < 0.06
    assert optimistic > 0.57


@pytest.mark.parametrize(("name", "options"), [("trcsp_svm", NARROW), ("cspb_lda", TIMED)])
def test_test_trials_change_no_choice_and_a_twin_is_rebuilt_from_the_state(name, options):
    trials, train = rhythm_trials(depth=0.2), np.arange(40)
    windows = trials.windows.copy()
    windows[40:] = 50 * rhythm_trials(seed=1).windows[40:]
    other = with_windows(trials, windows).relabelled(np.r_[trials.targets[:40], [0] * 20])
    decoder, restored = (
        fitted(name, trials, train, **options),
        unfitted(name, trials.layout, **options),
    )
    restored.restore(fitted(name, other, train, **options).state_dict())
    batch = torch.from_numpy(trials.windows)
    assert torch.equal(decoder(batch), restored(batch))
