import numpy as np
import pytest
from scipy.special import expit, softmax

from rolandic.common.errors import UserError
from rolandic.data.layout import Layout
from rolandic.data.tasks.self_paced_task import Attempts, CommandOptions
from rolandic.evaluation.commands.detector import Evidence, chosen_rule, rates
from rolandic.evaluation.commands.idle import IdleScores, evidence_of
from rolandic.evaluation.commands.rest import SessionThreshold

LAYOUT = Layout(channels=("C3",), sfreq=5, n_times=10, outputs=("idle", "a", "b"))
REST = 30  # seconds; at 5 Hz, a step is one sample


def day(seed, scale=1.0, offsets=(0, 0), minutes=4):
    """Simulated answers: 40 s of rest, and then an attempt every 20 s."""
    rng, count = np.random.default_rng(seed), minutes * 300
    noise = rng.normal(size=(count + 9, 2))
    logits = np.lib.stride_tricks.sliding_window_view(noise, 10, axis=0).sum(axis=-1) / 10**0.5 - 3
    cues = np.arange(200, count - 30, 100)
    targets = 1 + np.arange(len(cues)) % 2
    for cue, target in zip(cues, targets, strict=True):
        logits[cue + 5 : cue + 20, target - 1] += 3
    logits = np.column_stack([np.zeros(count), scale * logits + offsets])
    return softmax(logits, axis=1), Attempts(cues, targets, 0 * cues)


def rule_of(minutes=30, **options):
    answers, attempts = day(0, minutes=minutes)
    ends = np.arange(len(answers))
    part = Evidence(ends, evidence_of(answers), attempts, LAYOUT, CommandOptions(**options))
    return chosen_rule([part], IdleScores.of(answers[(ends < 200) | (ends % 100 > 25)]))


@pytest.fixture(scope="module")
def rule():
    return rule_of()


def session(rule, answers, attempts, **options):
    today = SessionThreshold(rule, LAYOUT, **options)
    values = [today.push(end, answer) for end, answer in enumerate(answers)]
    ends = np.array([end for end, value in enumerate(values) if value is not None])
    return today, Evidence(ends, np.array(values[ends[0] :]), attempts, LAYOUT, rule)


def mean_rates(rule, rest, **change):
    options = {"rest": rest} if rest else {"threshold": rule.threshold}
    parts = [session(rule, *day(seed, **change), **options)[1] for seed in range(1, 5)]
    found = rates(parts, rule.threshold)
    return found["hit_rate"], found["false_per_minute"]


@pytest.mark.parametrize(
    "change",
    [
        {"offsets": (-6, -6)},
        {"offsets": (1.5, 1.5)},
        {"offsets": (45, 45)},
        {"offsets": (5, -5)},
        {"scale": 0.5, "offsets": (-4, -4)},
        {"scale": 2, "offsets": (4, 4)},
    ],
)
def test_a_rest_brings_back_the_hits_and_the_rate_of_false_commands(rule, change):
    hits, false = mean_rates(rule, None, **change)
    assert hits < 0.55 or false > 3
    hits, false = mean_rates(rule, REST, **change)
    assert hits > 0.65
    assert false < 2.5


def test_a_rest_costs_little_on_an_unchanged_day(rule):
    (stored, _), (hits, false) = mean_rates(rule, None), mean_rates(rule, REST)
    assert hits > stored - 0.1
    assert false < 1.5


@pytest.mark.parametrize("direction", [[1, 0, 0], [0, 1, 0]])
def test_a_blink_in_the_rest_hardly_moves_the_threshold(rule, direction):
    answers, attempts = day(1, minutes=1)
    calm = session(rule, answers, attempts, rest=20)[0].thresholds
    answers[40:52] = softmax(20 * np.array(direction))
    blinked = session(rule, answers, attempts, rest=20)[0].thresholds
    np.testing.assert_allclose(blinked, calm, atol=0.1)


def test_the_renewed_threshold_is_the_probability_that_a_movement_needs(rule):
    today, _ = session(rule, *day(1, 1.5, (3, -2), minutes=1), rest=REST)
    needed = today.thresholds[0]
    assert today.evidence(np.array([1 - needed, needed, 0]))[0] == pytest.approx(rule.threshold)
    assert f"{needed:.3f}"[:-1] in today.describe()


@pytest.mark.parametrize(("offset", "said"), [(-4, "miss attempts"), (3, "give false")])
def test_a_stored_threshold_that_does_not_suit_the_day_is_refused(rule, offset, said):
    assert "as stored" in session(rule, *day(1))[0].describe()
    later = day(1, offsets=(offset, offset))
    with pytest.raises(UserError, match=said):
        session(rule, *later)
    assert "as given" in session(rule, *later, threshold=rule.threshold)[0].describe()


def test_a_model_that_is_stuck_at_one_answer_is_refused(rule):
    with pytest.raises(UserError, match="--adapt"):
        session(rule, np.tile([0.0, 1.0, 0.0], (200, 1)), None, rest=REST)


def test_a_rate_too_low_to_count_raises_the_threshold_and_zero_is_not_promised():
    never, seldom, rare = (rule_of(3, false_per_minute=rate) for rate in (0, 0.1, 0.01))
    assert never.threshold < seldom.threshold < rare.threshold < expit(3)
    assert never.expected["false_per_minute"] > 0.1 == seldom.expected["false_per_minute"]


@pytest.mark.parametrize("offsets", [(-200, -200), (200, 0)])
def test_a_rest_in_which_idle_or_every_movement_rounds_to_zero_is_refused(rule, offsets):
    with pytest.raises(UserError, match="round to zero"):
        session(rule, *day(1, offsets=offsets), rest=REST)
