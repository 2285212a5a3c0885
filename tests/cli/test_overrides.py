import shlex
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rolandic.cli.overrides import parse_overrides
from rolandic.common.errors import UserError, override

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


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["recipe.augment=" + "[" * 600 + "]" * 600], "20 levels"),
        (["recipe.loss=" + "{a:" * 600 + "1" + "}" * 600], "20 levels"),
        (["hydra.launcher.setup=" + "[" * 600 + "]" * 600], "20 levels"),
        (["seed=" + "sort(" * 600 + "1,2" + ")" * 600], "20 levels"),
        (["a." * 600 + "b=1"], "20 levels"),
        (["dataset.subjects=range(1,1000000000)"], "more than 10,000"),
        (["seed=shuffle(range(1,1000000000))"], "more than 10,000"),
        (["recipe.lr=range(0,inf,0.1)"], "more than 10,000"),
        (["seed=range(0,5,0)"], "no list of values"),
        (["a=range(1000)", "b=range(1000)", "c=range(1000)"], "1,000,000,000 settings"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_what_is_too_deep_or_too_large_is_refused(arguments, message):
    with pytest.raises(UserError, match=message):
        parse_overrides(arguments, multirun=True).grid()


def test_the_limits_themselves_are_allowed():
    arguments = ["seed=range(10000)", "a=" + "[" * 20 + "]" * 20, "b='" + "[" * 99 + "]'"]
    assert len(parse_overrides(arguments, multirun=True).grid()) == 10_000


def test_a_sweep_is_the_product_of_its_values():
    overrides = parse_overrides(["a=[8,12],[8,30]", "seed=range(2)", "b=1"], multirun=True)
    assert overrides.grid() == [
        {"a": band, "seed": seed} for band in ([8, 12], [8, 30]) for seed in (0, 1)
    ]


@pytest.mark.parametrize(("argument", "advice"), [("seed=0,1", "Add -m"), ("fbcnet", "key=value")])
def test_the_usual_slips_are_explained(argument, advice):
    with pytest.raises(UserError, match=advice):
        parse_overrides([argument])
