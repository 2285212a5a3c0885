"""Any of scikit-learn's splitters as a protocol, behind the guard against overlapping trials."""

import copy
import warnings
from itertools import islice
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from rolandic.common.errors import UserError
from rolandic.common.user_code import instantiated, is_given, load_factory
from rolandic.data.folds import Pair, equally_balanced
from rolandic.data.overlap import Overlap
from rolandic.evaluation.protocols import LEFT_OUT, Block, Protocol, Request, Scope, days_of

_MOST_FOLDS = 10_000


class OwnSplitter(Protocol):
    description = (
        "A scikit-learn splitter, which the options name, draws the folds. No training trial "
        "shares samples with a test trial."
    )
    reads = ("splitter", "by")

    name: str = "splitter"
    splitter: dict[str, Any] = Field(
        description="The splitter as a `_target_` config, with its keywords."
    )
    by: Literal["run", "session"] = Field(
        default="run",
        description="What the splitter splits. With `run`, it splits each session and gets the "
        "recording runs as its `groups`. With `session`, it splits all of a subject's trials and "
        "gets the sessions as its `groups`.",
    )

    @model_validator(mode="after")
    def _is_a_splitter(self) -> Self:
        self._as_given()
        return self

    @property
    def scope(self) -> Scope:
        return "session" if self.by == "run" else "subject"

    def shuffles(self) -> bool:
        return _takes_a_seed(self._as_given())

    def split(self, request: Request) -> Block:
        trials, overlap = request.trials, Overlap.of(request.trials)
        drawn = self._drawn(request)
        pairs = [(overlap.apart(train, test), test) for train, test in drawn]
        if not pairs or not all(len(train) and len(test) for train, test in pairs):
            raise UserError(
                f"{request.where}: the splitter gives a fold with nothing to test on, or in which "
                "every training trial overlaps a test trial.",
                "Choose a splitter that keeps neighbouring trials together, such as KFold without "
                "shuffling.",
            )
        changed = any(len(a) != len(b) for (a, _), (b, _) in zip(drawn, pairs, strict=True))
        if trials.layout.goal == "classes":
            tests_few = not all(trials.class_counts(test).all() for _, test in drawn)
            if tests_few and all(len(train) + len(test) == len(trials) for train, test in drawn):
                pairs = equally_balanced(trials, pairs)
        return request.block(pairs, LEFT_OUT if changed else None)

    def _drawn(self, request: Request) -> list[Pair]:
        trials, splitter = request.trials, self._as_given()
        if _takes_a_seed(splitter):
            splitter.random_state = request.seed
        rows = np.arange(len(trials))
        groups = (trials.meta["run"] if self.by == "run" else days_of(trials)).factorize()[0]
        try:
            with warnings.catch_warnings(action="ignore"):  # such as that the groups are unused
                folds = splitter.split(rows[:, None], trials.targets, groups)
                pairs = [
                    (np.unique(rows[a]), np.unique(rows[b]))
                    for a, b in islice(folds, _MOST_FOLDS + 1)
                ]
        except Exception as error:  # someone else's code may raise anything
            raise UserError(
                f"the splitter cannot split {request.where}: {error}",
                "Correct the splitter's keywords. protocol.by says whether its groups are runs or "
                "sessions.",
            ) from None
        if len(pairs) > _MOST_FOLDS:
            raise UserError(f"the splitter draws over {_MOST_FOLDS} folds.", "Choose fewer folds.")
        return pairs

    def _as_given(self) -> Any:
        target = str(self.splitter.get("_target_"))
        built: Any = (
            copy.copy(load_factory(target)) if is_given(target) else instantiated(self.splitter)
        )
        if not all(hasattr(built, method) for method in ("split", "get_n_splits")):
            raise UserError(
                "protocol.splitter is not a scikit-learn splitter.",
                "Give a splitter as a `_target_`, such as sklearn.model_selection.GroupKFold.",
            )
        return built


def _takes_a_seed(splitter: object) -> bool:
    """Return whether it shuffles, and has no seed of its own."""
    return bool(getattr(splitter, "shuffle", True)) and getattr(splitter, "random_state", 0) is None
