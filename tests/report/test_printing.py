"""Figures at the width of a journal's column."""

from itertools import combinations
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.text import Text

from rolandic.report import style
from rolandic.report.printing import for_print, missing_letters, vector_files
from rolandic.report.sections import trajectories

LONG = "my_very_long_network_name_with_attention_and_more"
# Machado, Oliveira and Fernandes (2009), for linear RGB.
BLINDNESS = {
    "protanopia": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "deuteranopia": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "tritanopia": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
}


def test_a_figure_is_laid_out_for_a_column_with_real_text():
    labels = [r"$\nonsense$", "_hidden", "é µ β <&>", LONG]
    figure, (axes,) = style.new_figure()
    for label in labels:
        axes.plot([0, 1], label=label)
    axes.imshow(np.eye(2), aspect="auto")
    axes.set_yticks([0, 1], [style.wrapped(LONG, 48), "b"])
    style.legend(figure, axes)
    printed = for_print(figure, "Simulated data")
    assert (printed.get_figwidth(), figure.get_figwidth()) == (3.5, 7)
    assert min(text.get_fontsize() for text in printed.findobj(Text)) >= 7
    assert printed.axes[0].get_yticklabels()[0].get_text().replace("\n", "") == LONG
    assert printed.axes[0].get_position().width > 0.5
    files = vector_files(printed)
    drawing = ElementTree.fromstring(files[".svg"])
    assert drawing.get("width") == "252pt"
    assert {*labels[:3], "Simulated data"} <= set(drawing.itertext())
    assert b"<image" not in files[".svg"]
    assert b"/FontFile2" in files[".pdf"]
    assert b"/Type3" not in files[".pdf"]
    assert not missing_letters(printed)


def test_panels_flow_into_a_column_and_a_fixed_row_of_them_takes_two():
    narrow = for_print(style.panels(3)[0])
    assert (narrow.get_figwidth(), narrow.axes[0].get_gridspec().get_geometry()) == (3.5, (2, 2))
    figure, axes = style.new_figure(1, 3, (9, 3))
    axes[0].set_title("手")
    assert (for_print(figure).get_figwidth(), missing_letters(figure)) == (7.2, {"手"})


def as_seen(colour, matrix):
    """The colour in CIELAB, as a colour-blind reader sees it."""
    linear = np.clip(matrix @ np.array(to_rgb(colour)) ** 2.2, 0, 1)
    to_xyz = [[0.434, 0.376, 0.190], [0.213, 0.715, 0.072], [0.018, 0.109, 0.873]]
    x, y, z = np.cbrt(to_xyz @ linear)
    return np.array([116 * y - 16, 500 * (x - y), 200 * (y - z)])


@pytest.mark.parametrize("matrix", BLINDNESS.values(), ids=BLINDNESS)
def test_series_differ_to_the_colour_blind_or_else_in_shape(matrix):
    def are_apart(*colours):
        first, second = (as_seen(colour, matrix) for colour in colours)
        return np.linalg.norm(first - second) > 30

    for pair in combinations(range(7), 2):
        dashes, markers = ({style.line(i)["linestyle"] for i in pair}, [*map(style.points, pair)])
        assert are_apart(*map(style.colour, pair)) or len(dashes) == 2
        assert markers[0]["marker"] != markers[1]["marker"]
    states = set(trajectories._STATE_COLOURS.values())
    assert all(are_apart(*pair) for pair in combinations(states, 2))
