"""What a page is made of. All text is plain; the page escapes it."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd
from matplotlib.figure import Figure


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Paragraph:
    text: str
    warning: bool = False


@dataclass(frozen=True)
class Link:
    text: str
    page: str  # another of our pages, relative to this one


@dataclass(frozen=True)
class Chart:
    figure: Figure
    caption: str


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame  # its index is not shown
    caption: str
    folded: bool = False  # closed until the reader opens it


@dataclass(frozen=True)
class Folded:
    """Parts that are hidden until the reader opens them."""

    caption: str
    parts: Sequence["Part"]


Part = Heading | Paragraph | Link | Chart | Table | Folded


@dataclass(frozen=True)
class Section:
    title: str
    parts: Sequence[Part]
    folded: bool = False
    opens_page: bool = False  # it stands before the scores, on the page of a single run
