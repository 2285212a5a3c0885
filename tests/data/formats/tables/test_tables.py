"""Signals, events and participants, as people and spreadsheets save them."""

import csv
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rolandic.common.errors import UserError
from rolandic.data.formats.open_recording import open_recording
from rolandic.data.formats.options import ReadOptions
from rolandic.data.formats.tables.table import read_participants
from rolandic.data.formats.text import number
from tests.support.formats import event_pairs, written

SIGNAL = [["time", "C3", "C4", "marker"]] + [
    [row / 100, row * 1.25 - 3, 7.5 - row % 3, {2: "left", 9: "Fuß"}.get(row, "")]
    for row in range(20)
]
EVENTS = [["onset", "label"], [1.5, "left"], [6.25, "Fuß"], [11.0, "left"]]
PARTICIPANTS = [["subject", "Age in years", "hand"], ["01", 23.5, "Fuß"], ["02", 31.0, "right"]]

STYLES = st.fixed_dictionaries(
    {
        "marks": st.sampled_from([",.", ";.", ";,", "\t.", "\t,"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
        "ending": st.sampled_from(["\n", "\r\n", "\r"]),
        "title": st.sampled_from(
            [[], [["Motor study, day 2"], []], [["# exported"], ["Lab", "3"]]]
        ),
        "header": st.sampled_from([str, str.upper, " {} ".format]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "empty_rows": st.booleans(),
        "spaces": st.booleans(),
    }
)


def saved(rows, marks, encoding, ending, title, header, quoting, empty_rows, spaces):
    def cell(value):
        text = str(value).replace(".", marks[1]) if isinstance(value, float) else value
        return f" {text} " if spaces and text else text

    body = [[cell(value) for value in row] for row in rows[1:]]
    if empty_rows:
        body = [body[0], [], *body[1:], [""] * len(rows[0]), []]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=marks[0], lineterminator=ending, quoting=quoting)
    writer.writerows([*title, [header(name) for name in rows[0]], *body])
    return text.getvalue().encode(encoding)


@pytest.fixture
def events(tmp_path):
    """Read a recording of 21 s at 100 Hz with this table beside it."""
    recording = written(tmp_path, "run.edf")

    def read(content, name="run_events.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return open_recording(recording, ReadOptions(**options))

    return read


@given(style=STYLES)
def test_signals_in_any_style(tmp_path, style):
    (tmp_path / "run.csv").write_bytes(saved(SIGNAL, **style))
    recording = open_recording(tmp_path / "run.csv")
    assert (recording.channels, recording.sfreq) == (("C3", "C4"), 100)
    np.testing.assert_allclose(recording.signal.T, [row[1:3] for row in SIGNAL[1:]])
    assert event_pairs(recording) == [(0.02, "left"), (0.09, "Fuß")]


@given(style=STYLES)
def test_events_in_any_style(events, style):
    assert event_pairs(events(saved(EVENTS, **style))) == list(map(tuple, EVENTS[1:]))


@given(style=STYLES)
def test_participants_in_any_style(tmp_path, style):
    (tmp_path / "people.csv").write_bytes(saved(PARTICIPANTS, **style))
    table = read_participants(tmp_path / "people.csv")
    assert list(table) == ["subject", "age_in_years", "hand"]
    assert table.to_numpy().tolist() == PARTICIPANTS[1:]


def workbook(rows):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the session"])
    sheet = book.create_sheet()
    for row in [["Motor study"], [], *rows]:
        sheet.append([None, *row])
    book.save(content := io.BytesIO())
    return content.getvalue()


def test_workbooks(events, tmp_path):
    assert event_pairs(events(workbook(EVENTS), "RUN_Events.xlsx")) == list(map(tuple, EVENTS[1:]))
    (tmp_path / "people.xlsx").write_bytes(workbook(PARTICIPANTS))
    assert read_participants(tmp_path / "people.xlsx").to_numpy().tolist() == PARTICIPANTS[1:]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("label", ["é", "côté", "µV", "°C", "Ñ", "€"])
def test_a_few_accents_are_read_rightly(events, label, encoding):
    recording = events(f"1,{label}\n6,{label}\n".encode(encoding))
    assert event_pairs(recording) == [(1, label), (6, label)]
    assert ("read as cp1252" in " ".join(recording.notes)) == (encoding == "cp1252")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_an_accent_far_into_a_signal_table(tmp_path, encoding):
    rows = [f"{row % 13},{row % 11},{'Fuß' if row == 200_000 else ''}" for row in range(200_100)]
    (tmp_path / "run.csv").write_text("\n".join(["C3,C4,marker", *rows]), encoding)
    recording = open_recording(tmp_path / "run.csv", ReadOptions(sfreq=100))
    assert event_pairs(recording) == [(2000, "Fuß")]


@pytest.mark.parametrize(
    ("labels", "encoding"),
    [
        (["левая", "правая"], "cp1251"),
        (["左手", "右手"], "gbk"),
        (["ひだり", "右手"], "cp932"),
        (["왼손", "오른손"], "cp949"),
        (["left", "right"], "utf-16-le"),
        (["left", "Fuß"], "utf-16-be"),
    ],
)
def test_other_encodings_are_recognised_and_can_be_named(events, labels, encoding):
    text = f"onset,label\n1,{labels[0]}\n6,{labels[1]}\n"
    assert [event.label for event in events(text.encode(encoding)).events] == labels
    for content in (text.encode(encoding), text.encode()):  # Unicode files may lie beside it
        assert [event.label for event in events(content, encoding=encoding).events] == labels


def test_a_wrong_encoding_is_refused(events):
    with pytest.raises(UserError, match="is not gbk text"):
        events("onset,label\n1,Fuß\n".encode("cp1252"), encoding="gbk")


@pytest.mark.parametrize(
    "content",
    [
        "1.5,left\n6,right\n",
        "onset,label\n1.5,\x1b[32mleft\x1b[0m\n6,right\n",
        "onset label\n1.5 left\n6 right\n",
        "Label,Onset (ms)\nleft,1500\nright,6000\n",
        "onset,label\nms,\n1500,left\n6000,right\n",
        "sample,movement\n150,left\n600,right\n",
        "onset\tduration\ttrial_type\tvalue\n6\t4\tright\t2\n1.5\t4\tleft\t1\n9\t1\tn/a\t0\n",
        "Start time,10:30\nonset,label\n1.5,left\n6,right\nTotal,2\n",
    ],
)
def test_events_under_other_headers(events, content):
    assert event_pairs(events(content)) == [(1.5, "left"), (6, "right")]


def test_the_table_wins_and_its_labels_are_tidied(events):
    recording = events("onset,label,code\n2,Hand ,7\n7,hand,7\n12,hand,7\n17,2.0,8\n")
    assert event_pairs(recording) == [(2, "hand"), (7, "hand"), (12, "hand"), (17, "2")]
    assert [event.aliases for event in recording.events] == [("7",)] * 3 + [()]
    assert "is used instead of its own 4" in " ".join(recording.notes)


@pytest.mark.parametrize(
    ("content", "doubt", "options"),
    [
        ("onset,label\n150,a\n600,b\n", "onset_unit=samples", {"onset_unit": "samples"}),
        ("onset,label\n1500,a\n6000,b\n", "milliseconds", {"onset_unit": "milliseconds"}),
        ("onset\tlabel\n1,500\ta\n6,000\tb\n", "dataset.decimal", {"decimal": "comma"}),
        ("onset,arm,leg\n1.5,a,x\n6,b,y\n", "dataset.markers=arm", {"markers": "arm"}),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(events, content, doubt, options):
    with pytest.raises(UserError, match=doubt):
        events(content)
    assert event_pairs(events(content, **options)) == [(1.5, "a"), (6, "b")]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("onset,label\n1,a\nsoon,b\n", "line 3: the onset 'soon'"),
        ("onset,label\n1,5,a\n", "line 2: 3 cells"),
        ('onset,label\n1,"a\n6,b\n', "line 2: a quote"),
        ("when,what\n1,a\n", "columns onset and label"),
    ],
)
def test_a_broken_events_table_names_the_line(events, content, message):
    with pytest.raises(UserError, match=message):
        events(content)


def test_a_table_beside_ready_cut_trials_labels_them_in_order(tmp_path):
    path = written(tmp_path, "run.npz")
    (tmp_path / "run_events.csv").write_text("onset,label\n9,b\n1,a\n20,c\n300,d\n")
    assert event_pairs(open_recording(path)) == [(0, "a"), (4.01, "b"), (8.02, "c"), (12.03, "d")]
    (tmp_path / "run_events.csv").write_text("onset,label\n1,a\n")
    with pytest.raises(UserError, match="1 events for 4 ready-cut trials"):
        open_recording(path)


def test_two_events_tables_are_not_chosen_between(events):
    events("onset,label\n1,a\n")
    with pytest.raises(UserError, match="2 events tables"):
        events("onset\tlabel\n1,b\n", "run_events.tsv")


def test_participants_of_bids(tmp_path, caplog):
    path = tmp_path / "participants.tsv"
    path.write_text("participant_id\tage\nsub-01\tn/a\nsub-NA\t89+\nsub-3\t30\nsub-4\t40\n")
    table = read_participants(path)
    assert table["subject"].tolist() == ["01", "NA", "3", "4"]
    pd.testing.assert_series_equal(table["age"], pd.Series([None, None, 30.0, 40.0], name="age"))
    assert "89+" in caplog.text
    path.write_text("subject\tage\n1\t20\n01\t30\n")
    with pytest.raises(UserError, match="more than one row for subject 1, 01"):
        read_participants(path)


def test_a_markdown_fence_is_no_subject(tmp_path):
    (tmp_path / "participants.tsv").write_text("```tsv\nsubject\tage\nann\t20\n```\n")
    assert read_participants(tmp_path / "participants.tsv")["subject"].tolist() == ["ann"]


@given(value=st.floats(-1e9, 1e9))
def test_numbers_in_any_locale(value):
    english = f"{value:,.2f}"
    german = english.translate(str.maketrans(",.", ".,"))
    french = german.replace(".", "\u202f").replace("-", "\u2212")
    assert number(english) == number(german, ",") == number(french, ",") == round(value, 2)
