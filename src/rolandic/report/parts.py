"""What a page is made of. All text is plain; the page escapes it."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd
from matplotlib.figure import Figure


@dataclass(frozen=True)
class Paragraph:
    text: str
    warning: bool = False


@dataclass(frozen=True)
class Chart:
    figure: Figure
    caption: str


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame
    caption: str


Part = Paragraph | Chart | Table


@dataclass(frozen=True)
class Section:
    title: str
    parts: Sequence[Part]
