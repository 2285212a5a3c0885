import re

import pytest
import yaml

import rolandic
from tests.support.manual import PAGES, ROOT, code_blocks, listed_files


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def links(page):
    targets = re.findall(r"\]\(([^)\s]+)\)", page.read_text("utf-8"))
    return [target for target in targets if "://" not in target]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in links(page):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_links_every_page():
    linked = {ROOT / link.partition("#")[0] for link in links(ROOT / "README.md")}
    assert set(PAGES) - linked == {ROOT / "README.md", ROOT / "docs/index.md"}


def test_the_citation_names_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == rolandic.__version__


def test_no_python_block_is_left_without_a_test():
    """Listed files are run with their page, and the others in test_python_examples or test_save."""
    others = [
        page.stem
        for page in PAGES
        for block in code_blocks(page, "python")
        if block.partition("\n")[2] not in listed_files(page).values()
    ]
    assert others == [*["deploy"] * 3, *["python"] * 2, "simulators", "statistics", "training"]
