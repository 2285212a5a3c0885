import numpy as np
import pytest
from rich.console import Console

from rolandic.deploy.cues import Cue
from rolandic.online.decoder import Decision
from rolandic.online.display import Feedback, big_text, class_bar, directions


def screen(feedback, width=80, height=24):
    console = Console(width=width, height=height, color_system=None)
    with console.capture() as captured:
        console.print(feedback)
    return captured.get().splitlines()


def running(manifest, answer):
    feedback = Feedback(manifest)
    feedback.source, feedback.has_markers = "amp", True
    feedback.take(Decision(0, 0, np.array(answer), None))
    return feedback


@pytest.mark.parametrize(
    ("classes", "expected"),
    [
        (("right_hand", "left_hand"), {"left": "left_hand", "right": "right_hand"}),
        (("both_hands", "right_hand"), {"up": "both_hands", "right": "right_hand"}),
        (("hand", "elbow"), {"left": "hand", "right": "elbow"}),
    ],
)
def test_the_bar_points_as_in_the_study(classes, expected):
    assert directions(classes) == expected


@pytest.mark.parametrize(("left", "cells"), [(0.5, (0, 0)), (0.75, (20, 0)), (0.0, (0, 40))])
def test_the_bar_grows_from_chance_towards_the_leading_class(left, cells):
    row = class_bar(("left_hand", "right_hand"), np.array([left, 1 - left]), 82, 5, "red")[0].plain
    assert (row[:40].count("█"), row[42:].count("█")) == cells


def test_the_cue_and_the_accuracy_against_chance_are_shown_large(model):
    feedback, cue = running(model.manifest, [0.2, 0.8]), Cue("T2", "right_hand")
    for trial in range(80):
        label = model.manifest.outputs[trial % 2]
        feedback.take(Decision(0, 0, np.eye(2)[(trial + (trial < 20)) % 2], Cue("T", label)))
    feedback.show_cue(cue)
    shown = "\n".join(screen(feedback))
    assert "accuracy 75.0% (60 of 80 trials); chance reaches 58.8%" in shown
    for text in ("right hand", "75% vs 59%"):
        assert all(row.plain.strip() in shown for row in big_text(text, 80, ""))


@pytest.mark.parametrize(("width", "dot"), [(80, "██"), (50, "█")])
def test_block_letters_are_as_large_as_the_width_allows(width, dot):
    rows = [row.plain for row in big_text("right hand", width, "")]
    assert len(rows) == 5
    assert all(width / 2 < len(row) <= width for row in rows)
    assert rows[1].split()[0] == dot


@pytest.mark.parametrize(("text", "width"), [("right hand", 20), ("左手", 80)])
def test_what_block_letters_cannot_show_is_plain_text(text, width):
    assert [row.plain for row in big_text(text, width, "")] == ["", "", text.upper(), "", ""]


def test_a_broken_window_takes_the_bar_down(model):
    feedback = running(model.manifest, [0.0, 1.0])
    feedback.advance(3, {"gaps": 1}, deciding=False)
    shown = "\n".join(screen(feedback))
    assert "███" not in shown
    assert "NO DECISION | amp | 3 s | gaps: 1" in shown


@pytest.mark.parametrize("size", [(80, 24), (40, 12), (200, 60)])
@pytest.mark.parametrize(
    ("goal", "outputs"),
    [
        ("classes", ("[red]左手", "b")),
        ("classes", ("left_hand", "right_hand", "both_hands")),
        ("classes", ("a", "b", "c", "d")),
        ("coordinates", ("left_x", "left_y", "left_z", "right_x", "right_y", "right_z")),
    ],
)
def test_every_output_is_named_and_the_display_fits(model, goal, outputs, size):
    manifest = model.manifest.changed(goal=goal, outputs=outputs)
    lines = screen(running(manifest, np.eye(len(outputs))[0]), *size)
    assert len(lines) == size[1]
    assert all(name in "".join(lines) for name in outputs)
