"""The variants in which a model is scored: plain, as a control, or with extra information.

Each variant has its own rows, named `MODEL:VARIANT`. Nothing here needs torch.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

from pydantic import Field, NonNegativeInt

from rolandic.common.settings import Settings
from rolandic.data.loader import TrialLoader
from rolandic.data.preprocessing.options import CUE_SECONDS, IcaOptions
from rolandic.evaluation.protocols import Protocol
from rolandic.evaluation.splitters import FirstSession
from rolandic.models.config import ModelConfig


class Controls(Settings):
    eog: bool = Field(
        default=False,
        description="Add the row `MODEL:eog`, in which each model is trained and tested on the "
        "uncleaned EOG channels alone. If there are no EOG channels, frontal channels are used.",
    )
    cue: bool = Field(
        default=False,
        description="Add the rows `MODEL:cue` and `MODEL:late`. In the first, each model is "
        "trained and tested on the first 0.6 s after the cue. In the second, it gets the rest of "
        "the window.",
    )
    permutations: NonNegativeInt = Field(
        default=0,
        description="How many times each model is fitted again on shuffled labels. These fits "
        "give the column `permutation_p`.",
    )
    first_session: bool = Field(
        default=False,
        description="Add the row `MODEL:first_session`, in which each model is trained on the "
        "first session only.",
    )


@dataclass(frozen=True)
class Setup:
    """A model with the trials and the protocol that it is scored on."""

    model: ModelConfig
    loader: TrialLoader
    protocol: Protocol

    def suited(self) -> Self:
        return replace(self, loader=suited_to_model(self.loader, self.model))

    def bare(self, **changes: Any) -> Self:
        """Return it without a learning curve and adaptation, and with these fields changed."""
        protocol = self.protocol.changed(calibration_trials=(), adapt=False)
        return replace(self, **{"protocol": protocol, **changes})


@dataclass(frozen=True)
class Variant:
    name: str  # the column `variant` of results.csv
    # It returns what the variant scores, or None where the run's options do not ask for it.
    setup: Callable[[Setup, Controls], Setup | None] = field(repr=False)
    option: str = ""  # the key that asks for it
    title: str = ""  # in figures
    explanation: str = ""  # in the report
    is_control: bool = False  # if it cannot be scored, the benchmark continues without it
    has_own_trials: bool = False  # it reads other channels or another window
    chooses_on_test: bool = False
    shows_test_windows: bool = False  # to its fits, without their labels
    shares_fits: bool = False  # with the plain model, whose unit also holds its tables

    @classmethod
    def named(cls, name: object) -> "Variant":
        """Return the variant of a stored result. An unknown name counts as the plain model."""
        return next((variant for variant in VARIANTS if variant.name == name), PLAIN)

    @classmethod
    def of_pipeline(cls, pipeline: object) -> "Variant":
        """Return the variant in a pipeline's name, such as `csp_lda:eog,n_filters=4`."""
        marks = (cls.named(mark) for mark in re.findall(r":(\w+)(?![\w=.])", str(pipeline)))
        return next((variant for variant in marks if variant is not PLAIN), PLAIN)


def suited_to_model(loader: TrialLoader, model: ModelConfig) -> TrialLoader:
    """Give the whole trial to a model whose own `window` starts before the default one."""
    for setting in [one for _, one in model.settings] or [model]:
        match setting.options.get("window"):
            case [int() | float() as start, _] if start < loader.preprocess.after_cue:
                return replace(loader, preprocess=loader.preprocess.changed(after_cue=0.0))
    return loader


def _plain(run: Setup, controls: Controls) -> Setup | None:
    protocol = run.protocol
    if protocol.selection == "optimistic" and run.model.has_choices:
        return None
    if protocol.unlabelled == "only" and run.model.reads_unlabelled:
        return None
    adapt = protocol.adapt and protocol.tests_in_sequence and run.loader.task.goal == "classes"
    return replace(run.suited(), protocol=protocol.changed(adapt=adapt))


