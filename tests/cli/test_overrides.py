import shlex
from itertools import zip_longest
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rolandic.cli.composer import composing
from rolandic.cli.overrides import parse_overrides
from rolandic.common.errors import UserError, override
from rolandic.workflows.composition import compose_config
from rolandic.workflows.presets import GROUPS, preset_files

LABELS = st.text(min_size=1) | st.text("[]{}(),:'\"\\ $~=.e-0", min_size=1)


@pytest.mark.parametrize(
    ("argument", "value"),
    [
        ("task.classes=[main (é), coude[2]]", ["main (é)", "coude[2]"]),
        ("task.classes={hand:T1, left arm:[1,'a,b']}", {"hand": "T1", "left arm": [1, "a,b"]}),
        ("task.classes=[l'été,it's]", ["l'été", "it's"]),
        ("dataset.subjects=[01,2]", ["01", 2]),
        ("dataset.subjects=range(1,4)", [1, 2, 3]),
        ("dataset.runs=4,8", [4, 8]),
        ("dataset.root=~/données [v2], copy", str(Path.home() / "données [v2], copy")),
        ("dataset.pattern={subject}/run{run}.edf", "{subject}/run{run}.edf"),
        ("dataset.decimal=,", ","),
        ("out=1e3", "1e3"),
        ("++dataset.scale=1e-6", 1e-6),
        ("preprocess.band=[0.5,null]", [0.5, None]),
    ],
)
def test_values_work_as_typed(argument, value):
    assert list(parse_overrides([argument]).fixed.values()) == [value]


@settings(max_examples=300)
@given(st.lists(LABELS, min_size=1) | st.dictionaries(LABELS, LABELS, min_size=1))
def test_a_suggested_option_reads_back_as_the_same_text(classes):
    (argument,) = shlex.split(override("task.classes", classes))
    found = parse_overrides([argument]).fixed["task.classes"]
    if isinstance(classes, dict):
        assert {key: str(value) for key, value in found.items()} == classes
    else:
        assert list(map(str, found)) == classes


def test_a_sweep_is_the_product_of_its_values():
    overrides = parse_overrides(["a=[8,12],[8,30]", "seed=range(2)", "b=1"], multirun=True)
    assert overrides.grid() == [
        {"a": band, "seed": seed} for band in ([8, 12], [8, 30]) for seed in (0, 1)
    ]


@pytest.mark.parametrize(("argument", "advice"), [("seed=0,1", "Add -m"), ("fbcnet", "key=value")])
def test_the_usual_slips_are_explained(argument, advice):
    with pytest.raises(UserError, match=advice):
        parse_overrides([argument])


def test_a_label_is_never_interpolated():
    with composing("benchmark") as composer:
        config = composer.config({"task.classes": ["${oc.env:HOME}", "b"]})
    assert config["task"]["classes"] == ["${oc.env:HOME}", "b"]


@pytest.mark.parametrize("command", ["benchmark", "train"])
def test_python_composes_every_preset_as_hydra_does(command):
    given_anyway = {"dataset.name": "named", "dataset.root": "folder"}
    # These two choose from the other groups, so each goes alone; the others go together.
    alone = ("dataset", "experiment") if command == "benchmark" else ("experiment",)
    choices = [{group: name} for group in alone for name in preset_files(group)]
    if command == "benchmark":
        others = [[(g, name) for name in preset_files(g)] for g in GROUPS if g not in alone]
        choices += [dict(filter(None, row)) for row in zip_longest(*others)]
    choices.append({"experiment": "bimanual_pairs", "dataset": "ma2020", "model": ["fbcnet"]})
    with composing(command) as composer:
        for choice in choices:
            options = choice | given_anyway
            assert compose_config(command, options) == composer.config(options), choice
