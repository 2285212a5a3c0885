import subprocess
import sys

import pytest

from tests.support.pages import Page
from tests.support.runs import noisy, results, run_of, save


@pytest.fixture
def folders(tmp_path):
    return [
        save(run_of(results(noisy(8, a=gain))), tmp_path / name / "out")
        for name, gain in (("old", 0), ("new", 0.1))
    ]


def test_runs_are_compared_under_names_that_differ(rolandic, folders, tmp_path):
    outcome = rolandic("report", *folders, "old/out", "--out", "pages/both.html")
    assert outcome.status == 0
    assert outcome.out.startswith("a [new/out] beats a [old/out] by 0.100 AUC")
    assert len(Page(tmp_path / "pages" / "both.html").table("mean-scores")) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nowhere", "--out", "page.html"], "nowhere contains no results.csv"),
        (["old/out", "--out", "new"], "is a folder"),
        (["old/out", "--out", "old/out/results.csv"], "which this command reads"),
        (["old/out", "new/out"], "Add --out"),
    ],
)
def test_bad_arguments(rolandic, folders, arguments, message):
    outcome = rolandic("report", *arguments)
    assert outcome.status == 2
    assert message in outcome.err


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text.replace("pipeline", "name"), "lacks the column(s) pipeline"),
        (lambda text: text.replace(",0.", ",about 0."), "a score that is not a number"),
    ],
)
def test_a_damaged_results_file_is_named(rolandic, folders, damage, message):
    path = folders[0] / "results.csv"
    path.write_text(damage(path.read_text()))
    outcome = rolandic("report", folders[0], "--out", "page.html")
    assert outcome.status == 2
    assert message in outcome.err


def test_a_report_needs_none_of_the_slow_libraries(folders, tmp_path):
    script = (
        "import sys; from rolandic.cli.main import main; assert main(sys.argv[1:]) == 0;"
        "assert not {'torch', 'moabb', 'hydra', 'matplotlib.pyplot'} & set(sys.modules)"
    )
    arguments = ["report", folders[0], "--out", tmp_path / "page.html"]
    subprocess.run([sys.executable, "-c", script, *arguments], check=True)
