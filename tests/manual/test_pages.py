import json
import re
from collections import Counter

import pytest
import yaml

import rolandic
from tests.support.manual import PAGES, ROOT, listed_files, page_name


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def links(page):
    targets = re.findall(r"\]\(([^)\s]+)\)", page.read_text("utf-8"))
    return [target for target in targets if "://" not in target]


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_lead_somewhere(page):
    for link in links(page):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def linked_from(page):
    return {page, *(page.parent / link.partition("#")[0] for link in links(page))}


def test_the_readme_links_every_page_but_the_reference():
    assert {page.parent.name for page in set(PAGES) - linked_from(ROOT / "README.md")} == {
        "reference"
    }


def test_the_index_links_every_page_of_the_manual():
    assert set(PAGES) - linked_from(ROOT / "docs/index.md") == set(ROOT.glob("*.md"))


def test_the_citation_names_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == rolandic.__version__


def measured_tables():
    pattern = re.compile(r"<!-- measured: (\S+) -->\n(.*?)<!-- end -->", re.S)
    return [table for page in PAGES for table in pattern.findall(page.read_text("utf-8"))]


def test_each_measured_table_is_filled_and_stands_once():
    names = Counter(name for name, _ in measured_tables())
    assert [name for name, text in measured_tables() if "|" not in text or names[name] > 1] == []


def test_the_readmes_headline_figures_are_the_measured_ones():
    tables, readme = dict(measured_tables()), (ROOT / "README.md").read_text("utf-8")
    for name in ("left_right", "grasp_rest"):
        assert re.search(r"0\.\d{3}", tables[f"checkpoint-{name}"])[0] in readme
    gains = re.findall(r"filtered beforehand \| ([\d.]+)x", tables["speed-networks"])
    low, high = sorted(round(float(gain)) for gain in gains)
    assert f"{low} to {high} times faster" in readme


def test_no_two_pages_list_a_file_of_one_name():
    names = Counter(name for page in PAGES for name in listed_files(page))
    assert [name for name, count in names.items() if count > 1] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_a_notebook_shows_its_results_and_no_path(path):
    """`scripts/run_notebooks.py --save` stores them."""
    cells = [one for one in json.loads(path.read_text("utf-8"))["cells"] if "outputs" in one]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    texts = [output.get("text") or output["data"].get("text/plain") for output in outputs]
    assert not re.findall(r"(?<![\w.])/(?:tmp|home|root|Users|var)/\S*", str(texts))
