"""No command loses a file or a result of the user's."""

import runpy
from pathlib import Path

import pytest

import rolandic as api
from rolandic.common.csv_files import read_csv
from tests.support import runs
from tests.support.people import (
    FILES,
    assert_refused,
    louder,
    noise,
    own_network,
    results_of,
    store,
    succeeded,
)

LIVE_LOG = "kind,onset,label,prediction,p_left_hand,p_right_hand\r\ntrial,2,,left_hand,1,0\r\n"
ANALYSIS = ("analyze", "dataset=files", "analysis.n_bootstraps=100")


@pytest.fixture
def recording(rolandic):
    return store(louder(noise(1)))


@pytest.fixture
def run_folder(rolandic):
    Path("run").mkdir()
    return runs.save(runs.run_of(runs.results(runs.noisy(3, csp_lda=0))), Path("run"))


def assert_kept(path, rolandic, *command):
    before = path.read_bytes()
    outcome = rolandic(*command)
    assert path.read_bytes() == before
    assert_refused(outcome, path.name)


def test_report_replaces_only_a_report(rolandic, recording, run_folder):
    Path("mine.html").write_text("<title>Benchmark notes</title>")
    for path in (recording, Path("mine.html")):
        assert_kept(path, rolandic, "report", run_folder, "--out", path)
    table = run_folder / "results.csv"
    assert_kept(table, rolandic, "report", run_folder, "--out", table, "--overwrite")
    for flags in (["--overwrite"], []):
        succeeded(rolandic("report", run_folder, "--out", "mine.html", *flags))


def test_predict_replaces_only_its_own_table(rolandic, recording):
    succeeded(rolandic("train", *FILES, "model=csp_lda", "out=m"))
    Path("live.csv").write_bytes(LIVE_LOG.encode())
    assert_kept(Path("live.csv"), rolandic, "predict", "m", recording, "--out", "live.csv")
    command = ("predict", "m", recording, "--out", "own.csv")
    for _ in range(2):
        succeeded(rolandic(*command))
    read_csv(Path("own.csv")).assign(remark="blinked").to_csv("own.csv", lineterminator="\r\n")
    assert_kept(Path("own.csv"), rolandic, *command)
    succeeded(rolandic(*command, "--overwrite"))


@pytest.mark.parametrize("command", ["analyze", "benchmark"])
def test_a_config_of_the_users_is_not_replaced(rolandic, recording, command):
    Path("config.yaml").write_text("mine: true\n")
    assert_kept(Path("config.yaml"), rolandic, command, *FILES, "out=.")


def test_analyses_of_two_folders_of_one_name_are_both_kept(rolandic):
    for seed, root in enumerate(["before/data", "after/data"]):
        store(noise(seed).pick(["C3", "Cz", "C4"]), root=root)
        succeeded(rolandic(*ANALYSIS, f"dataset.root={root}"))
    assert len(list(Path("runs").glob("*/report.html"))) == 2


@pytest.mark.usefixtures("no_report", "recording")
class TestResults:
    def test_another_benchmark_in_the_folder_keeps_the_first(self, rolandic):
        results_of(rolandic)
        before = {name: Path("r", name).read_bytes() for name in ("results.csv", "config.yaml")}
        results_of(rolandic, model="tangent_lr")
        assert {name: Path("r/earlier/1", name).read_bytes() for name in before} == before

    def test_another_module_from_python_keeps_the_results_of_the_first(self, rolandic):
        own_network()
        options = {"dataset": "files", "dataset.root": "data", "recipe.max_epochs": 1}
        for _ in range(2):
            api.benchmark(options, model=runpy.run_path("net.py")["Net"](8, 2), out="r")
        assert len(read_csv(Path("r/earlier/1/results.csv"))) == 1

    def test_a_run_is_repeated_and_extended_in_place(self, rolandic):
        for model in ("csp_lda", "csp_lda", "[csp_lda,tangent_lr]"):
            results = results_of(rolandic, model=model)
        assert len(results) == 2
        assert not Path("r/earlier").exists()

    @pytest.mark.parametrize("choice", ["[{}]", "{}"], ids=["list", "sweep"])
    def test_two_models_of_one_name_are_both_scored(self, rolandic, choice):
        for folder, c in (("v1", 1), ("v2", 2)):
            Path(folder).mkdir()
            Path(folder, "decoder.yaml").write_text(f"family: tangent\nc: {c}\n")
        results = results_of(rolandic, "-m", model=choice.format("v1/decoder.yaml,v2/decoder.yaml"))
        assert sorted(results["pipeline"]) == ["v1_decoder", "v2_decoder"]

    def test_two_datasets_of_one_name_are_both_scored(self, rolandic):
        Path("own/dataset").mkdir(parents=True)
        store(noise(2), root="more")
        for root in ("data", "more"):
            options = f"{{source: files, name: lab, root: {root}}}"
            Path(f"own/dataset/{root}.yaml").write_text(f"# @package _global_\ndataset: {options}")
        sweep = ("-m", "-cd", "own", "dataset=data,more", "model=csp_lda", "out=r")
        succeeded(rolandic("benchmark", *sweep))
        scores = read_csv(Path("r/results.csv")).set_index("dataset")["score"]
        assert scores["data"] > 0.9 > scores["more"]

    @pytest.mark.parametrize("lost", ["a row", "half a row"])
    def test_a_cut_table_gets_no_verdict_and_is_made_whole(self, rolandic, lost):
        whole = results_of(rolandic, model="[csp_lda,tangent_lr]")
        *lines, last = Path("r/results.csv").read_bytes().splitlines(keepends=True)
        Path("r/results.csv").write_bytes(b"".join([*lines, last[: 60 * ("half" in lost)]]))
        assert_refused(rolandic("report", "r", "--out", "page.html"), "results.csv")
        assert results_of(rolandic, model="[csp_lda,tangent_lr]").equals(whole)
