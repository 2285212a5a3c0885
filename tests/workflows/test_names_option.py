from pathlib import Path

import pytest

from tests.support.people import FILES, assert_refused, louder, noise, store, succeeded

pytestmark = pytest.mark.usefixtures("no_report")


@pytest.fixture
def benchmark(rolandic):
    store(louder(noise(1)))
    return lambda *options: rolandic("benchmark", *FILES, "model=[csp_lda,tangent_lr]", *options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["names={csp:CSP}"], "unknown model or dataset to name 'csp'"),
        (["names={csp_lda:Ours,tangent_lr:Ours}"], "would both go by"),
        (["-m", "names.csp_lda=CSP,LDA"], "cannot be swept"),
    ],
)
def test_wrong_names_are_refused_before_any_fit(benchmark, options, words):
    assert_refused(benchmark(*options, "out=r"), words)
    assert not list(Path("r").glob("units/*.gz"))


def test_a_display_name_serves_as_the_reference(benchmark):
    succeeded(benchmark('names={csp_lda:"CSP + LDA"}', 'reference="CSP + LDA"', "dry_run=true"))
