"""Adaptation around a small NumPy decoder of band power, on planted sources."""

import gc
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from rolandic.signal.adaptation import (
    RHYTHMS,
    Adapter,
    ReferenceStatistics,
    band_covariance,
    describe_day,
)
from rolandic.signal.realignment import TangentPlane

SFREQ, N_TIMES, REST = 64.0, 128, -1


class Person:
    """Each class weakens a source of its own, and the decoder compares their log power."""

    def __init__(self, n_chans=6, n_classes=2, cleaning=None):
        self.rng = np.random.default_rng(0)
        self.n_classes, self.cleaning = n_classes, cleaning
        self.mixing = np.eye(n_chans) + 0.2 * self.rng.random((n_chans, n_chans))
        clean = np.eye(n_chans) if cleaning is None else cleaning
        self.filters = np.linalg.pinv(clean @ self.mixing, 1e-6)[:n_classes] @ clean
        labels = self.labels(120)
        windows = self.windows(labels)
        covariances = np.stack([band_covariance(clean @ one, RHYTHMS, SFREQ) for one in windows])
        self.day = describe_day(covariances, self.decode(windows), labels, RHYTHMS, cleaning)
        # The decoder's own channels change most, and differently.
        gains = np.r_[1.7, 0.7, np.linspace(0.8, 1.3, n_chans - 2)]
        self.later = gains[:, None] * (np.eye(n_chans) + 0.1 * np.eye(n_chans, k=1))

    def labels(self, count):
        return self.rng.permutation(np.arange(count) % self.n_classes)

    def windows(self, labels):
        shape = len(labels), len(self.mixing)
        sources = self.rng.normal(size=(*shape, N_TIMES)) * self.rng.lognormal(0, 0.1, (*shape, 1))
        moving = np.flatnonzero(labels != REST)
        sources[moving, labels[moving]] *= 0.7
        return (10 * self.mixing @ sources).astype(np.float32)

    def decode(self, windows, bias=0.0):
        with np.errstate(all="ignore"):
            odds = np.var(self.filters @ windows, axis=2) ** -4.0
            odds[:, 0] *= np.exp(bias)
            return odds / odds.sum(axis=1, keepdims=True)

    def adapter(self, step=None):
        return Adapter(self.decode, self.day, SFREQ, step)


def accuracy(probabilities, labels):
    return np.mean(probabilities.argmax(axis=1) == labels)


PEOPLE = {
    "six channels": {},
    "three channels": {"n_chans": 3},
    "three classes": {"n_classes": 3},
    "average reference": {"n_chans": 12, "cleaning": np.eye(12) - 1 / 12},
    "eye regression": {"cleaning": np.c_[np.eye(5), -0.1 * np.ones(5)]},
}


@pytest.mark.parametrize("options", PEOPLE.values(), ids=list(PEOPLE))
@pytest.mark.parametrize("step", [None, 1.0], ids=["cued", "sliding"])
def test_a_later_day_is_won_back_and_the_same_day_costs_little(options, step):
    person = Person(**options)
    windows = person.windows(labels := person.labels(150))
    same_day, later = accuracy(person.decode(windows), labels), person.later @ windows
    lost = same_day - accuracy(person.decode(later), labels)
    assert lost > 0.2
    assert accuracy(person.adapter(step)(later), labels) > same_day - lost / 2
    assert accuracy(person.adapter(step)(windows), labels) > same_day - 0.015


@pytest.mark.parametrize(("bias", "has_day"), [(2, True), (-8, True), (2.5, False)])
def test_a_shift_of_the_output_that_the_signal_does_not_show_is_won_back(bias, has_day):
    person = Person()
    windows = person.windows(labels := person.labels(150))
    best = accuracy(person.decode(windows), labels)
    lost = best - accuracy(person.decode(windows, bias), labels)
    adapter = Adapter(lambda x: person.decode(x, bias), person.day if has_day else None, SFREQ)
    assert lost > 0.1
    assert accuracy(adapter(windows), labels) > best - lost / 2


@pytest.mark.parametrize("has_day", [True, False])
@pytest.mark.parametrize("before", [0, 30])
@pytest.mark.parametrize("n_chans", [3, 6])
def test_twenty_trials_of_one_class_do_not_turn_the_decoder_round(has_day, before, n_chans):
    person = Person(n_chans)
    labels = np.r_[person.labels(before), [0] * 20, person.labels(40)]
    windows = person.windows(labels)
    adapted = Adapter(person.decode, person.day if has_day else None, SFREQ)(windows)
    for part in (slice(before, before + 20), slice(before + 20, None)):
        plain = accuracy(person.decode(windows[part]), labels[part])
        assert accuracy(adapted[part], labels[part]) >= plain - 0.11


def test_a_run_of_one_class_keeps_its_class_on_a_day_with_other_gains():
    person = Person()
    gains = np.array([1, 1, 3, 0.4, 2, 0.5], np.float32)[:, None]
    windows = gains * person.windows(labels := np.zeros(20, int))
    assert accuracy(person.adapter()(windows), labels) > 0.8


