import pytest

from rolandic.common.disclosure import with_short_paths


@pytest.mark.parametrize("root", ["/", "~/", "C:\\", "\\\\"])
def test_a_path_loses_its_folders(root):
    assert with_short_paths(f"in {root}home/me\\run.edf") == "in …/run.edf"


@pytest.mark.parametrize("text", [r"\alpha\beta", r"a &\b beats c &\d", "CSP / LDA or A/B"])
def test_a_name_with_backslashes_is_no_path(text):
    assert with_short_paths(text) == text
