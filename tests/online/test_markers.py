import pytest

from rolandic.deploy.cues import CueReader


def reader(model, left, right):
    return CueReader(model.manifest.changed(markers={"left_hand": (left,), "right_hand": (right,)}))


@pytest.mark.parametrize("trained", ["Stimulus/S  1", "S  1", "1"])
@pytest.mark.parametrize("live", ["Stimulus/S  1", "S  1", "1", "1.0", " 1\n"])
def test_a_marker_is_known_by_its_aliases(model, trained, live):
    assert reader(model, trained, "2").read_marker(live).label == "left_hand"


@pytest.mark.parametrize("live", ["Response/R  1", "R  1", "11", "Comment/S  1x"])
def test_other_markers_are_reported_once(model, live, caplog):
    cues = reader(model, "Stimulus/S  1", "Stimulus/S  2")
    assert [cues.read_marker(live), cues.read_marker(live)] == [None, None]
    assert caplog.text.count("Ignoring the marker") == 1


def test_a_markers_own_name_wins_over_anothers_alias(model):
    assert reader(model, "Stimulus/S  1", "1").read_marker("1").label == "right_hand"


def test_numbered_markers_do_not_flood_the_terminal(model, caplog):
    cues = CueReader(model.manifest)
    assert not any(cues.read_marker(f"trial {number}") for number in range(100))
    assert len(caplog.records) == 10
