from pathlib import Path

import pytest

from tests.support.people import FILES, assert_refused, louder, noise, own_network, store, succeeded

pytestmark = pytest.mark.usefixtures("no_report")
SEARCH = ("-m", "hydra/sweeper=optuna", "search.subjects=[S1]", "model.net.lr=0.1,0.2")


@pytest.fixture
def benchmark(rolandic):
    for seed in (1, 2):
        store(louder(noise(seed)), f"S{seed}")
    own_network()
    return lambda *options: rolandic("benchmark", *FILES, "model=[net.yaml,csp_lda]", *options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["reference=net.yaml"], "Choose from: csp_lda, net."),
        (["reference=csp_lda:cue", "controls.cue=true"], "Choose from: csp_lda, net."),
        (["reference=csp", *SEARCH], "unknown reference 'csp'"),
        (["-m", "reference=net,csp_lda"], "cannot be swept"),
    ],
)
def test_a_wrong_reference_is_refused_before_any_fit(benchmark, options, words):
    assert_refused(benchmark(*options, "out=r"), words)
    assert not list(Path("r").glob("units/*.gz"))


@pytest.mark.parametrize("reference", ["net", "net:lr=0.2", "csp_lda"])
def test_it_names_a_model_or_one_of_its_settings(benchmark, reference):
    succeeded(benchmark("-m", "model.net.lr=0.1,0.2", f"reference='{reference}'", "dry_run=true"))
