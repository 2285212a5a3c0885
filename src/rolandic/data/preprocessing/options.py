"""The `preprocess.*` options, and the filters that run on the continuous signal."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError
from rolandic.common.settings import OneOrMore, Settings, Text, Texts
from rolandic.common.text import same_name
from rolandic.data.recording import Recording
from rolandic.signal.filters import apply_filter, butterworth, check_band, notch

Numbers = Annotated[tuple[NonNegativeInt, ...], OneOrMore]

CUE_SECONDS = 0.6  # that the response to a cue lasts
FILTER_KEYS = ("band", "order", "zero_phase", "mains", "harmonics")


class IcaOptions(Settings):
    enabled: bool = Field(
        default=False,
        description="Run MNE's Infomax ICA on 1-45 Hz, and subtract the artefact components.",
    )
    n_components: int = Field(
        default=20,
        ge=2,
        description="The largest number of components. It is also limited by the rank of the data. "
        "Signal outside the components is kept.",
    )
    threshold: float = Field(
        default=0.6,
        gt=0,
        le=1,
        description="A component is removed if its 1-7 Hz signal has at least this correlation "
        "with the EOG, or with frontal channels if there is no EOG.",
    )
    exclude: dict[Text, Numbers] | Numbers | None = Field(
        default=None,
        description="The components to remove instead of the automatic choice. Give a list, such "
        "as `[0,3]`, or a list for each subject, such as `{1:[0],2:[0,4]}`.",
    )

    def within(self, dataset: str) -> Self:
        """Return the options for one of several datasets, whose subjects are `DATASET/NAME`."""
        if not (dataset and isinstance(self.exclude, dict)):
            return self
        if bare := [name for name in self.exclude if "/" not in name]:
            name = bare[0]
            raise UserError(
                f"preprocess.ica.exclude names subject {name}, but not the subject's dataset.",
                f"Write it as in {dataset}/{name}.",
            )
        named = ((*name.partition("/"), numbers) for name, numbers in self.exclude.items())
        return self.changed(exclude={name: own for key, _, name, own in named if key == dataset})

    def excluded_for(self, subject: str) -> tuple[int, ...] | None:
        """Return the components that the user wants removed, or None for the automatic choice."""
        if not isinstance(self.exclude, dict):
            return self.exclude
        named = (numbers for name, numbers in self.exclude.items() if same_name(name, subject))
        return self.exclude.get(subject, next(named, None))


class Preprocess(Settings):
    band: tuple[float | None, float | None] = Field(
        default=(None, None),
        description="The lower and upper edge, in Hz, of a Butterworth filter on the continuous "
        "signal. An edge of `null` is not filtered.",
    )
    order: int = Field(default=4, ge=1, le=12, description="The order of the Butterworth filter.")
    zero_phase: bool = Field(
        default=False,
        description="Filter forward and backward. A model trained this way cannot run live.",
    )
    mains: PositiveFloat | None = Field(
        default=None, description="The mains frequency in Hz, which a notch filter removes."
    )
    harmonics: PositiveInt = Field(
        default=1, description="The highest multiple of `mains` that is also removed."
    )
    resample: PositiveFloat | None = Field(
        default=None,
        description="The rate in Hz to resample to. By default, a subject's recordings are "
        "resampled to their most common rate.",
    )
    reference: Literal["recorded", "average"] = Field(
        default="recorded",
        description="`recorded` keeps the reference, and `average` uses the common average.",
    )
    eog_regression: bool = Field(
        default=False,
        description="Regress the EOG channels out of the signal, with weights fitted on 1-7 Hz. "
        "The saved model then also needs the EOG channels.",
    )
    ica: IcaOptions = IcaOptions()
    channels: Texts | None = Field(
        default=None,
        description="The channels to keep. Give their names, `sensorimotor` for the FC, C and CP "
        "rows, or `eyes` for the EOG (or the frontal channels, if there is no EOG). By default, "
        "all EEG or ECoG channels that are not marked as bad are kept.",
    )
    exclude: Texts = Field(default=(), description="The channels to leave out.")
    bad_channels: Literal["refuse", "drop"] = Field(
        default="refuse",
        description="`refuse` stops with an error at a flat channel or a NaN. `drop` leaves out "
        "channels that are flat, or that are NaN, flat or railed for over a fifth of the time. It "
        "also leaves out the trials that contain any remaining NaN.",
    )
    bad_spans: Literal["drop", "keep"] = Field(
        default="drop",
        description="`drop` leaves out the trials that touch a span marked as bad, as MNE does, "
        "and `keep` uses them.",
    )
    after_cue: NonNegativeFloat = Field(
        default=CUE_SECONDS,
        description="The start of the window in seconds after the cue, if `task.window` is not "
        "set. The default leaves out the brain's evoked response to the cue.",
    )
    as_moabb: bool = Field(
        default=False,
        description="Treat the trials as MOABB does: the window ends with the dataset's interval, "
        "eye artefacts are not removed, and folds are shuffled across runs and blocks.",
    )

    def unread(self) -> set[str]:
        """Return the keys that the other options leave without effect."""
        unread = set() if self.ica.enabled else {"ica.n_components", "ica.threshold", "ica.exclude"}
        if not self.mains:
            unread.add("harmonics")
        return unread if any(self.band) else unread | {"order"}

    @property
    def needs_eog(self) -> bool:
        return self.eog_regression or self.ica.enabled

    def sections(self, sfreq: float) -> Array:
        """Return all continuous filters as one cascade (sections, 6)."""
        check_band(*self.band, sfreq, "preprocess.band")
        cascade = [butterworth(*self.band, sfreq, self.order)]
        if self.mains:
            check_band(None, self.mains, sfreq, "preprocess.mains")
            lines = self.mains * np.arange(1, self.harmonics + 1)
            cascade += [notch(line, sfreq) for line in lines[lines < sfreq / 2]]
        return np.concatenate(cascade)


def filtered_signal(recording: Recording, sections: Array, *, zero_phase: bool) -> Array:
    """Filter each stretch alone, and return (channels, samples) with NaN between them."""
    stretches = recording.stretches()
    if stretches == [slice(0, recording.n_samples)]:
        return apply_filter(recording.signal, sections, zero_phase=zero_phase)
    signal = np.full(recording.signal.shape, np.nan, np.float32)
    for part in stretches:
        signal[:, part] = apply_filter(recording.signal[:, part], sections, zero_phase=zero_phase)
    return signal
