"""The layout, which tells a decoder the shape and meaning of its input and output."""

from collections.abc import Sequence
from typing import Literal

from pydantic import PositiveFloat, PositiveInt

from rolandic.common.errors import UserError, listing
from rolandic.common.settings import Settings
from rolandic.signal.filters import Band

Goal = Literal["classes", "coordinates"]


class Layout(Settings):
    """The shape and meaning of a window (n_chans, n_times) in microvolts, and of the scores."""

    channels: tuple[str, ...]
    sfreq: PositiveFloat
    n_times: PositiveInt
    outputs: tuple[str, ...]  # class or coordinate names, in the order of the scores
    goal: Goal = "classes"
    tmin: float = 0.0  # of the first sample, from the cue (or from the moment being decoded)
    passband: tuple[float | None, float | None] = (None, None)  # what preprocessing left

    @property
    def n_chans(self) -> int:
        return len(self.channels)

    @property
    def n_outputs(self) -> int:
        return len(self.outputs)

    @property
    def tmax(self) -> float:
        return self.tmin + (self.n_times - 1) / self.sfreq

    def lies_within(self, band: Band) -> bool:
        """Return whether preprocessing has removed everything outside `band`."""
        low, high = self.passband
        return low is not None and high is not None and band[0] <= low and high <= band[1]

    def empty_band_notes(self, bands: Sequence[Band]) -> list[str]:
        """Return a note on the bands of a filter bank that preprocessing has emptied, if any."""
        low, high = self.passband[0] or 0.0, self.passband[1] or self.sfreq / 2
        empty = [f"{start:g}-{stop:g}" for start, stop in bands if stop <= low or start >= high]
        if not empty:
            return []
        return [
            f"preprocessing keeps only {low:g}-{high:g} Hz, which empties {listing(empty)} Hz of "
            "the model's frequency bands."
        ]

    def span(self, window: tuple[float, float], option: str) -> slice:
        """Return the samples between two times from the cue. An error names `option`."""
        start, stop = (round((time - self.tmin) * self.sfreq) for time in window)
        if not 0 <= start < stop <= self.n_times:
            raise UserError(
                f"{option} is {window[0]:g} to {window[1]:g} s, outside the trial, which runs "
                f"from {self.tmin:g} to {self.tmax:g} s.",
                f"Move {option} inside the trial, or widen task.window.",
            )
        return slice(start, stop)
