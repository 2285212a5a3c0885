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
Hertz = Annotated[float, Field(ge=1)]
Band = Annotated[tuple[Hertz, Hertz], AfterValidator(_rising)]


class AnalysisOptions(Settings):
    frequencies: Band = (3.0, 45.0)  # a wavelet at every hertz
    n_cycles: float = Field(3.0, ge=1, le=20)
    baseline: Span | None = (-1.5, -0.5)
    window: Span | None = None  # of the scalp maps; None is from 0.5 s to the trial's end
    bands: dict[Text, Band] = Field(
        {"mu": (8.0, 12.0), "beta": (13.0, 30.0), "gamma": (30.0, 40.0)}, min_length=1
    )
    channel: Text | None = None  # None is C3, or the first channel where there is no C3
    executed: bool = True  # add executed movement, where the dataset has it
    n_bootstraps: int = Field(5000, ge=100, le=100_000)
    alpha: float = Field(0.05, gt=0, lt=1)  # the false discovery rate
