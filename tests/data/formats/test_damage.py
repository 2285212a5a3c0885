"""Files that are cut short, lie about their size, or are not what they seem."""

import gzip
import io
import pickle
import struct
import tracemalloc
import zipfile
import zlib
from contextlib import contextmanager, suppress

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from rolandic.common.errors import UserError
from rolandic.data.formats import limits
from rolandic.data.formats.arrays.mat_file import load_mat
from rolandic.data.formats.open_recording import open_recording
from rolandic.data.formats.tables.table import read_participants
from tests.support.formats import (
    WRITERS,
    mat73,
    small_recording,
    trial_arrays,
    written,
    xdf_chunk,
)

BOMB_BYTES = 120 * 10**6


@contextmanager
def little_memory(megabytes=30):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < megabytes * 1e6
    finally:
        tracemalloc.stop()


def patch(path, position, content):
    with path.open("rb+") as file:
        file.seek(position)
        file.write(content)


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    paths = {name: written(folder / name, name, small_recording(n_trials=2)) for name in WRITERS}
    return {name: (path, path.read_bytes()) for name, path in paths.items()}


@pytest.mark.parametrize(
    "name",
    [
        name
        for name in WRITERS
        if name.startswith(("run.", "run_")) and name[-3:] not in "set npz mat"
    ],
)
def test_a_cut_file_is_read_up_to_its_last_whole_record(tmp_path, name):
    path = written(tmp_path, name)
    data = path.with_suffix(".eeg") if name == "run.vhdr" else path
    content = data.read_bytes()
    middle = len(content) * 2 // 3
    is_text = name[-3:] in "csv tsv txt"
    data.write_bytes(content[: content.index(b"\n", middle) + 12 if is_text else middle + 1])
    recording = open_recording(path)
    assert 1000 < recording.n_samples < 1500
    expected = small_recording().signal[:, : recording.n_samples]
    np.testing.assert_allclose(recording.signal, expected, atol=0.01)
    assert "cut short" in " ".join(recording.notes)


