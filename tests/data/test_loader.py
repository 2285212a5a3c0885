from dataclasses import replace

import numpy as np
import pytest

from rolandic.data.cohort import CohortLoader
from rolandic.data.loader import TrialLoader
from rolandic.data.preprocessing.options import Preprocess
from rolandic.data.source import Source
from tests.support.spine import CHANNELS, TASK, recording

READS = []


class Handmade(Source):
    content: int = 0

    def available_subjects(self):
        return ["1", "2", "3"]

    def fingerprint(self, subject, task):
        return "1"

    def recordings(self, subject, task):
        READS.append(subject)
        made = recording(
            seed=self.content, subject=subject, sfreq=80.0 if subject == "2" else 100.0
        )
        yield replace(made, bads=("Pz",) if subject == "3" else ())


@pytest.fixture
def loader(tmp_path, monkeypatch):
    monkeypatch.setenv("ROLANDIC_CACHE", str(tmp_path))
    READS.clear()
    source = Handmade(source="handmade", name="handmade")
    return TrialLoader(source, TASK, Preprocess(band=(8, 30), reference="average"))


def test_the_cache_returns_the_same_trials_without_reading(loader):
    first, second = loader.load("1"), loader.load("1")
    assert READS == ["1"]
    np.testing.assert_array_equal(first.windows, second.windows)
    np.testing.assert_array_equal(first.intake.cleaning, second.intake.cleaning)
    assert first.meta.equals(second.meta)
    assert (first.layout, first.intake.markers) == (second.layout, second.intake.markers)


def test_whatever_shapes_the_trials_changes_the_key(loader):
    others = [
        replace(loader, preprocess=loader.preprocess.changed(band=(8, 31))),
        replace(loader, source=loader.source.changed(content=1)),
        replace(loader, source=loader.source.changed(runs=("1",))),
        replace(loader, task=TASK.changed(window=(0, 2))),
        replace(loader, task=TASK.changed(classes={"b": ("b",), "a": ("a",)})),
    ]
    assert len({loader.key("1"), loader.key("2"), *(one.key("1") for one in others)}) == 7
    more_subjects = replace(loader, source=loader.source.changed(subjects=("1", "2")))
    assert more_subjects.key("1") == loader.key("1")


@pytest.mark.parametrize("damage", ["cut", "flipped", "empty"])
def test_a_damaged_entry_is_rebuilt(loader, tmp_path, damage):
    whole = loader.load("1")
    (entry,) = tmp_path.glob("trials/*.npz")
    content = bytearray(entry.read_bytes())
    content[len(content) // 2] ^= 0xFF
    entry.write_bytes({"cut": content[:1000], "flipped": content, "empty": b""}[damage])
    np.testing.assert_array_equal(loader.load("1").windows, whole.windows)
    loader.load("1")
    assert READS == ["1", "1"]


def test_a_cache_that_cannot_be_written_costs_no_run(loader, tmp_path, caplog):
    (tmp_path / "trials").write_text("in the way")
    assert len(loader.load("1")) == 14
    assert "cannot cache" in caplog.text


def test_subjects_are_pooled_at_common_channels_and_rate(loader):
    parts = CohortLoader.of(loader, ["1", "2", "3"]).load_all()
    assert {(part.layout.channels, part.layout.sfreq) for part in parts} == {(CHANNELS[:5], 100)}
    assert "Subject 2: resampled from 80 to 100 Hz." in parts[0].notes


def test_a_shuffle_follows_the_seed_and_spares_the_cache(loader):
    shuffling = replace(loader, task=TASK.changed(shuffle=True))
    one, again, other = (replace(shuffling, seed=seed).load("1").targets for seed in (0, 0, 1))
    assert list(one) == list(again) != list(other)
    assert list(loader.load("1").targets) == [0, 1] * 7
