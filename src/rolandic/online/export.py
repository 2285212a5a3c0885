"""Writes the streaming export, after checking its graph against the decoder of `stream`."""

import logging
import math
from collections.abc import Callable, Sequence
from numbers import Real
from pathlib import Path
from typing import NamedTuple

import numpy as np
import onnx

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, override
from rolandic.common.risks import accepted_in_python
from rolandic.data.preprocessing.intake import note_resampling
from rolandic.deploy.answers import command_rule
from rolandic.deploy.export import STILL_USABLE, TOLERANCE, compared, plain_graph
from rolandic.deploy.export_files import as_written, write_export
from rolandic.deploy.made_up_signal import made_up_signal
from rolandic.deploy.manifest import HIGHEST_RATE, Manifest, StreamingManifest
from rolandic.deploy.model_card import cautions
from rolandic.deploy.model_folder import files_of, read_folder
from rolandic.deploy.onnx_file import session_of
from rolandic.deploy.pretrained import Window, can_be_carried, opened_for
from rolandic.deploy.saved_model import SavedModel
from rolandic.online.decoder import LiveDecoder, require_causal
from rolandic.online.graph import SAMPLES, STATE, streaming_graph
from rolandic.signal.filters import StreamingResampler, rate_ratio

log = logging.getLogger(__name__)

_RHYTHMS_UP_TO = 40.0  # Hz
_LONGEST_STEP = 10.0  # seconds
_LONGEST_UNASKED_STEP = 1.0
_ROUNDING = 0.2  # the share by which a step may change without a warning
_TEST_DECISIONS = 3
_MOST_TEST_VALUES = 2**23  # which are 80 MB of JSON
_TEST_OFFSET = 30_000.0  # microvolts, as electrodes have at an amplifier without a high-pass


class StreamingExport(NamedTuple):
    manifest: StreamingManifest
    from_torch: float  # the largest difference between the model's graph and torch
    from_stream: float  # the largest difference between the streaming graph and `stream`