def _adapted(run: Setup, controls: Controls) -> Setup | None:
    plain = _plain(run, controls)
    return plain if plain and plain.protocol.adapt else None


def _unlabelled(run: Setup, controls: Controls) -> Setup | None:
    wanted = run.protocol.unlabelled and run.model.reads_unlabelled
    return replace(run.suited(), protocol=run.protocol.changed(adapt=False)) if wanted else None


def _optimistic(run: Setup, controls: Controls) -> Setup | None:
    wanted = run.protocol.selection != "nested" and run.model.has_choices
    return run.suited().bare() if wanted else None


def _first_session(run: Setup, controls: Controls) -> Setup | None:
    wanted = controls.first_session and not isinstance(run.protocol, FirstSession)
    return run.suited().bare(protocol=FirstSession()) if wanted else None


def _cue(run: Setup, controls: Controls) -> Setup | None:
    wanted = controls.cue and run.protocol.is_cued
    return run.bare(loader=replace(run.loader, part="cue")) if wanted else None


def _late(run: Setup, controls: Controls) -> Setup | None:
    if not _cue(run, controls):
        return None
    # A window that starts late is its own late part, and the two then share their results.
    window = getattr(run.loader.task, "window", None)
    is_late = window and window[0] >= CUE_SECONDS
    return run.bare(loader=run.loader if is_late else replace(run.loader, part="late"))


def _eog(run: Setup, controls: Controls) -> Setup | None:
    if not controls.eog:
        return None
    # Cleaning would remove the very signal that this control looks for.
    eyes = run.loader.preprocess.changed(
        channels=("eyes",), reference="recorded", eog_regression=False, ica=IcaOptions()
    )
    return run.bare(loader=replace(run.loader, preprocess=eyes)).suited()


PLAIN = Variant("", _plain)
ADAPTED = Variant(
    "adapted",
    _adapted,
    option="protocol.adapt",
    title="adapted without labels",
    explanation="Scores marked :adapted come from the same fits, which here adapt to each fold's "
    "test trials in the order of recording. Each prediction uses that trial and the earlier ones, "
    "but never their labels. These scores are not used to decide which model is best.",
    shares_fits=True,
)
UNLABELLED = Variant(
    "unlabelled",
    _unlabelled,
    option="protocol.unlabelled",
    title="sees test windows",
    explanation="Scores marked :unlabelled come from fits whose alignment and loss terms have "
    "also seen all test windows, but never their labels. These scores are not used to decide "
    "which model is best.",
    shows_test_windows=True,
)
OPTIMISTIC = Variant(
    "optimistic",
    _optimistic,
    option="protocol.selection",
    title="optimistic",
    explanation="Scores marked :optimistic come from models that chose their band, delay, segment "
    "or other hyperparameters on the test folds, as some papers do. These scores are too high, "
    "and are not used to decide which model is best.",
    chooses_on_test=True,
)
FIRST_SESSION = Variant(
    "first_session",
    _first_session,
    option="controls.first_session",
    title="first-session control",
    explanation="Scores marked :first_session come from a model trained on the first session "
    "only. These scores are not used to decide which model is best.",
    is_control=True,
)
CUE = Variant(
    "cue",
    _cue,
    option="controls.cue",
    title="cue control",
    explanation="Scores marked :cue are controls that see only the first 0.6 s after the cue. "
    "Scores marked :late see only the rest of the window. These scores are not used to decide "
    "which model is best.",
    is_control=True,
    has_own_trials=True,
)
LATE = replace(CUE, name="late", setup=_late, title="after the cue", explanation="")
EOG = Variant(
    "eog",
    _eog,
    option="controls.eog",
    title="EOG control",
    explanation="Scores marked :eog are controls that see only the eye channels. These scores are "
    "not used to decide which model is best.",
    is_control=True,
    has_own_trials=True,
)
VARIANTS = (PLAIN, ADAPTED, UNLABELLED, OPTIMISTIC, FIRST_SESSION, CUE, LATE, EOG)
