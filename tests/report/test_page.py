import warnings
from itertools import pairwise
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from rolandic.report.benchmark import write_report
from rolandic.report.page import Chart, Paragraph, Section, Table, write_page
from rolandic.report.scalp import can_map, draw_scalp, position_notes
from rolandic.report.style import legend, name_ticks, new_figure, svg
from tests.support.browser import chromium
from tests.support.pages import Page
from tests.support.runs import noisy, predictions, results, run_of

MARKUP = "<script>document.title='ran'</script>"


def test_the_page_in_a_browser(tmp_path):
    table = results(noisy(6, **{MARKUP: 0.1, "=1+1 & a_b": 0}), dataset="<img src=x>")
    run = run_of(table, name="</title>", predictions=predictions(table, {"$x^": 0.7, "手": 0.6}))
    write_report([run], tmp_path / "page.html")
    with chromium(tmp_path / "profile") as browser:
        browser.open(tmp_path / "page.html")
        assert browser.evaluate("document.title") == "Benchmark “</title>” on <img src=x>"
        assert browser.evaluate("document.querySelector('.lead').innerText").startswith(MARKUP)
        assert browser.evaluate("document.scripts.length") == 0
        widths = browser.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert len(widths) > 4
        assert all(widths)
        assert browser.evaluate("document.documentElement.scrollWidth <= innerWidth")
        targets = "[...document.querySelectorAll('nav a')].map(a => document.querySelector(a.hash))"
        assert browser.evaluate(f"{targets}.every(Boolean)")
        for event in ("Log.entryAdded", "Runtime.exceptionThrown", "Runtime.consoleAPICalled"):
            assert browser.seen(event) == []
        requests = {one["request"]["url"] for one in browser.seen("Network.requestWillBeSent")}
        assert {url for url in requests if url[:5] != "data:"} == {
            (tmp_path / "page.html").as_uri()
        }

        rows = (
            browser.download("a[download^='mean'][download$='.csv']", tmp_path)
            .decode()
            .splitlines()
        )
        latex = browser.download("a[download^='mean'][download$='.tex']", tmp_path).decode()
    mean = table.groupby("pipeline")["score"].mean()["=1+1 & a_b"]
    assert rows[2].split(",")[:3] == ["'=1+1 & a_b", "6", "AUC"]
    assert float(rows[2].split(",")[3]) == pytest.approx(mean)
    assert rf"=1+1 \& a\_b & 6 & AUC & {mean:.3f} &" in latex


def test_no_table_overflows_at_1200_pixels(tmp_path, monkeypatch):
    monkeypatch.setattr("rolandic.report.page.svg", lambda figure: "")
    options = [f"model.{'W' * 30}.option_number_{number}" for number in range(8)]
    names = ["W" * 70, "a_rather_long_name:n_filters=4,recipe.lr=0.01,recipe.stopping=none", "b"]
    metrics = dict.fromkeys(("roc_auc", "kappa", "sensitivity", "specificity", "f1"), 1.5e-7)
    tables = [
        results(noisy(6, size, **{f"{name}:{size}": 0 for name in names}), dataset=dataset)
        .assign(parameters=123456789, **metrics)
        .assign(**dict.fromkeys(options, f"a_long_value_{size}"))
        for dataset in ("lab", "M" * 60)
        for size in (1, 2)
    ]
    run = run_of(*tables, swept=options[:3], config={"out": "x" * 500})
    write_report([run], tmp_path / "page.html")
    with chromium(tmp_path / "profile") as browser:
        window = {"width": 1200, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        browser.call("Emulation.setDeviceMetricsOverride", **window)
        browser.open(tmp_path / "page.html")
        browser.evaluate("document.querySelectorAll('details').forEach(one => one.open = true)")
        boxes = "[...document.querySelectorAll('html, .scroll')]"
        beyond = browser.evaluate(f"{boxes}.map(box => box.scrollWidth - box.clientWidth)")
        lines = (
            "[...document.querySelectorAll('td.number')].map(cell => {"
            "const range = new Range(); range.selectNodeContents(cell);"
            "return range.getClientRects().length})"
        )
        assert browser.evaluate(f"Math.max(...{lines})") == 1
    assert len(beyond) > 20
    assert set(beyond) == {0}


def test_a_long_table_is_cut_on_the_page_but_saved_whole(tmp_path):
    table = Table(pd.DataFrame({"x": range(1000)}), "Long")
    write_page(tmp_path / "page.html", "", [Section("A", [table])])
    page = Page(tmp_path / "page.html")
    assert "The first 300 of 1000 rows" in page.text
    assert len(page.table("long")) == 1000


def test_a_figure_that_cannot_be_drawn_costs_only_itself(tmp_path):
    figure, (axes,) = new_figure()
    axes.xaxis.set_major_formatter(lambda value, position: 1 / 0)
    write_page(
        tmp_path / "page.html", "", [Section("A", [Chart(figure, "Bad"), Paragraph("Rest")])]
    )
    assert "The figure 'Bad' could not be made" in Page(tmp_path / "page.html").text
    assert "Rest" in Page(tmp_path / "page.html").text


def test_labels_stay_text_in_figures():
    labels = [r"$\nonsense$", "左手", "a<b&c", "_hidden", "bell\x07"]
    figure, (axes,) = new_figure()
    for label in labels:
        axes.plot([1, 1000], label=label)
    axes.set_yscale("log")
    legend(figure, axes)
    with warnings.catch_warnings(action="error"):
        shown = set(ElementTree.fromstring(svg(figure)).itertext())
    assert {*labels[:4], "100"} <= shown


@pytest.mark.parametrize("count", [3, 30, 109])
@pytest.mark.parametrize("pattern", ["{}", "sub-{:03d}"])
def test_names_on_an_axis_do_not_overlap(count, pattern):
    figure, (axes,) = new_figure(size=(10, 3))
    name_ticks(axes, [pattern.format(number) for number in range(count)])
    FigureCanvasAgg(figure).draw()
    boxes = [label.get_window_extent() for label in axes.get_xticklabels()]
    assert len(boxes) >= min(count, 50)
    assert not any(left.overlaps(right) for left, right in pairwise(boxes))


def test_a_scalp_map_has_the_left_on_the_left_and_skips_unknown_channels():
    channels = ["Fz", "EEG C3-REF", "Cz", "c4", "Pz", "aux"]
    _, (axes,) = new_figure()
    picture = draw_scalp(axes, np.array([0, 1, 0, -1, 0, 99]), channels)
    left, right = np.hsplit(picture.get_array(), 2)
    assert np.nanmean(left) > 0 > np.nanmean(right)
    assert picture.get_clim() == (-1, 1)
    assert "aux" in position_notes(channels)[0].text


def test_too_few_positions_give_a_note_in_place_of_a_map():
    channels = ["C3", "ch2", "ch3", "ch4"]
    assert not can_map(channels)
    assert draw_scalp(new_figure()[1][0], np.ones(4), channels) is None
    assert position_notes(channels)[0].warning