def export_streaming(
    folder: Path,
    out: Path,
    *,
    channels: Sequence[str] | None = None,
    sfreq: float | None = None,
    window: Window | None = None,
    step: float | None = None,
    accept: Sequence[str] = (),
    overwrite: bool = False,
) -> StreamingExport:
    """Write a saved model as a graph from raw samples to decisions, with its manifest beside it."""
    accepted = accepted_in_python(accept, "signal")
    saved, engine = read_folder(folder)
    rate = None
    if can_be_carried(engine, saved):
        # A whole fraction of the amplifier's rate allows short chunks.
        sfreq = _amplifier_rate(saved, sfreq)
        rate = sfreq / max(1, sfreq // saved.sfreq)
    saved, engine = opened_for(saved, engine, channels, rate, window)
    manifest = in_chunks(saved.accepting(accepted), sfreq, step)
    for note in cautions(manifest):
        log.warning(note)
    plain, from_torch = plain_graph(saved, engine)
    chunks = _test_chunks(manifest, plain.answer)
    model, manifest = streaming_graph(plain.content, manifest)

    answers, ready = graph_decisions(model, manifest, chunks)
    from_stream = _checked(answers, ready, stream_decisions(plain.answer, manifest, chunks), saved)
    decided = [
        answer if is_ready else None for answer, is_ready in zip(answers, ready, strict=True)
    ]
    test = {"samples": chunks, "ready": ready, "answers": decided}
    write_export(out, model, manifest, test, overwrite=overwrite, inputs=files_of(folder))
    return StreamingExport(manifest, from_torch, from_stream)


def refuse_streaming_options(**options: object) -> None:
    """Refuse options that apply only to a streaming export."""
    if given := [f"--{name}" for name, value in options.items() if value not in (None, (), [])]:
        raise UserError(
            f"{' and '.join(given)} would have no effect, since a plain export takes whole windows "
            "and decodes each of them.",
            "Add --streaming for a graph that starts at the amplifier's samples.",
        )


def in_chunks(manifest: Manifest, sfreq: float | None, step: float | None) -> StreamingManifest:
    """Return the manifest for this amplifier and step. Its `state_size` is filled in later."""
    require_causal(manifest)
    sfreq = _amplifier_rate(manifest, sfreq)
    stride, chunk = _whole_samples(manifest, sfreq, step)
    step = stride / manifest.sfreq
    commands = None if manifest.commands is None else command_rule(manifest, step)
    if commands is not None and commands != manifest.commands:
        commands = commands.changed(expected={})  # they were measured at the other step
    note_resampling("The amplifier's signal", sfreq, manifest.sfreq)
    return StreamingManifest(
        **dict(manifest.changed(step=step, commands=commands)),
        amplifier_sfreq=sfreq,
        chunk=chunk,
        delay=StreamingResampler(0, sfreq, manifest.sfreq).lag / manifest.sfreq,
        state_size=0,
    )


def _amplifier_rate(manifest: Manifest, sfreq: float | None) -> float:
    remedy = "Give --sfreq the number of samples that your amplifier sends in a second."
    if sfreq is None:
        if manifest.pretrained:
            raise UserError("a checkpoint does not know your amplifier's rate.", remedy)
        if manifest.training.preprocess.get("resample"):
            raise UserError(
                f"this model's recordings were resampled to {manifest.sfreq:g} Hz, so it does not "
                "know its amplifier's rate.",
                remedy,
            )
        return manifest.sfreq
    if not (isinstance(sfreq, Real) and 0 < sfreq <= HIGHEST_RATE):
        raise UserError(f"--sfreq is {sfreq!r}, which is not a valid sampling rate in Hz.", remedy)
    needed = min(_RHYTHMS_UP_TO, manifest.model.passband[1] or math.inf, manifest.sfreq / 2)
    if sfreq < max(1, 2 * needed):
        raise UserError(
            f"a signal at {sfreq:g} Hz contains nothing above {sfreq / 2:g} Hz, but the model "
            f"learned from rhythms of up to {needed:g} Hz.",
            f"{remedy} It must be at least {max(1, 2 * needed):g}.",
        )
    return float(sfreq)


def _whole_samples(manifest: Manifest, sfreq: float, asked: float | None) -> tuple[int, int]:
    """Return the nearest step that is a whole number of samples at both rates, as those numbers."""
    step = manifest.step if asked is None else asked
    if not (isinstance(step, Real) and 0 < step <= _LONGEST_STEP):
        raise UserError(
            f"the step is {step!r}, but it must be above 0 and at most {_LONGEST_STEP:g} s.",
            "Give --step the seconds between two decisions, such as 0.1.",
        )
    up, down = rate_ratio(sfreq, manifest.sfreq).as_integer_ratio()
    shortest = up / manifest.sfreq
    count = max(1, round(step / shortest))
    if abs(count * shortest - step) <= _ROUNDING * step:
        return count * up, count * down
    cause = (
        f"only a multiple of {shortest:g} s is a whole number of samples at both the amplifier's "
        f"{sfreq:g} Hz and the model's {manifest.sfreq:g} Hz"
    )
    fitting = override("preprocess.resample", sfreq / max(1, round(sfreq / manifest.sfreq)))
    remedy = f"For finer steps, train again with {fitting}." if min(up, down) > 1 else ""
    # A threshold for commands is valid only near the step that it was set for.
    keeps_its_step = asked is None and manifest.commands is not None
    if keeps_its_step or shortest > max(step, _LONGEST_UNASKED_STEP):
        coarse = f"Give --step {count * shortest:g}. " if shortest <= _LONGEST_STEP else ""
        raise UserError(f"a step of {step:g} s is not possible: {cause}.", coarse + remedy)
    log.warning(f"The step is {count * shortest:g} s, not {step:g} s: {cause}. {remedy}".strip())
    return count * up, count * down


def _test_chunks(manifest: StreamingManifest, answer: Callable[[Array], Array]) -> Array:
    """Return raw microvolts (chunks, channels, chunk), which end in a few decisions."""
    n_chunks = math.ceil((manifest.lag + manifest.n_times) / manifest.stride) + _TEST_DECISIONS - 1
    if n_chunks * manifest.chunk * len(manifest.channels) > _MOST_TEST_VALUES:
        raise UserError(
            f"{len(manifest.channels)} channels at {manifest.amplifier_sfreq:g} Hz, in chunks of "
            f"{manifest.step:g} s, are too many samples for the export's test input.",
            "Choose a shorter --step, or set the amplifier to a lower rate.",
        )
    # The resampler leaves what lies well below both Nyquist frequencies as it is.
    highest = 0.45 * min(manifest.sfreq, manifest.amplifier_sfreq)
    signal = made_up_signal(manifest, answer, n_chunks * manifest.stride, highest, manifest.lag)
    samples = signal.sampled(n_chunks * manifest.chunk)
    if manifest.filter.removes_offsets:
        samples += np.linspace(_TEST_OFFSET, -_TEST_OFFSET, len(samples))[:, None]
    return as_written(np.stack(np.split(samples, n_chunks, axis=1)))


def graph_decisions(
    model: onnx.ModelProto, manifest: StreamingManifest, chunks: Array
) -> tuple[Array, Array]:
    """Run a streaming graph from its start. Return its answers (chunks, outputs), and `ready`."""
    session, state = session_of(model.SerializeToString()), np.zeros(manifest.state_size)
    answers, ready = [], []
    for chunk in chunks.astype(np.float32):
        answer, is_ready, state = session.run(None, {SAMPLES: chunk, STATE: state})
        answers.append(answer)
        ready.append(is_ready)
    return np.array(answers), np.array(ready)


def stream_decisions(
    answer: Callable[[Array], Array], manifest: StreamingManifest, chunks: Array
) -> Array:
    """Return what `stream` answers on the graph's window at each chunk, or NaN if it does not."""
    # The start of a trial's window sets where the sliding ones lie, and has no other effect here.
    first = -(manifest.lag + manifest.n_times) % manifest.stride
    aligned = manifest.changed(tmin=first / manifest.sfreq, commands=None)
    decoder = LiveDecoder(SavedModel(aligned, answer), manifest.step)
    decoder.connect(manifest.amplifier_sfreq)
    samples = np.hstack(list(chunks)).astype(np.float32)
    stamps = np.arange(samples.shape[1]) / manifest.amplifier_sfreq
    answers = np.full((len(chunks), len(manifest.outputs)), np.nan)
    for decision in decoder.push(samples, stamps) + decoder.close():
        number = round((decision.time + manifest.delay) / manifest.step) - 1
        if number < len(chunks):
            answers[number] = decision.answer
    return answers


def _checked(answers: Array, ready: Array, expected: Array, manifest: Manifest) -> float:
    """Return the graph's largest difference from `stream`, or refuse it."""
    name = manifest.model.name
    if not np.array_equal(ready, np.isfinite(expected).all(axis=1)):
        cause = f"the streaming graph of {name} and `stream` decide on different windows."
        raise UserError(cause, STILL_USABLE)
    if not ready.any():
        raise UserError(
            f"{name} withholds its decision on every synthetic signal that was tried to check its "
            "streaming graph, so it would rarely decide on this amplifier's signal.",
            "Check --sfreq. With --accept signal, the graph decides on any signal.",
        )
    difference, agree = compared(answers[ready], expected[ready], manifest)
    if not agree:
        raise UserError(
            f"the streaming graph of {name} differs from `stream` (by {difference:.2g}; at most "
            f"{TOLERANCE:g} is allowed, and 1 % in a log-probability).",
            STILL_USABLE,
        )
    return difference
