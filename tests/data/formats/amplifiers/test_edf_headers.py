"""Headers that MNE reads, and BioSemi's pauses."""

import edfio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rolandic.common.errors import UserError
from rolandic.data.formats.open_recording import open_recording
from rolandic.data.formats.options import ReadOptions
from tests.support.formats import event_pairs, small_recording, write_edf, written

SMALL = small_recording()


def edited(path, at, text):
    content = bytearray(path.read_bytes())
    content[at : at + len(text)] = text
    path.write_bytes(content)
    return path


@pytest.mark.parametrize("name", ["run.edf", "run.bdf"])
@pytest.mark.parametrize(
    ("at", "text"),
    [
        (0, b"20190101"),
        (0, b"        "),
        (0, b"0       "),
        (0, b"\xffBIOSEMI"),
        (184, b"1280\0xyz"),
        (236, b"21\0x"),
        (244, b"1\0x"),
        (252, b"+4\0x"),
    ],
)
def test_an_odd_header_is_read_as_mne_reads_it(tmp_path, name, at, text):
    recording = open_recording(edited(written(tmp_path, name), at, text))
    np.testing.assert_allclose(recording.signal, SMALL.signal, atol=0.01)
    assert (recording.sfreq, event_pairs(recording)) == (100, event_pairs(SMALL))


@pytest.mark.parametrize(("name", "wrong"), [("run.edf", ".bdf"), ("run.bdf", ".edf")])
def test_the_other_suffix_is_still_found_out(tmp_path, name, wrong):
    path = written(tmp_path, name)
    with pytest.raises(UserError, match=f"Rename it to end in {path.suffix}"):
        open_recording(path.rename(path.with_suffix(wrong)))


def test_records_of_no_length_are_read_once_the_rate_is_confirmed(tmp_path):
    path = edited(written(tmp_path, "run.edf"), 244, b"0")
    with pytest.raises(UserError, match=r"dataset\.sfreq=100"):
        open_recording(path)
    assert open_recording(path, ReadOptions(sfreq=100)).n_samples == SMALL.n_samples


def test_a_unit_may_end_in_nul(tmp_path):
    write_edf(path := tmp_path / "run.edf", SMALL, unit="mV")
    path.write_bytes(path.read_bytes().replace(b"mV      ", b"mV" + bytes(6)))
    np.testing.assert_allclose(open_recording(path).signal, 1000 * SMALL.signal, atol=10)


def with_status(folder, status):
    limits = (-(2**23), 2**23 - 1)
    channel = edfio.BdfSignal(status.astype(float), 100, label="Status", physical_range=limits)
    write_edf(folder / "run.bdf", SMALL, [channel])
    return open_recording(folder / "run.bdf")


def pulses(codes):
    status = np.zeros(SMALL.n_samples, int)
    for number, code in enumerate(codes):
        status[105 + 500 * number :][:10] = code
    return status


@settings(max_examples=15)
@given(
    pauses=st.sets(st.sampled_from([250, 800, 1333, 1900]), min_size=1),
    state=st.sampled_from([0, 4 << 17, 1 << 20, -(1 << 23)]),
    flags_start=st.booleans(),
)
def test_bit_16_ends_a_stretch(tmp_path, pauses, state, flags_start):
    status = pulses([1, 2, 1, 2]) + state
    for start in [0] * flags_start + sorted(pauses):
        status[start : start + 100] += 1 << 16
    recording = with_status(tmp_path, status)
    assert (recording.breaks, recording.bad_spans) == (tuple(sorted(pauses)), ())


@settings(max_examples=15)
@given(st.lists(st.integers(2**16, 2**23 - 1).map(lambda code: code | 1), min_size=1, max_size=3))
def test_another_makers_large_codes_cut_nothing(tmp_path, codes):
    recording = with_status(tmp_path, pulses([*codes, 2_000_000]))
    assert (recording.breaks, recording.bad_spans) == ((), ())
