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
        default=(3.0, 45.0), description="The range in Hz, with a Morlet wavelet at every hertz."
    )
    n_cycles: float = Field(
        default=3.0,
        ge=1,
        le=20,
        description="The cycles in a wavelet; more separate the bands better and blur time.",
    )
    baseline: Span | None = Field(
        default=(-1.5, -0.5),
        description="The seconds from the cue against which the decibels are measured. They may "
        "lie outside `task.window`.",
    )
    window: Span | None = Field(
        default=None,
        description="The time that scalp maps and differences average; without it, from 0.5 s to "
        "the trial's end.",
    )
    bands: dict[Text, Band] = Field(
        default={"mu": (8.0, 12.0), "beta": (13.0, 30.0), "gamma": (30.0, 40.0)},
        min_length=1,
        description="Any names, each with its edges in Hz.",
    )
    channel: Text | None = Field(
        default=None,
        description="The channel of the spectrum and the large ERSP maps; without it, C3 or the "
        "channel nearest to it.",
    )
    executed: bool = Field(
        default=True,
        description="Add executed movement where the dataset has `dataset.movement`. It is never "
        "downloaded for this.",
    )
    n_bootstraps: int = Field(
        default=5000, ge=100, le=100_000, description="The samples of each test."
    )
    alpha: float = Field(default=0.05, gt=0, lt=1, description="The false discovery rate.")
