"""Protocols: which trials train a model, and which score it. Nothing here needs torch."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt

from rolandic.analysis.model_tables import Tables
from rolandic.common.errors import UserError, listing
from rolandic.common.plugins import Registry
from rolandic.common.settings import OneOrMore, Settings, Texts
from rolandic.data.loader import TrialLoader
from rolandic.data.task import Task
from rolandic.data.tasks.class_task import ClassTask
from rolandic.data.trials import Trials
from rolandic.evaluation.blocks import Block, Request, cleaned_in_training, testable

if TYPE_CHECKING:
    from rolandic.evaluation.estimate import Estimated, EstimateRequest
    from rolandic.evaluation.scoring import Scored, TestedFold
    from rolandic.training.fit import FitContext

# What one split spans. Beyond a session, the test trials are from a period of their own.
Scope = Literal["session", "subject", "cohort"]

PROTOCOLS = Registry(
    "protocol",
    {
        "blocked_kfold": "rolandic.evaluation.splitters:BlockedKFold",
        "chronological": "rolandic.evaluation.splitters:Chronological",
        "cross_session": "rolandic.evaluation.splitters:CrossSession",
        "cross_subject": "rolandic.evaluation.splitters:CrossSubject",
        "first_session": "rolandic.evaluation.splitters:FirstSession",
        "holdout": "rolandic.evaluation.holdout:Holdout",
        "leave_one_out": "rolandic.evaluation.splitters:LeaveOneOut",
        "repeated_kfold": "rolandic.evaluation.splitters:RepeatedKFold",
        "self_paced": "rolandic.evaluation.commands.protocol:SelfPaced",
        "splitter": "rolandic.evaluation.own_splitter:OwnSplitter",
        "transfer": "rolandic.evaluation.splitters:Transfer",
        "within_session": "rolandic.evaluation.splitters:WithinSession",
    },
    group="rolandic.protocols",
)


class Protocol(Settings):
    """The `protocol.*` options. Each subclass is one protocol, and says how it splits."""

    description: ClassVar[str] = ""  # for the report
    reads: ClassVar[tuple[str, ...]] = ()  # which of the options that shape the folds it uses
    replaces: ClassVar[tuple[str, ...]] = ()  # the options of other groups that it sets itself
    groups: ClassVar[tuple[str, ...]] = ()  # the groups of options that only it reads
    default_metric: ClassVar[str | None] = None
    suits_trajectories: ClassVar[bool] = True  # whose windows overlap
    is_cued: ClassVar[bool] = True  # each trial follows a cue, and is independent of the others
    tests_in_sequence: ClassVar[bool] = True  # a fold has several test trials, to adapt along
    tests_own_stretches: ClassVar[bool] = False  # each session's model is tested along that session
    carries_one_model: ClassVar[bool] = False  # from the first session to all later ones
    has_search_data: ClassVar[bool] = False  # whether `search_block` works
    fits_saved_model_as_a_fold: ClassVar[bool] = False  # so that it is the benchmark's model

    name: str = Field(
        default="within_session", description="How the trials are split; the preset sets it."
    )
    n_folds: int = Field(
        default=5,
        ge=2,
        description="The number of folds. Under `chronological` they divide the first half, and "
        "under `self_paced` the training signal on which the threshold is set.",
    )
    n_repeats: PositiveInt = Field(default=1, description="How often the shuffled folds are drawn.")
    gap: NonNegativeFloat = Field(
        default=0.0,
        description="The seconds kept clear between a test block and the training windows.",
    )
    selection: Literal["nested", "optimistic", "both"] = Field(
        default="nested",
        description="How a model chooses its band, delay or segment: `nested` by inner folds, "
        "`optimistic` on the test folds as some papers do (named `MODEL:optimistic`), "
        "or `both`.",
    )
    calibration_trials: Annotated[tuple[NonNegativeInt, ...], OneOrMore] = Field(
        default=(),
        description="The points of a learning curve: each fold is fitted again with this many of "
        "its training trials, in balanced classes.",
    )
    pool: bool = Field(
        default=False,
        description="Let a model that can do so also learn from the run's other subjects. Any "
        "protocol but `cross_subject` takes it.",
    )
    adapt: bool = Field(
        default=False,
        description="Also score each fit while it follows its test trials without their labels.",
    )
    test_sessions: Texts = Field(
        default=(),
        description="The sessions that `holdout` tests on. Without these and `test_runs`, it "
        "takes the last session, else the last run (more if a class is missing), else "
        "the last third of the trials.",
    )
    test_runs: Texts = Field(
        default=(),
        description="The runs that `holdout` tests on, within `test_sessions` if those are given.",
    )

    @classmethod
    def chosen(cls, options: Mapping[str, Any]) -> "Protocol":
        """Return the protocol that the options name."""
        kind: type[Protocol] = PROTOCOLS.load(str(options.get("name", "within_session")), Protocol)
        return kind.parse(options, "protocol")

    @classmethod
    def named(cls, name: object) -> "type[Protocol]":
        """Return the protocol of a stored result. One that is not ours gives the plain base."""
        is_ours = str(name) in PROTOCOLS.built_in
        return PROTOCOLS.load(str(name), Protocol) if is_ours else Protocol  # type: ignore[no-any-return]

    @classmethod
    def pools_by_default(cls) -> bool:
        return bool(cls.model_fields["pool"].default)

    @property
    def scope(self) -> Scope:
        return "session"

    def split(self, request: Request) -> Block:
        """Return the folds of one session, subject or cohort, as `scope` says."""
        raise NotImplementedError

    def blocks(
        self, trials: Trials, subject: str, seed: int, loader: TrialLoader | None = None
    ) -> Iterator[Block]:
        """Yield one subject's folds. In the scope of a cohort, `trials` holds the others too.

        With the trials' `loader`, a cleaning is fitted anew for each training period.
        """
        if trials.layout.goal == "coordinates" and not self.suits_trajectories:
            suited = (name for name in PROTOCOLS.built_in if self.named(name).suits_trajectories)
            raise UserError(
                f"protocol={self.name} would put overlapping windows of a trajectory on both "
                "sides of a split.",
                f"Use one of {listing(suited)}.",
            )
        accept = loader.accept if loader else ()
        if self.scope == "session":
            for session, part in _sessions(trials).items():
                request = Request(part, subject, seed, f"subject {subject}, session {session}")
                yield replace(self.split(testable(request, accept)), session=session)
            return
        request = Request(trials, subject, seed, f"subject {subject}")
        block = self.split(testable(request, accept) if self.scope == "subject" else request)
        if loader is not None and self.cleans_by_fold(loader):
            yield from cleaned_in_training(block, loader)
        else:
            yield block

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

    def estimate_reads(self, request: "EstimateRequest") -> set[str]:
        """Return the keys of the options that `estimate` reads."""
        from rolandic.evaluation.estimate import estimating_protocol

        return estimating_protocol(self, request).keys

    def keys_read(self) -> set[str]:
        """Return the keys of the options that its folds depend on."""
        return {"protocol", "protocol.name", *(f"protocol.{name}" for name in self.reads)}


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
    """Return the name that a score on all these trials goes by."""
    sessions = trials.meta["session"].unique()
    return str(sessions[0]) if len(sessions) == 1 else "all"


def _sessions(trials: Trials) -> dict[str, Trials]:
    rows = trials.meta.groupby("session", sort=False).indices
    if len(rows) == 1:
        return {session_name(trials): trials}
    # Remembered, so that the features which models remember on a session outlive one model.
    parts = trials.remember("sessions", lambda: {name: trials.take(rows[name]) for name in rows})
    order = trials.meta["session"].unique()
    return {name: parts[name].relabelled(trials.targets[rows[name]]) for name in order}