@pytest.mark.parametrize("name", ["run.set", "run-epo.fif", "run.npz", "run.mat", "run73.mat"])
def test_a_cut_file_with_no_records_is_refused(tmp_path, name):
    path = written(tmp_path, name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(UserError, match="cut short"):
        open_recording(path)


def test_eeglab_reads_what_its_data_file_holds(tmp_path):
    fields = {"data": "C:\\old\\name.fdt", "srate": 100, "nbchan": 3, "pnts": 10**9, "trials": 1}
    scipy.io.savemat(tmp_path / "run.set", {"EEG": fields})
    with pytest.raises(UserError, match="lacks its data file"):
        open_recording(tmp_path / "run.set")
    (tmp_path / "run.fdt").write_bytes(small_recording().signal.T.tobytes()[:-5])
    with little_memory():
        recording = open_recording(tmp_path / "run.set")
    np.testing.assert_array_equal(recording.signal, small_recording().signal[:, :-1])
    assert "cut short" in recording.notes[0]


@pytest.mark.parametrize(
    ("name", "claim"),
    [("run.edf", b"99999999"), ("run.edf", b"-1      "), ("run.gdf", struct.pack("<q", 2**50))],
)
def test_memory_follows_the_records_that_are_there(tmp_path, name, claim):
    patch(path := written(tmp_path, name), 236, claim)
    with little_memory():
        assert open_recording(path).n_samples == 2100


def test_claims_of_too_many_channels_are_refused(tmp_path):
    patch(edf := written(tmp_path, "run.edf"), 252, b"9999")
    patch(gdf := written(tmp_path, "run.gdf"), 252, b"\xff\xff")
    vhdr = written(tmp_path, "run.vhdr")
    vhdr.write_bytes(vhdr.read_bytes().replace(b"Channels=3", b"Channels=2000000000"))
    xdf = written(tmp_path, "run.xdf")
    header = b"<channel_count>999999999</channel_count><channel_format>int8</channel_format>"
    xdf.write_bytes(b"XDF:" + xdf_chunk(2, 1, header))
    (csv := tmp_path / "wide.csv").write_text("a," * 5000 + "\n" + ("1," * 5000 + "\n") * 3)
    for path in (edf, gdf, vhdr, xdf, csv):
        with little_memory(), pytest.raises(UserError, match="the limit is 4,096"):
            open_recording(path)


@pytest.mark.parametrize("name", WRITERS)
def test_too_many_samples_are_refused(originals, monkeypatch, name):
    monkeypatch.setattr(limits, "MAX_VALUES", 2000)
    with pytest.raises(UserError, match="the limit is 2,000 samples"):
        open_recording(originals[name][0])


def test_an_xdf_chunk_cannot_claim_more_samples_than_it_has(tmp_path):
    path = written(tmp_path, "run.xdf")
    path.write_bytes(path.read_bytes() + xdf_chunk(3, 1, struct.pack("<BQ", 8, 10**10)))
    with little_memory():
        assert open_recording(path).n_samples == 2100


def test_a_fif_tag_cannot_point_backwards(tmp_path):
    patch(path := written(tmp_path, "run_raw.fif"), 36 + 12, struct.pack(">i", 36))
    with pytest.raises(UserError, match="tags"):
        open_recording(path)


def test_bombs_are_refused_before_they_fill_the_memory(tmp_path):
    zeros = gzip.compress(bytes(10**6)) * (BOMB_BYTES // 10**6)
    (tmp_path / "bomb.fif.gz").write_bytes(zeros)
    (tmp_path / "bomb.xdfz").write_bytes(zeros)
    with zipfile.ZipFile(tmp_path / "bomb.npz", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as npz:
        npz.writestr("X.npy", bytes(BOMB_BYTES))
    matrix = zlib.compress(struct.pack("<2I", 14, 2**32 - 8))
    header = b"MATLAB 5.0".ljust(124) + b"\x00\x01IM" + struct.pack("<2I", 15, len(matrix))
    (tmp_path / "bomb.mat").write_bytes(header + matrix)
    with mat73(tmp_path / "bomb73.mat") as file:
        file.create_dataset("X", (1000, 1000, 1000), "f8", chunks=True)
    for path in tmp_path.iterdir():
        with little_memory(), pytest.raises(UserError, match="unpacks to"):
            open_recording(path)
    with little_memory(), pytest.raises(UserError, match="unpacks to"):
        read_participants((tmp_path / "bomb.npz").rename(tmp_path / "participants.xlsx"))


def test_array_headers_cannot_claim_more_than_they_hold(tmp_path):
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (1000, 64, 10**4)}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile(tmp_path / "lie.npz", "w") as npz:
        npz.writestr("X.npy", header.getvalue() + bytes(80))
    scipy.io.savemat(tmp_path / "lie.mat", {"cells": np.array([1.0, "a"], object)})
    patch(tmp_path / "lie.mat", 160, struct.pack("<2i", 40_000, 40_000))
    for path in tmp_path.iterdir():
        with little_memory(), pytest.raises(UserError, match="claims"):
            open_recording(path)


def test_matlab_files_cannot_reach_into_other_files(tmp_path):
    (tmp_path / "other").write_bytes(bytes(80))
    with mat73(tmp_path / "reach.mat") as file:
        file.create_dataset("X", (10,), "f8", external=[(str(tmp_path / "other"), 0, 80)])
    with pytest.raises(UserError, match="other files"):
        load_mat(tmp_path / "reach.mat")


def test_numpy_files_are_never_unpickled(tmp_path, monkeypatch):
    arrays = trial_arrays(small_recording())
    np.savez(tmp_path / "labels.npz", **arrays | {"y": arrays["y"].astype(object)})
    np.savez(tmp_path / "extra.npz", **arrays, info=np.array({"a": 1}))
    (tmp_path / "pickle.npy").write_bytes(pickle.dumps(arrays))
    for name in ("load", "loads"):
        monkeypatch.setattr(pickle, name, lambda *_, **__: pytest.fail("unpickled"))
    with pytest.raises(UserError, match="y as objects, which are never unpickled"):
        open_recording(tmp_path / "labels.npz")
    with pytest.raises(UserError, match="cannot be read"):
        open_recording(tmp_path / "pickle.npy")
    assert "ignores 'info'" in open_recording(tmp_path / "extra.npz").notes[0]


def assert_result_or_clear_error(path):
    with suppress(UserError):
        recording = open_recording(path)
        assert recording.signal.dtype == np.float32
        assert recording.signal.shape == (len(set(recording.channels)), recording.n_samples)
        assert 0 < recording.sfreq < np.inf
        assert all(np.isfinite(event.onset) and event.label for event in recording.events)


EDITS = st.lists(st.tuples(st.floats(0, 1), st.binary(min_size=1, max_size=6)), max_size=4)


@pytest.mark.parametrize("name", WRITERS)
@given(edits=EDITS, kept=st.just(1.0) | st.floats(0, 1))
def test_any_damage_gives_a_result_or_a_clear_error(originals, name, edits, kept):
    path, original = originals[name]
    content = bytearray(original)
    for where, new in edits:
        start = int(where**3 * len(content))  # mostly in the header
        content[start : start + len(new)] = new
    path.write_bytes(content[: round(kept * len(content))])
    try:
        assert_result_or_clear_error(path)
    finally:
        path.write_bytes(original)


TABLE_WORDS = ["onset", "label", "subject", "time", "C3", "1", "2,5", "1e999", "%OpenBCI Raw", "é"]
TABLE_LIKE = st.lists(st.sampled_from([*TABLE_WORDS, *',,;\t\n\n\r" #-\0'])).map("".join)


@pytest.mark.parametrize("name", ["signal.csv", "run_events.csv", "participants.csv"])
@given(
    content=st.binary() | st.builds(str.encode, TABLE_LIKE, st.sampled_from(["utf-8", "utf-16"]))
)
def test_any_bytes_as_a_table_give_a_result_or_a_clear_error(originals, tmp_path, name, content):
    (tmp_path / "run.edf").write_bytes(originals["run.edf"][1])
    (tmp_path / name).write_bytes(content)
    if name == "participants.csv":
        with suppress(UserError):
            assert read_participants(tmp_path / name)["subject"].is_unique
    else:
        assert_result_or_clear_error(tmp_path / (name if name == "signal.csv" else "run.edf"))
