"""A recording's date comes from its header, also where MNE needs help to open that."""

import struct
from datetime import UTC, datetime

import pytest

from rolandic.data.formats.discovery.dates import recorded_at
from tests.support.formats import small_recording, to_raw, write_gdf

START = datetime(2024, 3, 5, 12, tzinfo=UTC)


def exported(path):
    to_raw(small_recording()).set_meas_date(START).export(path, verbose="error")
    return path


@pytest.mark.parametrize("name", ["run.edf", "run.bdf", "run.vhdr"])
def test_dates_under_names_in_upper_case(tmp_path, name):
    exported(tmp_path / name)
    for file in list(tmp_path.iterdir()):
        file.rename(file.with_name(file.name.upper()))
    assert recorded_at(tmp_path / name.upper()) == START


def test_an_edf_that_is_cut_short_keeps_its_date_and_an_anonymous_one_has_none(tmp_path):
    content = (path := exported(tmp_path / "run.edf")).read_bytes()
    path.write_bytes(content[: len(content) // 2])
    assert recorded_at(path) == START
    path.write_bytes(content[:88] + b"Startdate X X X X".ljust(80) + content[168:])
    assert recorded_at(path) is None


def test_brainvision_markers_in_latin_1(tmp_path):
    markers = exported(tmp_path / "run.vhdr").with_suffix(".vmrk")
    markers.write_bytes(markers.read_bytes().replace(b"right", "Stöße".encode("latin-1")))
    assert recorded_at(tmp_path / "run.vhdr") == START


@pytest.mark.parametrize("has_third_block", [False, True])
def test_gdf(tmp_path, has_third_block):
    write_gdf(path := tmp_path / "run.gdf", small_recording())
    assert recorded_at(path) is None
    content = bytearray(path.read_bytes())
    struct.pack_into("<II", content, 168, 2**31, START.toordinal() + 366)
    if has_third_block:
        content[184], content[1024:1024] = 5, b"\x03\x02\0\0ab".ljust(256, b"\0")
    path.write_bytes(content)
    assert recorded_at(path) == START
