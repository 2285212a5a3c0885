"""The leaderboard and the time left, on made-up units."""

import io
from types import SimpleNamespace

import pandas as pd
import pytest
from rich.console import Console

from rolandic.cli import progress
from rolandic.results import standings as module
from rolandic.results.entries import Entry
from rolandic.results.run_folder import UnitStore
from rolandic.results.standings import Standings


class Sweep:
    def __init__(self, folder, pipelines, n_subjects, metric="roc_auc"):
        self.store, self.metric = UnitStore(folder), metric
        entries = [
            Entry(
                {"dataset": "lab", "subject": str(subject), "pipeline": name, "seed": 0},
                {"variant": "eog" if name.endswith(":eog") else "", "simulated": True},
                SimpleNamespace(key=self.key(name, subject)),
            )
            for subject in range(n_subjects)
            for name in pipelines
        ]
        self.standings = Standings(entries, self.store)

    def key(self, name, subject):
        return f"{name.encode().hex()}-{subject}"

    def save(self, name, subject, score, seconds=1.0):
        results = pd.DataFrame({"score": [score], "metric": self.metric})
        tables = {"results": results, "folds": pd.DataFrame({"fit_seconds": [seconds]})}
        self.store.save(self.key(name, subject), tables)

    def finish(self, name, subject, *outcome):
        self.save(name, subject, *outcome)
        return self.standings.add(self.key(name, subject))

    def places(self):
        (board,) = self.standings.leaderboards
        return board.subjects, [(one.pipeline, one.score) for one in board.places]


def test_an_easy_subject_does_not_lift_the_setting_that_got_there_first(tmp_path):
    sweep = Sweep(tmp_path, ["a", "b", "a:eog"], 2)
    sweep.save("a", 0, 0.5)  # before the sweep was resumed
    sweep.standings.begin()
    assert sweep.finish("b", 0, 0.6) == "roc_auc 0.600"
    sweep.finish("a:eog", 0, 0.9)
    sweep.finish("a", 1, 1.0)
    assert sweep.places() == (1, [("b", 0.6), ("a", 0.5)])
    sweep.finish("b", 1, 0.8)
    assert sweep.places() == (2, [("a", 0.75), ("b", 0.7)])
    assert sweep.standings.add(sweep.key("a:eog", 1)) == "failed"


def test_the_lowest_error_leads(tmp_path):
    sweep = Sweep(tmp_path, "ab", 1, "rmse")
    sweep.standings.begin()
    sweep.finish("a", 0, 2.0), sweep.finish("b", 0, 1.0)
    assert sweep.places() == (1, [("b", 1.0), ("a", 2.0)])


@pytest.mark.parametrize("workers", [1, 4])
def test_the_time_left_counts_each_setting_at_its_own_cost(tmp_path, monkeypatch, workers):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: clock.now))
    sweep = Sweep(tmp_path, ["slow", "fast"], 10)
    sweep.standings.begin()
    assert sweep.standings.seconds_left() is None
    clock.now += 3600  # in a cluster's queue
    for name, subject in [("slow", 0), *(("fast", subject) for subject in range(10)), ("slow", 1)]:
        seconds = {"slow": 100, "fast": 1}[name]
        clock.now += seconds / workers
        sweep.finish(name, subject, 0.5, seconds)
    assert sweep.standings.seconds_left() == pytest.approx(800 / workers, rel=0.05)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("file", "variable"), [(io.StringIO, "FORCE_COLOR"), (Terminal, "JPY_PARENT_PID")]
)
def test_a_coloured_log_and_a_notebook_get_lines(monkeypatch, file, variable):
    monkeypatch.setenv("TERM", "xterm-color")
    monkeypatch.setenv(variable, "1")
    monkeypatch.setattr(progress, "messages", screen := Console(file=file(), highlight=False))
    terminal = progress.TerminalProgress()
    with terminal.stage("fitting", 1):
        terminal.advance("one")
    assert screen.file.getvalue() == "Fitting 1 unit...\n[1/1] one\n"


def test_a_terminal_shows_the_leaders_the_baseline_and_the_time_left(tmp_path, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    screen = Console(file=Terminal(), width=80, height=14, color_system=None)
    monkeypatch.setattr(progress, "messages", screen)
    names = [*(f"net:a=[{number}]" for number in range(20)), "csp"]
    sweep, terminal = Sweep(tmp_path, names, 2), progress.TerminalProgress()
    sweep.standings.begin()
    for rank, name in enumerate(names):
        sweep.finish(name, 0, 0.9 - rank / 100)
    with terminal.stage("fitting", 42, sweep.standings):
        terminal.advance("one")
    shown = screen.file.getvalue()
    for text in ("lab (simulated data), on the 1 subject", "net:a=[0]", "0.700", "csp", " left"):
        assert text in shown
    assert "net:a=[12]" not in shown
