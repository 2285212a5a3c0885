"""The comparison of both ECoG decoders on 100 minutes, against the same on 10."""

from collections.abc import Iterator

from speed import Row
from speed.ecog import comparison


def measure() -> Iterator[Row]:
    short, long = comparison(10), comparison(100)
    growth = long.seconds / short.seconds
    yield Row(
        "The 10-fold ECoG comparison on 100 minutes",
        f"{growth:.1f}x the time of 10 minutes ({long.seconds:.0f} against {short.seconds:.0f} s), "
        f"{long.peak_gb:.1f} GB",
        "10x, 8 GB",
        growth <= 10 and long.peak_gb < 8,
        "63 channels; the whole command, with an empty cache",
    )
