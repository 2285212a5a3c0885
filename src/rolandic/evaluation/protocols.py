"""Protocols: which trials train a model, which score it, and the guards that all folds pass.

Nothing here needs torch.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt

from rolandic.analysis.model_tables import Tables
from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError, listing
from rolandic.common.risks import how_to_accept
from rolandic.common.settings import OneOrMore, Settings, Texts
from rolandic.common.user_code import Registry
from rolandic.data.folds import Pair, TrainingPeriod
from rolandic.data.loader import TrialLoader
from rolandic.data.overlap import BLOCK, Overlap, lone_classes
from rolandic.data.task import Task
from rolandic.data.tasks.class_task import ClassTask
from rolandic.data.trials import Trials

if TYPE_CHECKING:
    from rolandic.evaluation.estimate import Estimated, EstimateRequest
    from rolandic.evaluation.scoring import Scored, TestedFold
    from rolandic.models.decoder import Decoder
    from rolandic.training.fit import FitContext

LEFT_OUT = "trials that overlap a test trial are left out of training"
BLOCKS_KEPT_WHOLE = (
    "The classes were recorded in separate runs or blocks of trials, so each run or block stays "
    "whole on one side of every split."
)

# The trials that one split divides. Beyond a session, the test trials come from their own period.
Scope = Literal["session", "subject", "cohort"]

PROTOCOLS = Registry(
    "protocol",
    {
        "blocked_kfold": "rolandic.evaluation.splitters:BlockedKFold",
        "chronological": "rolandic.evaluation.splitters:Chronological",
        "cross_dataset": "rolandic.evaluation.splitters:CrossDataset",
        "cross_session": "rolandic.evaluation.splitters:CrossSession",
        "cross_subject": "rolandic.evaluation.splitters:CrossSubject",
        "first_session": "rolandic.evaluation.splitters:FirstSession",
        "holdout": "rolandic.evaluation.splitters:Holdout",
        "leave_one_out": "rolandic.evaluation.splitters:LeaveOneOut",
        "repeated_kfold": "rolandic.evaluation.splitters:RepeatedKFold",
        "self_paced": "rolandic.evaluation.commands.protocol:SelfPaced",
        "splitter": "rolandic.evaluation.own_splitter:OwnSplitter",
        "transfer": "rolandic.evaluation.splitters:Transfer",
        "within_session": "rolandic.evaluation.splitters:WithinSession",
    },
    group="rolandic.protocols",
)


@dataclass(frozen=True)
class Fold:
    train: Indices  # validation included
    test: Indices
    validation: Indices | None = None  # where set, only the best-validated fold is tested


@dataclass(frozen=True)
class Block:
    """A set of trials, with the folds that are fitted on it."""

    trials: Trials
    folds: list[Fold]
    session: str | None = None  # names its scores; None uses each test trial's session
    notes: tuple[str, ...] = ()  # how the folds differ from the protocol's usual ones
    first_number: int = 0  # of its folds
    seed: int = 0  # that drew them, and that draws a learning curve's smaller folds
    # The subjects left in the pool once the tested ones are removed.
    pool: tuple[str, ...] | None = None
    chooses_on_test: bool = False  # a model makes its choices on the test folds, as some papers do
    shows_test_windows: bool = False  # to each fit, without their labels

    def testing(self, subject: str) -> "Block":
        """Return the block with only this subject's test trials."""
        own = (self.trials.meta["subject"] == subject).to_numpy()
        return replace(self, folds=[replace(f, test=f.test[own[f.test]]) for f in self.folds])


@dataclass(frozen=True)
class Request:
    """The trials that a protocol is asked to split."""

    trials: Trials
    subject: str
    seed: int
    where: str  # how messages name these trials

    def block(self, pairs: Sequence[Pair], change: str | None = None) -> Block:
        """Return a block of these folds. `change` says how overlapping trials altered them."""
        notes = [f"Some trials share samples, so {change}."] if change else []
        if change and BLOCK in self.trials.meta:
            notes = [BLOCKS_KEPT_WHOLE]
        return Block(self.trials, [Fold(*pair) for pair in pairs], notes=tuple(notes))


