from rolandic.report import page
from rolandic.report.benchmark import write_report
from tests.support.pages import Page
from tests.support.runs import noisy, results, run_of


def test_the_size_stands_beside_the_fit_time_and_a_named_baseline_still_sorts(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(page, "svg", lambda figure: "")
    table = results(noisy(3, net=0.1, csp_lda=0), parameters=[100, 50, 101, 50, 100, 50])
    write_report([run_of(table, config={"names": {"csp_lda": "CSP"}})], tmp_path / "page.html")
    shown = Page(tmp_path / "page.html")
    metrics = shown.table("every-metric").set_index("model")
    assert list(metrics.columns[-2:]) == ["fit seconds", "parameters"]
    assert (metrics["parameters"] % 1 == 0).all()
    assert "sorted by CSP" in shown.text
