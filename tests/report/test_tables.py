"""Tables as LaTeX, Markdown and CSV, and the main table among them."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from rolandic.report.latex import escaped, latex_text
from rolandic.report.overview.paper_table import paper_table
from rolandic.report.tables import Table, cells, one_line
from rolandic.results.statistics.cohorts import cohorts_of
from tests.support.latex import complaints
from tests.support.runs import noisy, results, run_of

NAMES = [
    *(r"a_b%c&d\e#f$g^h~i{j}<k>|l", "[x]", "*y", "=1+1", "_z_", r"\input{x}", "'q' \"r\" `s` --t"),
    *("é ą ß µV² βΩ 手", "W" * 90, "fbcnet:n_filters=4,recipe.lr=0.01,recipe.stopping=two_stage"),
]


def main_table_of(*tables, **options):
    runs = [run_of(*tables, **options)]
    (table,) = paper_table(runs, cohorts_of(runs), ["A warning."])
    return table


def test_cells_are_rounded_for_reading():
    frame = pd.DataFrame({"n": [3.0, np.nan], "p": [0.12345, 2e-7], "flag": [True, False]})
    assert cells(frame) == [("3", "0.123", "yes"), ("", "2.0e-07", "no")]


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        (r"a_b 5% \x{y}", r"a\_b 5\% \textbackslash{}x\{y\}"),
        ("[a]*--", "{[}a]{*}-{}-"),
        ("é µ Δ² -1", r"\'{e} $\mu$ $\Delta$\textsuperscript{2} $-$1"),
        ("手", "{[}U+624B]"),
    ],
)
def test_latex_escapes_what_it_would_read_or_lacks(text, latex):
    assert escaped(text) == latex


@pytest.mark.parametrize("options", ["10pt", "12pt,twocolumn"])
def test_tables_of_any_size_and_text_compile_and_fit_an_article(tmp_path, options):
    generator = np.random.default_rng(0)
    letters = [chr(code) for code in (*range(1, 0x250), *range(0x370, 0x400), 0x2026, 0x1F600)]
    random = ["".join(generator.choice(letters, size)) for size in generator.integers(1, 40, 60)]
    numbers = pd.DataFrame(generator.normal(0, 100, (10, 10)), columns=NAMES)
    tables = [
        Table(numbers.set_axis(NAMES).reset_index(), " ".join(NAMES)),
        Table(pd.DataFrame({"a": random, "b": random[::-1]}), "".join(random[:4])),
        Table(pd.DataFrame({char: [char * 30] for char in map(chr, range(33, 127))}), "Widths"),
        Table(pd.DataFrame({"n": range(150), "text": ["word " * 900] + [""] * 149}), "Long"),
        Table(pd.DataFrame({"none": []}), "Empty"),
        main_table_of(
            *(
                results(noisy(6, seed, **dict.fromkeys(NAMES, 0)), dataset=name, seed=seed)
                for name in NAMES[:4]
                for seed in (0, 1)
            )
        ),
    ]
    for number, table in enumerate(tables):
        (tmp_path / f"{number}.tex").write_text(latex_text(table, str(number)), "ascii")
    assert complaints([f"{n}.tex" for n in range(len(tables))], tmp_path, options) == []


def test_a_split_table_keeps_every_number_beside_its_name():
    frame = pd.DataFrame(np.arange(2000).reshape(100, 20)).add_prefix("column")
    latex = latex_text(Table(frame.rename(index="row{}".format).reset_index(), "Wide and long"))
    rows = re.findall(r"^row(\d+) & (.*) \\\\$", latex, re.MULTILINE)
    found = sorted((int(row), int(cell)) for row, text in rows for cell in text.split(" & "))
    assert found == [(number // 20, number) for number in range(2000)]


@given(st.text(st.sampled_from(list("ab1 !\"#$%&'()*+-./:;<=>@[\\]^_`{|}~é\n"))))
@example(r"a\|b &amp; <i>")
def test_names_stay_text_in_markdown(name):
    text = Table(pd.DataFrame({name: [name]}), f"A {name}").as_markdown()
    tokens = MarkdownIt().enable(["table", "strikethrough"]).parse(text)
    inlines = [token.children for token in tokens if token.type == "inline"]
    assert {child.type for children in inlines for child in children} == {"text"}
    shown = ["".join(child.content for child in children) for children in inlines]
    assert shown == [one_line(f"Table: A {name}"), one_line(name), one_line(name)]


def test_the_main_table_has_models_by_datasets_and_a_caption_that_stands_alone():
    scores = noisy(8, good=0.1, bad=0)
    seeds = [results(scores, seed=0), results({k: v + 0.02 for k, v in scores.items()}, seed=1)]
    other = results({"bad": [0.5, 0.6, 0.7], "new": [0.4, 0.6, np.nan]}, dataset="other")
    table = main_table_of(*seeds, other)
    good, bad = (f"{v.mean() + 0.01:.3f} ± {v.std(ddof=1):.3f} (0.014)" for v in scores.values())
    assert table.as_markdown().splitlines()[2:] == [
        "| model | lab | other |",
        "| :--- | :--- | :--- |",
        f"| good | **{good}** | \u2013 |",
        rf"| bad | {bad}\* | **0.600 ± 0.100** |",
        "| new | \u2013 | 0.500 ± 0.141 \\[n = 2\\] |",
    ]
    facts = "AUC", "(SD) over 8 subjects (lab) and 3 subjects (other)", "within-session", "2 seeds"
    facts += "paired t-test", "* marks a model that is significantly worse than good", "A warning."
    facts += "On other: No test can find a difference with 2 subjects", "good, at p < 0.05"
    assert [fact for fact in facts if fact not in table.caption] == []
    numbers = pd.read_csv(io.StringIO(table.as_csv()), index_col=["dataset", "model"])
    assert numbers.loc[("lab", "good"), "mean"] == pytest.approx(scores["good"].mean() + 0.01)
    assert numbers.loc[("lab", "bad"), "p"] < 0.001


def test_the_bold_model_leads_on_the_subjects_that_all_have():
    table = main_table_of(results({"all": [0.9, 0.8, 0.85, 0.4], "easy": [0.8, 0.75, 0.7, np.nan]}))
    assert [table.frame.iat[row, 0] for row, _ in table.bold] == ["all"]
    assert "only the subjects and splits that all models have" in table.caption


def test_the_caption_claims_only_the_tests_and_corrections_that_were_made():
    two = main_table_of(results(noisy(2, a=0.2, b=0))).caption
    assert "No test can find" in two
    assert not re.search("Wilcoxon|differs", two)
    small = results(noisy(4, a=0.2, b=0), dataset="small")
    assert "correct" not in main_table_of(small).caption
    both = main_table_of(results(noisy(8, a=0.2, b=0, c=0)), small, config={"reference": "a"})
    assert "the 2 tests of a against the others on lab." in both.caption
    assert "no correction across datasets" in both.caption
    assert (
        "On small: With so few subjects, treat a significant difference as provisional."
        in both.caption
    )


def test_the_ends_of_an_interval_stay_in_one_block():
    frame = pd.DataFrame([["a", 1, 0, 2]], columns=["model", "mean", "95 % low", "95 % high"])
    assert Table(frame, "").blocks([1, 1, 1, 1], 3) == [[0, 1], [0, 2, 3]]


def test_a_small_error_keeps_its_digits_and_the_smallest_is_best():
    table = main_table_of(results({"a": [3e-5, 5e-5], "b": [1e-5, 2e-5]}, metric="rmse"))
    assert "| b | **0.0000150 ± 0.0000071** |" in table.as_markdown()