def testable(request: Request, accept: Sequence[str]) -> Request:
    """Refuse trials in which a class fills a single block, unless that risk is accepted."""
    trials = request.trials
    blocks = Overlap.of(trials).blocks
    if blocks is None or not (lone := lone_classes(blocks, trials.targets)):
        return request
    if "drift" not in accept:
        raise UserError(
            f"in {request.where}, all trials of {listing(trials.layout.outputs[k] for k in lone)} "
            "come from one run or block, so a model could decode slow drift instead of the class.",
            "Add recordings until each class has at least two runs or blocks. "
            + how_to_accept("drift", accept),
        )
    mixed = trials.remember(
        "without blocks", lambda: replace(trials, meta=trials.meta.drop(columns=BLOCK), _memo={})
    )
    return replace(request, trials=mixed.relabelled(trials.targets))


def days_of(trials: Trials) -> pd.Series:
    """Return each trial's day if several days are known, and otherwise its session."""
    days = trials.meta.get("day")
    known = days is not None and days.notna().all() and days.nunique() > 1
    return days if known else trials.meta["session"]


def hold_out(request: Request, masks: Sequence[Array]) -> Block:
    """Return a fold for each mask of test trials, which trains on all non-overlapping trials."""
    overlap = Overlap.of(request.trials)
    whole = [(np.flatnonzero(~mask), np.flatnonzero(mask)) for mask in masks]
    pairs = [(overlap.apart(train, test), test) for train, test in whole]
    if not all(len(train) for train, _ in pairs):
        raise UserError(
            f"{request.where}: every training trial shares samples or a block with a test trial.",
            "Remove recordings that are copies of others, or shorten task.window.",
        )
    changed = any(len(a) != len(b) for (a, _), (b, _) in zip(whole, pairs, strict=True))
    return request.block(pairs, LEFT_OUT if changed else None)


def cleaned_in_training(block: Block, loader: TrialLoader) -> Iterator[Block]:
    """Yield the block for each test set, with ICA and EOG weights from its training period."""
    trials, subject = block.trials, str(block.trials.meta["subject"].iloc[0])
    validated = block.folds[0].validation is not None
    for number, folds in enumerate([block.folds] if validated else [[f] for f in block.folds]):
        period = TrainingPeriod.of(trials, folds[0].train, folds[0].test)
        cleaned = replace(loader, period=period).load(subject)
        yield replace(_moved(replace(block, folds=folds), cleaned), first_number=number)


