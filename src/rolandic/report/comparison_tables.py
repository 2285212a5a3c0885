"""Families of comparisons as tables."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from rolandic.report.parts import Table
from rolandic.report.tables import without_constant
from rolandic.results.statistics.pairwise import Comparison

Family = tuple[Mapping[str, str], Sequence[Comparison]]  # where it was made, and its comparisons
_TESTS = {"t_p": "t", "rank_p": "rank", "permutation_p": "permutation"}


def _summary(one: Comparison) -> dict[str, Any]:
    difference = one.difference
    return {
        "n": difference.sizes[0] if difference.paired else "{} and {}".format(*difference.sizes),
        **dict(zip(("difference", "95 % low", "95 % high"), difference.estimate, strict=True)),
        "p, Holm": one.corrected_p,
        "test": difference.test,
        "note": one.caveat,
    }


def _every_test(one: Comparison) -> dict[str, Any]:
    row = {"paired": one.difference.paired, "normality p": one.difference.normality_p}
    row["mean difference"] = one.difference.mean.value
    row |= dict(zip(("Cohen's d", "d low", "d high"), one.difference.effect, strict=True))
    for field, test in _TESTS.items():
        row[f"{test} p"] = getattr(one.difference, field)
        row[f"{test} p, Holm"] = one.corrected[field]
    return row


def comparison_tables(families: Iterable[Family], caption: str) -> list[Table]:
    """Return a table of the differences and a folded one of every test, if there are any."""
    found = [(where, one) for where, family in families for one in family]
    if not found:
        return []
    names = pd.DataFrame([{**where, "first": c.first, "second": c.second} for where, c in found])
    names = without_constant(names, "dataset")
    summary = pd.DataFrame([_summary(one) for _, one in found])
    if not summary["note"].any():
        del summary["note"]
    tests = pd.DataFrame([_every_test(one) for _, one in found])
    return [
        Table(names.join(summary), caption),
        Table(
            names.join(tests),
            "Every test: normality (Shapiro-Wilk), t, rank (Wilcoxon or Mann-Whitney), permutation",
            folded=True,
        ),
    ]
