"""The options that supply what a file does not declare."""

import codecs
import shlex
from typing import Literal

from pydantic import Field, PositiveFloat, field_validator

from rolandic.common.errors import UserError, override
from rolandic.common.settings import Settings, Text, Texts

Axis = Literal["trials", "channels", "times"]


class ReadOptions(Settings):
    """Each option is `dataset.NAME` for benchmark, train and analyze, and `--NAME` elsewhere."""

    sfreq: PositiveFloat | None = Field(
        default=None, description="sampling rate in Hz, for tables, arrays and XDF"
    )
    units: Literal["V", "mV", "uV", "nV"] | None = Field(
        default=None,
        description="unit of the signal if the file declares none (by default microvolts, or "
        "volts if the amplitude is under 0.002)",
    )
    scale: PositiveFloat = Field(
        default=1.0, description="factor that multiplies the signal, to correct wrong units"
    )
    channel_names: Texts | None = Field(
        default=None, description="names for all channels, or for the EEG channels, in order"
    )
    markers: Text | None = Field(
        default=None,
        description="the channel, column, stream, array or file that contains the labels; a "
        "pattern such as true/{name}.mat names a file for each recording",
    )
    onset_unit: Literal["seconds", "milliseconds", "samples"] | None = Field(
        default=None, description="unit of the onsets in an events table"
    )
    cue_delay: float = Field(default=0.0, description="seconds from each marker to its cue")
    encoding: str | None = Field(
        default=None, description="code page of text that is not Unicode, such as cp1250"
    )
    decimal: Literal["point", "comma"] | None = Field(
        default=None, description="decimal mark in tables, for ambiguous numbers such as 1,250"
    )
    stream: Text | None = Field(default=None, description="the XDF stream that contains the signal")
    array: Text | None = Field(
        default=None, description="the NPZ or MAT array that contains the signal"
    )
    axes: tuple[Axis, ...] | None = Field(
        default=None,
        description="the order of the signal array's axes, such as channels,times,trials",
    )
    tmin: float | None = Field(
        default=None,
        description="time of a ready-cut trial's first sample, in seconds from the cue",
    )
    first_code: int | None = Field(
        default=None,
        description="the label code that stands for the first class name in an NPZ or MAT file",
    )

    @field_validator("encoding")
    @classmethod
    def _is_code_page(cls, encoding: str | None) -> str | None:
        try:
            "".encode(encoding or "utf-8")
        except (LookupError, ValueError):
            raise ValueError("is not a known text encoding, such as cp1252") from None
        return encoding and codecs.lookup(encoding).name

    @field_validator("axes")
    @classmethod
    def _each_once(cls, axes: tuple[Axis, ...] | None) -> tuple[Axis, ...] | None:
        if axes and sorted(axes) not in (["channels", "times"], ["channels", "times", "trials"]):
            raise ValueError("must name channels, times and, if there are any, trials, once each")
        return axes


DEFAULTS = ReadOptions()


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def setting(name: str, value: object) -> str:
    """Return how to set a reading option, as a Hydra override and as a flag, for a message."""
    text = ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    return (
        f"{override(f'dataset.{name}', value)} "
        f"(for inspect, predict and replay: {flag(name)}={shlex.quote(text)})"
    )


def missing_rate(origin: object, doubt: str = "") -> UserError:
    return UserError(
        f"{origin} does not give its sampling rate.{doubt}",
        f"Give it in Hz, as in {setting('sfreq', 250)}",
    )