class Protocol(Settings):
    """The `protocol.*` options. Each subclass is one protocol, and says how it splits."""

    description: ClassVar[str] = ""  # for the report
    reads: ClassVar[tuple[str, ...]] = ()  # which of the options that shape the folds it uses
    replaces: ClassVar[tuple[str, ...]] = ()  # the options of other groups that it sets itself
    groups: ClassVar[tuple[str, ...]] = ()  # the groups of options that only it reads
    default_metric: ClassVar[str | None] = None
    may_shuffle: ClassVar[bool] = True
    suits_trajectories: ClassVar[bool] = True  # whose windows overlap
    is_cued: ClassVar[bool] = True  # each trial follows a cue, and is independent of the others
    tests_in_sequence: ClassVar[bool] = True  # a fold has several test trials, to adapt along
    tests_own_stretches: ClassVar[bool] = False  # each session's model is tested along that session
    carries_one_model: ClassVar[bool] = False  # from the first session to all later ones
    gives_validation: ClassVar[bool] = False  # its folds say which trials early stopping watches
    has_search_data: ClassVar[bool] = False  # whether `search_block` works
    holds_out_datasets: ClassVar[bool] = False  # one fit then scores all subjects of a dataset
    fits_saved_model_as_a_fold: ClassVar[bool] = False  # so that it is the benchmark's model

    name: str = Field(
        default="within_session", description="How the trials are split; the preset sets it."
    )
    n_folds: int = Field(
        default=5,
        ge=2,
        description="The number of folds. With `chronological`, the folds divide the first half "
        "of the trials. With `self_paced`, they divide the training signal on which the threshold "
        "is chosen.",
    )
    seed: int | None = Field(
        default=None,
        ge=0,
        lt=2**32,
        description="The seed for the folds, a learning curve's trials and shuffled labels. Set "
        "it so that `seed` changes only the training. It defaults to `seed`.",
    )
    n_repeats: PositiveInt = Field(
        default=1, description="How many times the shuffled folds are drawn."
    )
    gap: NonNegativeFloat = Field(
        default=0.0,
        description="The gap in seconds between a test block and the nearest training window.",
    )
    selection: Literal["nested", "optimistic", "both"] = Field(
        default="nested",
        description="How a model chooses its hyperparameters, such as a band, delay or segment. "
        "`nested` chooses on inner folds of the training trials. `optimistic` chooses on the test "
        "folds, as some papers do, and names the result `MODEL:optimistic`. `both` gives both "
        "results.",
    )
    calibration_trials: Annotated[tuple[NonNegativeInt, ...], OneOrMore] = Field(
        default=(),
        description="The training-set sizes of a learning curve. For each size, every fold is "
        "fitted again on that many of its training trials, with balanced classes.",
    )
    pool: bool = Field(
        default=False,
        description="Let models that support pretraining also learn from the benchmark's other "
        "subjects. It works with every protocol except `cross_subject` and `cross_dataset`.",
    )
    adapt: bool = Field(
        default=False,
        description="Also score each fit while it adapts to its test trials, without using their "
        "labels.",
    )
    unlabelled: bool | Literal["only"] = Field(
        default=False,
        description="Add the row `MODEL:unlabelled`, in which the model's alignment and loss "
        "terms also see the test windows, but never their labels. `only` also leaves out the "
        "ordinary row of such a model.",
    )
    test_sessions: Texts = Field(
        default=(),
        description="The sessions that `holdout` tests on. If neither this nor `test_runs` is "
        "set, it tests on the last session. With only one session it tests on the last recording "
        "run, or on more runs if a class is missing. With only one run it tests on the last third "
        "of the trials.",
    )
    test_runs: Texts = Field(
        default=(),
        description="The recording runs that `holdout` tests on. If `test_sessions` is set, only "
        "runs of those sessions are used.",
    )

    @classmethod
    def chosen(cls, options: Mapping[str, Any]) -> "Protocol":
        """Return the protocol that the options name."""
        kind: type[Protocol] = PROTOCOLS.load(str(options.get("name", "within_session")), Protocol)
        return kind.parse(options, "protocol")

    @classmethod
    def named(cls, name: object) -> "type[Protocol]":
        """Return the protocol class of a stored result, or `Protocol` if it is not built in."""
        is_ours = str(name) in PROTOCOLS.built_in
        return PROTOCOLS.load(str(name), Protocol) if is_ours else Protocol  # type: ignore[no-any-return]

    @classmethod
    def pools_by_default(cls) -> bool:
        return bool(cls.model_fields["pool"].default)

    @property
    def scope(self) -> Scope:
        return "session"

    def shuffles(self) -> bool:
        """Return whether its folds depend on a seed."""
        return self.may_shuffle

    def split_seed(self, run_seed: int) -> int:
        """Return the seed of the folds, and of anything else that decides what a fit is given."""
        return run_seed if self.seed is None else self.seed

    def split(self, request: Request) -> Block:
        """Return the folds of one session, subject or cohort, as `scope` says."""
        raise NotImplementedError

    def blocks(
        self, trials: Trials, subject: str, seed: int, loader: TrialLoader | None = None
    ) -> Iterator[Block]:
        """Yield one subject's folds. In the scope of a cohort, `trials` holds the others too.

        `seed` is the benchmark's seed. If the trials' `loader` is given, ICA and EOG regression are
        fitted again for each training period.
        """
        if trials.layout.goal == "coordinates" and not self.suits_trajectories:
            suited = (name for name in PROTOCOLS.built_in if self.named(name).suits_trajectories)
            raise UserError(
                f"protocol={self.name} would put overlapping windows of a trajectory on both "
                "sides of a split.",
                f"Use one of {listing(suited)}.",
            )
        accept, seed = loader.accept if loader else (), self.split_seed(seed)
        if self.scope == "session":
            for session, part in _sessions(trials).items():
                request = Request(part, subject, seed, f"subject {subject}, session {session}")
                yield replace(self.split(testable(request, accept)), session=session, seed=seed)
            return
        request = Request(trials, subject, seed, f"subject {subject}")
        block = self.split(testable(request, accept) if self.scope == "subject" else request)
        block = replace(block, seed=seed)
        if loader is not None and self.cleans_by_fold(loader):
            yield from cleaned_in_training(block, loader)
        else:
            yield block

    def require_datasets(self, count: int) -> None:
        if self.holds_out_datasets and count < 2:
            raise UserError(
                f"protocol={self.name} holds out each dataset in turn, but only one is chosen.",
                "Choose several datasets, as in 'dataset=[physionet_mi,my_lab.yaml]', or use "
                "protocol=cross_subject.",
            )

    def cleans_by_fold(self, loader: TrialLoader) -> bool:
        return self.scope == "subject" and loader.preprocess.needs_eog

    def search_block(
        self, trials: Trials, subject: str, seed: int, loader: TrialLoader | None = None
    ) -> Block:
        """Return folds that a search may see, since they hold no trial that is tested later."""
        raise NotImplementedError

    def task(self, options: Mapping[str, Any], config: Mapping[str, Any]) -> Task:
        """Return the task that these options describe. `config` is the whole of the run's."""
        own = {key: value for key, value in options.items() if key != "goal"}
        if options.get("goal", "classes") == "classes":
            return ClassTask.parse(own, "task")
        from rolandic.data.tasks.trajectory_task import TrajectoryTask

        return TrajectoryTask.parse(own, f"task.{options['name']}")

    def extras(self, scored: "Scored", loader: TrialLoader, context: "FitContext") -> "Extras":
        """Return what it adds to the scores of a block's folds."""
        return Extras()

    def estimate(self, request: "EstimateRequest") -> "Estimated":
        """Return the score that a saved model carries."""
        from rolandic.evaluation.estimate import estimate_score

        return estimate_score(self, request)

    def without_estimate(self, request: "EstimateRequest") -> dict[str, Any]:
        """Return the manifest's fields that a model needs even if it carries no score."""
        return {}

    def after_last_fit(
        self, fields: Mapping[str, Any], decoder: "Decoder", trials: Trials
    ) -> dict[str, Any]:
        """Return those of the manifest's `fields` that change to suit the model that is saved."""
        return {}

    def estimate_reads(self, request: "EstimateRequest") -> set[str]:
        """Return the keys of the options that `estimate` reads."""
        from rolandic.evaluation.estimate import estimating_protocol

        return estimating_protocol(self, request).keys

    def keys_read(self) -> set[str]:
        """Return the keys of the options that its folds depend on."""
        names = ["name", *self.reads, *(["seed"] if self.shuffles() else [])]
        return {"protocol", *(f"protocol.{name}" for name in names)}


