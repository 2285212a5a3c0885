import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rolandic.data.layout import Layout
from rolandic.data.tasks.self_paced_task import Attempts, CommandOptions
from rolandic.evaluation.commands.detector import (
    CommandDetector,
    CommandRule,
    Evidence,
    chosen_rule,
    detect,
    random_hit_rate,
    rates,
)
from rolandic.evaluation.commands.idle import evidence_of

LAYOUT = Layout(channels=("C3",), sfreq=5, n_times=10, outputs=("idle", "a", "b"))
RULE = CommandRule(threshold=0.5)  # at 5 Hz a step is one sample, the dwell 3 and the pause 10
LEVELS = {".": (0.1, 0.1), "a": (0.8, 0.1), "b": (0.1, 0.8)}


def windows(text):
    """A letter for each window, and a space for one that is broken."""
    ends = np.array([at for at, letter in enumerate(text) if letter != " "], int)
    return ends, np.array([LEVELS[text[at]] for at in ends]).reshape(-1, 2)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (".aaa.aaa.", []),
        (".aaaa", [(4, 1)]),
        ("aabbbb", [(5, 2)]),
        ("a" * 40, [(3, 1)]),
        ("aaaa.aaaaaaaaaaaa", [(3, 1), (13, 1)]),
        ("aaaa.aaaa........", [(3, 1)]),
        ("aaaabbbbbbbbbb", [(3, 1), (13, 2)]),
        ("aaa aaa", []),
        ("aa aaaa", [(6, 1)]),
        ("aaaa" + " " * 12 + "aaaaaa", [(3, 1)]),
    ],
)
def test_a_command_needs_the_dwell_the_pause_a_fall_and_whole_windows(text, expected):
    assert detect(RULE, LAYOUT, *windows(text)) == expected


@given(
    runs=st.lists(st.tuples(st.sampled_from("ab. "), st.integers(1, 8)), max_size=30),
    cut=st.integers(0, 100),
)
def test_commands_come_one_window_at_a_time_and_are_never_taken_back(runs, cut):
    text = "".join(letter * count for letter, count in runs)
    ends, values = windows(text)
    whole, detector = detect(RULE, LAYOUT, ends, values), CommandDetector(RULE, LAYOUT)
    assert whole == list(filter(None, map(detector.push, ends, values)))
    assert detect(RULE, LAYOUT, *windows(text[:cut])) == [one for one in whole if one.end < cut]


def test_confident_windows_keep_their_order():
    first, second = evidence_of(np.array([[1e-9, 1], [1e-12, 1]], np.float32))[:, 0]
    assert first < second < 1


def evidence(ends, values, cues, targets, **options):
    attempts = Attempts(np.array(cues), np.array(targets), np.zeros(len(cues)))
    return Evidence(ends, values, attempts, LAYOUT, CommandOptions(**options))


def test_only_the_cued_class_in_its_attempt_is_a_hit():
    text = ".....aaaa.......aaaa".ljust(55, ".") + "aaaa".ljust(45, ".") + "bbbb".ljust(69, ".")
    part = evidence(*windows(text), [0, 50, 140, 900], [1, 2, 1, 1])
    assert [one.kind for one in part.outcomes(0.5)] == ["hit", "repeat", "false", "false"]
    found = rates([part], 0.5)
    assert (found["attempts"], found["hit_rate"], found["latency"]) == (3, 1 / 3, 1.6)
    assert found["false_per_minute"] == pytest.approx(2 / (100 * 0.2 / 60))


@pytest.mark.parametrize("wanted", [0, 1, 3])
def test_the_threshold_gives_the_chosen_rate_and_noise_catches_what_luck_does(wanted):
    rng, cues = np.random.default_rng(0), np.arange(0, 30_000, 100)
    noise = np.convolve(rng.normal(size=30_009), np.ones(10) / 10, "valid")
    values = np.column_stack([1 / (1 + np.exp(-noise)), 0 * noise])
    part = evidence(np.arange(30_000), values, cues, 1 + 0 * cues, false_per_minute=wanted)
    found = chosen_rule([part]).expected
    assert 0.8 * wanted <= found["false_per_minute"] <= max(wanted, 1 / found["idle_minutes"])
    assert found["hit_rate"] == pytest.approx(random_hit_rate(wanted, 4.5, 1), abs=0.07)


def test_a_decoder_that_always_says_the_same_gives_no_commands():
    part = evidence(np.arange(500), np.full((500, 2), 0.4), [100], [1])
    assert part.outcomes(chosen_rule([part]).threshold) == []
