"""The `analysis.*` options."""

from typing import Annotated

from pydantic import AfterValidator, Field

from rolandic.common.settings import Settings, Text

_SHORTEST_SPAN = 0.1


def _rising(span: tuple[float, float]) -> tuple[float, float]:
    if round(span[1] - span[0], 6) < _SHORTEST_SPAN:
        raise ValueError(f"must end at least {_SHORTEST_SPAN:g} after it starts")
    return span


Span = Annotated[tuple[float, float], AfterValidator(_rising)]
_Hertz = Annotated[float, Field(ge=1)]
Band = Annotated[tuple[_Hertz, _Hertz], AfterValidator(_rising)]


class AnalysisOptions(Settings):
    frequencies: Band = Field(
        default=(3.0, 45.0),
        description="The frequency range in Hz, with one Morlet wavelet at each whole frequency.",
    )
    n_cycles: float = Field(
        default=3.0,
        ge=1,
        le=20,
        description="The number of cycles in a wavelet. More cycles give finer frequency "
        "resolution and coarser time resolution.",
    )
    baseline: Span | None = Field(
        default=(-1.5, -0.5),
        description="The baseline period, in seconds from the cue. Power is given in dB relative "
        "to it. It may lie outside `task.window`.",
    )
    window: Span | None = Field(
        default=None,
        description="The period over which scalp maps and differences are averaged, in seconds "
        "from the cue. By default it runs from 0.5 s to the end of the trial.",
    )
    bands: dict[Text, Band] = Field(
        default={"mu": (8.0, 12.0), "beta": (13.0, 30.0), "gamma": (30.0, 40.0)},
        min_length=1,
        description="The frequency bands, as a mapping from any name to its edges in Hz.",
    )
    channel: Text | None = Field(
        default=None,
        description="The channel for the spectrum and the large ERSP maps. By default it is C3, or "
        "the channel nearest to C3.",
    )
    executed: bool = Field(
        default=True,
        description="Also analyse executed movement, if the dataset has the option "
        "`dataset.movement`. Only recordings that are already on disk are used.",
    )
    n_bootstraps: int = Field(
        default=5000,
        ge=100,
        le=100_000,
        description="The number of bootstrap samples in each test.",
    )
    alpha: float = Field(default=0.05, gt=0, lt=1, description="The false discovery rate.")