class Extras:
    """What a protocol adds to the scores of its folds. Most protocols add nothing."""

    step: float | None = None  # the seconds between labelled windows, where they follow no cues

    def tables(self, tables: Tables, fold: "TestedFold", *, adapt: bool) -> Tables:
        """Return a session's tables, with any additions."""
        return tables

    def manifest_fields(self, fold: "TestedFold") -> dict[str, Any]:
        """Return what the fold's saved model holds beside its weights."""
        return {}


def session_name(trials: Trials) -> str:
    """Return the session name for a score on all of these trials."""
    sessions = trials.meta["session"].unique()
    return str(sessions[0]) if len(sessions) == 1 else "all"


def _moved(block: Block, cleaned: Trials) -> Block:
    """Return the same folds on `cleaned`, which may lack trials that the cleaning used up."""
    old, new = (
        pd.MultiIndex.from_frame(one.meta[["session", "run", "onset"]])
        for one in (block.trials, cleaned)
    )
    origins = old.get_indexer(new)
    if (origins < 0).any():
        cleaned, origins = cleaned.take(np.flatnonzero(origins >= 0)), origins[origins >= 0]

    def moved(rows: Indices) -> Indices:
        return np.flatnonzero(np.isin(origins, rows))

    folds = [
        Fold(moved(f.train), moved(f.test), None if f.validation is None else moved(f.validation))
        for f in block.folds
    ]
    if BLOCK not in block.trials.meta:  # drift was accepted
        cleaned = replace(cleaned, meta=cleaned.meta.drop(columns=BLOCK, errors="ignore"))
    return replace(
        block,
        trials=cleaned.relabelled(block.trials.targets[origins]),
        folds=[fold for fold in folds if fold.validation is None or len(fold.validation)],
    )


def _sessions(trials: Trials) -> dict[str, Trials]:
    rows = trials.meta.groupby("session", sort=False).indices
    if len(rows) == 1:
        return {session_name(trials): trials}
    # The parts are cached, so that several models can share the features cached on a session.
    parts = trials.remember("sessions", lambda: {name: trials.take(rows[name]) for name in rows})
    order = trials.meta["session"].unique()
    return {name: parts[name].relabelled(trials.targets[rows[name]]) for name in order}
