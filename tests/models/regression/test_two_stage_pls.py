from functools import cache

import numpy as np
import pytest
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from rolandic.analysis.metrics import measure
from rolandic.data.simulation.ecog import PLANTED
from rolandic.models.decoder import ScoredFold, Split
from rolandic.models.regression.pls import Pls, TwoStagePls
from tests.support.ecog import TASK, simulated_trials

TRAIN, TEST = np.arange(1030, 3900), np.arange(1000)


def fit(kind, trials, rows=TRAIN, **options):
    decoder = kind(trials.layout, max_components=25, **options)
    decoder.fit(decoder.prepare(trials, []), trials, Split(rows, 0))
    return decoder


def predict(decoder, trials):
    return decoder.score(decoder.prepare(trials, []), TEST).numpy()


def r_of(decoder, trials):
    return measure(trials.targets[TEST], predict(decoder, trials), trials.layout)["r"]


@cache
def two_stage():
    return fit(TwoStagePls, simulated_trials())


@cache
def tables():
    return two_stage().tables(simulated_trials(), [ScoredFold(two_stage(), TRAIN, TEST)], None)


def test_two_stages_win_where_both_arms_have_their_own_mapping():
    trials = simulated_trials()
    assert r_of(two_stage(), trials) > r_of(fit(Pls, trials), trials) + 0.04


def test_the_decoders_tie_where_the_states_share_one_mapping():
    trials = simulated_trials(shared_mapping=True)
    single, double = (r_of(fit(kind, trials), trials) for kind in (Pls, TwoStagePls))
    assert single > 0.85
    assert double == pytest.approx(single, abs=0.015)


@pytest.mark.parametrize("kind", [Pls, TwoStagePls])
def test_shifted_targets_cannot_be_decoded(kind):
    trials = simulated_trials()
    shifted = trials.relabelled(TASK.shuffled(trials.targets, np.random.default_rng(0)))
    assert abs(r_of(fit(kind, shifted, n_lags=2), shifted)) < 0.1


@pytest.mark.parametrize("arm", ["left", "right"])
def test_contributions_point_to_the_planted_channels_and_band(arm):
    rows = tables()["contributions"].query("state == @arm")
    assert set(rows[rows["by"] == "channel"].nlargest(6, "share")["channel"]) <= set(PLANTED[arm])
    assert rows[rows["by"] == "frequency"].nlargest(3, "share")["frequency"].min() > 60
    assert rows.groupby("by")["share"].sum().to_numpy() == pytest.approx(1)


def test_the_states_are_scored_on_the_test_windows():
    states, scores = tables()["states"], tables()["state_scores"].set_index("problem")
    assert states["onset"].tolist() == simulated_trials().meta["onset"][TEST].tolist()
    accuracy = (states["state"] == states["decoded"]).mean()
    assert 0.85 < accuracy == scores.loc["all states", "accuracy"]
    assert scores.loc["moving against still", "accuracy"] >= accuracy


def test_the_spectrum_shows_the_notch():
    power = tables()["spectra"].set_index("frequency")["power_db"]
    near = power.iloc[power.index.get_indexer([52, 60, 68], "nearest")].to_numpy()
    assert near[1] < min(near[0], near[2])


def test_the_classifier_is_lda():
    trials = simulated_trials()
    decoder = fit(TwoStagePls, trials, n_lags=1, n_frequencies=2, n_components=1, shrinkage=0.001)
    shared = decoder.prepare(trials, [])
    labels = decoder._rule(trials, TRAIN).label(trials.targets[TRAIN], trials.meta.iloc[TRAIN])
    reference = LinearDiscriminantAnalysis().fit(shared[TRAIN], labels).predict(shared[TEST])
    assert np.mean(decoder.decoded_states(shared, TEST) == reference) > 0.99


def test_the_switch_picks_one_regression_and_the_blend_weighs_all():
    trials, hard = simulated_trials(), two_stage()
    blend = TwoStagePls(trials.layout, switch="blend")
    blend.restore(hard.state_dict())
    features = hard.standardised(torch.from_numpy(hard.prepare(trials, [])[TEST]))
    each = (features @ hard.weight + hard.bias[:, None]).numpy()
    chances = hard.state_logits(features).softmax(dim=1).numpy()
    np.testing.assert_allclose(predict(hard, trials), each[chances.argmax(axis=1), TEST], atol=0.01)
    mixed = np.einsum("sto,ts->to", each, chances)
    np.testing.assert_allclose(predict(blend, trials), mixed, atol=0.01)


def test_a_rare_state_falls_back_to_the_single_stage_model_with_a_note():
    trials, options = simulated_trials(), {"n_lags": 1, "n_components": 5}
    double, single = (
        fit(TwoStagePls, trials, min_samples=1000, **options),
        fit(Pls, trials, **options),
    )
    same = [torch.equal(weight, single.weight[0]) for weight in double.weight]
    assert same == [False, True, True, True]
    assert len(double.notes) == 3
    assert "'left' has fewer than 1000" in double.notes[0]


def test_a_state_that_training_never_saw_is_never_decoded():
    trials = simulated_trials()
    rows = np.flatnonzero(
        ~trials.meta["state"].isin(["both"]).rolling(21, 1, True).max().astype(bool)
    )
    decoder = fit(
        TwoStagePls,
        trials,
        rows,
        n_lags=1,
        n_components=5,
        distance_threshold=0.6,
        speed_threshold=0.6,
    )
    assert decoder.states.index("both") not in decoder.decoded_states(
        decoder.prepare(trials, []), TEST
    )
    assert np.isfinite(predict(decoder, trials)).all()
