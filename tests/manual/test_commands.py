"""Each command that the manual or --help shows gets past every check of its options."""

import argparse
import shlex
from importlib.util import find_spec
from pathlib import Path

import pytest

from rolandic.cli.config_arguments import EXAMPLES
from tests.support.manual import PAGES, commands, listings, write_files

SHOWN = [
    *(words for page in PAGES for words in commands(page)),
    *([name, *shlex.split(line)] for name, lines in EXAMPLES.items() for line in lines),
]


class Accepted(BaseException):
    """The options are sound, and the work would start."""


def accept(*arguments, **options):
    raise Accepted


def check_models(benchmarks, *more):
    for benchmark in benchmarks:
        benchmark.checked()
    raise Accepted


@pytest.fixture
def stop_before_work(monkeypatch):
    parse_args = argparse.ArgumentParser.parse_args

    def parse(parser, argv):
        parsed = parse_args(parser, argv)
        return parsed if parser.prog == "rolandic" else accept()

    monkeypatch.setattr(argparse.ArgumentParser, "parse_args", parse)
    monkeypatch.setattr("rolandic.cli.sweep.out_folder", lambda found, **_: check_models(found))
    monkeypatch.setattr("rolandic.cli.commands.report.require_free_file", accept)
    monkeypatch.setattr("rolandic.workflows.repeat.open_latest", accept)
    monkeypatch.setattr("rolandic.workflows.analyze.Study", accept)
    monkeypatch.setattr("rolandic.workflows.train._new_model", accept)
    monkeypatch.setattr("rolandic.config.init.Init.read", accept)


@pytest.mark.parametrize("words", SHOWN, ids=lambda words: " ".join(words)[:70])
def test_a_shown_command_has_valid_options(rolandic, stop_before_work, words):
    if "hydra/sweeper=optuna" in words and not find_spec("optuna"):
        pytest.skip("needs the optuna extra")
    write_files(listings(), Path())
    with pytest.raises(Accepted):
        pytest.fail(rolandic(*words).err)


@pytest.mark.parametrize(
    "line",
    [
        "benchmark model.fbcnet.n_filter=2",
        "benchmark -m protocol.n_fold=2,3",
        "train model.fbcnet.n_filter=2",
        "analyze analysis.chanel=C3",
        "predict model run.edf --output decoded.csv",
    ],
)
def test_a_misspelt_option_would_be_noticed(rolandic, stop_before_work, line):
    assert rolandic(*line.split()).status == 2
