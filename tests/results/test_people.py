from pathlib import Path

import pytest

from rolandic.common.csv_files import read_csv
from tests.support.people import FILES, louder, noise, store, succeeded

pytestmark = pytest.mark.usefixtures("no_report")


def test_a_copy_in_another_dataset_is_the_same_person(rolandic):
    for root, seeds in (("lab", (1, 2, 3)), ("clinic", (3, 4))):
        for number, seed in enumerate(seeds):
            store(louder(noise(seed), gain=1.03), f"S{number}", root=root)
    options = "model=csp_lda", "protocol.n_folds=2", "dataset.root=lab,clinic"
    succeeded(rolandic("benchmark", "-m", "dataset=files", *options, "out=r"))
    known = read_csv(Path("r/results.csv")).set_index(["dataset", "subject"])["person"].dropna()
    assert known.to_dict() == {("lab", "S2"): "lab/S2", ("clinic", "S0"): "lab/S2"}


def test_another_reference_finds_the_same_run(rolandic):
    store(louder(noise(1)))
    for reference in ("null", "csp_lda"):
        succeeded(rolandic("benchmark", *FILES, "model=csp_lda", f"reference={reference}"))
    assert len(list(Path("runs").glob("*/units/*.gz"))) == 1
