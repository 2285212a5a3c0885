"""Windows that stay on disk behave as the arrays that they stand for."""

import gc
import pickle
import shutil
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from rolandic.common.errors import UserError
from rolandic.data.cohort import CohortLoader
from rolandic.data.loader import TrialLoader
from rolandic.data.overlap import Overlap
from rolandic.data.preprocessing.options import Preprocess
from rolandic.data.source import Source
from rolandic.data.trials import concatenate
from rolandic.data.windows import StoredWindows, join_windows, mapped
from tests.support.spine import TASK, recording

SUBJECTS = ["1", "2", "3"]


class Noise(Source):
    def available_subjects(self):
        return SUBJECTS

    def fingerprint(self, subject, task):
        return "1"

    def recordings(self, subject, task):
        yield recording(seed=int(subject), subject=subject)


@pytest.fixture
def loader(tmp_path, monkeypatch):
    monkeypatch.setenv("ROLANDIC_CACHE", str(tmp_path / "cache"))
    return TrialLoader(Noise(source="noise", name="noise"), TASK, Preprocess())


@pytest.fixture
def pool(loader):
    whole = np.concatenate([loader.load(subject).windows for subject in SUBJECTS])
    return concatenate(CohortLoader.of(loader, SUBJECTS).load_all()), whole


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=25)
@given(st.lists(st.integers(-42, 41), max_size=20), st.slices(42))
def test_pooled_windows_read_as_an_array_does(pool, rows, span):
    (trials, whole), rows = pool, np.array(rows, np.int64)
    taken = trials.take(rows).windows
    assert isinstance(taken, StoredWindows)
    np.testing.assert_array_equal(taken[:], whole[rows])
    np.testing.assert_array_equal(trials.windows[span], whole[span])
    np.testing.assert_array_equal(join_windows([whole[:2], taken])[2:], whole[rows])


def test_a_pickled_pool_holds_no_signal(pool):
    trials, whole = pool
    sent = pickle.dumps(trials.windows)
    assert len(sent) < whole.nbytes / 10
    np.testing.assert_array_equal(pickle.loads(sent)[:], whole)


@pytest.mark.parametrize("fate", ["removed", "overwritten", "unwritable"])
def test_threads_read_on_when_the_cache_is_lost(pool, tmp_path, fate):
    trials, whole = pool
    if fate == "overwritten":
        for entry in tmp_path.rglob("*.npz"):
            entry.write_bytes(bytes(entry.stat().st_size + 1))
    else:
        shutil.rmtree(tmp_path / "cache")
    if fate == "unwritable":
        (tmp_path / "cache").touch()
    with ThreadPoolExecutor(4) as threads:
        read = list(threads.map(trials.windows.__getitem__, np.arange(len(whole))[:, None]))
    np.testing.assert_array_equal(np.concatenate(read), whole)


def test_recordings_that_changed_meanwhile_are_not_read_in_their_place(pool, tmp_path, monkeypatch):
    shutil.rmtree(tmp_path / "cache")
    monkeypatch.setattr(Noise, "fingerprint", lambda *_: "2")
    with pytest.raises(UserError, match="recordings changed"):
        pool[0].windows[:1]


@pytest.mark.parametrize("writable", [True, False])
def test_large_derived_windows_go_to_a_file_if_there_can_be_one(
    loader, tmp_path, monkeypatch, writable
):
    if not writable:
        (tmp_path / "cache").touch()
    windows = concatenate(CohortLoader.of(loader, SUBJECTS).load_all()).windows
    assert isinstance(mapped(np.square, windows), np.ndarray)
    monkeypatch.setattr("rolandic.data.windows.MEMORY_BUDGET", 0)
    monkeypatch.setattr("rolandic.data.windows._BATCH_BYTES", 10_000)
    squares = mapped(np.square, windows)
    assert isinstance(squares, StoredWindows) == isinstance(windows, StoredWindows) == writable
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(squares))[:], windows[:] ** 2)
    del squares
    gc.collect()
    assert not list(tmp_path.glob("cache/scratch/*"))


def test_copies_are_found_without_reading_the_pool_at_once(pool, monkeypatch):
    trials, _ = pool
    monkeypatch.setattr("rolandic.data.windows.MEMORY_BUDGET", 0)
    monkeypatch.setattr("rolandic.data.windows._BATCH_BYTES", 10_000)
    twice = concatenate([trials, replace(trials, meta=trials.meta.assign(session="again"))])
    tracemalloc.start()
    overlap, peak = Overlap.of(twice), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < twice.windows[:].nbytes
    assert overlap.groups(np.arange(len(twice))).max() + 1 == len(trials)