def spoil(kind, person):
    windows = person.windows(np.full(150 if kind == "rest" else 25, REST))
    if kind == "artefact":
        windows[:, 0] += person.rng.normal(0, 2000, windows[:, 0].shape)
    elif kind == "dead channel":
        windows[:, 0] = 0
    return windows * np.float32({"flat": 0, "faint": 1e-4, "nan": np.nan}.get(kind, 1))


@pytest.mark.parametrize("kind", ["rest", "artefact", "dead channel", "flat", "faint", "nan"])
@pytest.mark.parametrize("step", [None, 1.0], ids=["cued", "sliding"])
@pytest.mark.parametrize("before", [0, 20])
def test_a_rest_or_a_fault_leaves_the_trials_after_it_right(kind, step, before):
    person = Person()
    adapter = person.adapter(step)
    adapter(person.windows(person.labels(before)))
    adapter(spoil(kind, person))
    windows = person.windows(labels := person.labels(40))
    assert accuracy(adapter(windows), labels) >= accuracy(person.decode(windows), labels) - 0.051


def test_sliding_windows_of_one_class_stay_that_class_however_long():
    person = Person()
    windows = person.windows(labels := np.zeros(400, int))
    plain = accuracy(person.decode(windows), labels)
    assert accuracy(person.adapter(1.0)(windows), labels) > plain - 0.02


@given(st.lists(st.integers(1, 29), max_size=4), st.integers(1, 29), st.sampled_from([None, 0.25]))
def test_neither_batches_nor_later_windows_change_an_answer(cuts, stop, step):
    person = Person(3)
    windows = person.later @ person.windows(person.labels(30))
    whole = person.adapter(step)(windows)
    windows[stop:] *= 50
    adapter = person.adapter(step)
    parts = [adapter(part) for part in np.split(windows, sorted(set(cuts)))]
    np.testing.assert_array_equal(np.concatenate(parts)[:stop], whole[:stop])


def test_an_average_reference_is_not_taken_for_gains():
    usual = 0.8 + 0.2 * np.eye(3)
    averaging, plane = np.eye(3) - 1 / 3, TangentPlane(usual)
    today = averaging @ (usual + np.diag([0.02, 0, 0])) @ averaging + 0.001 * np.eye(3)
    transform = plane.undoing(plane.change_to(today), chance=0.1)
    np.testing.assert_allclose(transform, transform.T, atol=1e-6)


def test_memory_stays_flat():
    person = Person(3)
    adapter, windows = person.adapter(), person.windows(person.labels(150))
    adapter(windows)
    tracemalloc.start()
    sizes = []
    for _ in range(3):
        adapter(windows)
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[-1] - sizes[0] < 60_000  # NumPy's caches; a leak would take over 150 kB


@pytest.mark.parametrize(
    "damage",
    [{"covariance": [[1, 0]]}, {"covariance": [[1, 2], [2, 1]]}, {"cleaning": [[1]]}],
    ids=["not square", "not definite", "other channels"],
)
def test_a_damaged_training_day_is_refused(damage):
    with pytest.raises(ValidationError):
        ReferenceStatistics.model_validate(Person(3).day.as_json() | damage)


@pytest.mark.parametrize(
    ("factor", "channels"),
    [(1.3, range(6)), (0.25, range(6)), (0.5, [0]), (4, [0]), (2, [1, 4]), (0.25, [1, 4])],
)
@pytest.mark.parametrize("step", [None, 1.0], ids=["cued", "sliding"])
def test_a_sudden_change_of_gain_is_followed(factor, channels, step):
    person, given = Person(), []
    gains = np.ones((6, 1), np.float32)
    gains[channels] = factor
    windows = person.windows(labels := person.labels(50))

    def decode(aligned):
        given.append(aligned[0])
        return person.decode(aligned)

    answers = Adapter(decode, person.day, SFREQ, step)(np.r_[windows[:30], gains * windows[30:]])
    # The model gets the signal at about its former size, which it would have answered alike.
    left = np.log(np.std(given[40:], axis=(0, 2)) / windows[40:].std(axis=(0, 2)))
    assert abs(left[channels]).mean() < 0.6 * abs(np.log(factor))
    assert accuracy(answers[40:], labels[40:]) >= 0.9


def test_a_change_far_beyond_the_training_day_is_undone_from_the_first_window():
    person, given = Person(), []
    amplifier = np.geomspace(5, 30, 6)[:, None] * (np.eye(6) + 0.4 * np.eye(6, k=1))
    window = (amplifier @ person.windows(person.labels(1))).astype(np.float32)
    Adapter(lambda x: given.append(x[0]) or person.decode(x), person.day, SFREQ)(window)
    plane = TangentPlane(np.array(person.day.covariance))
    left = plane.change_to(band_covariance(given[0], RHYTHMS, SFREQ))
    assert np.sum(left**2) < 2 * person.day.scatter
