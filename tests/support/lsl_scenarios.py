"""Sessions over real LSL. `test_session.py` runs this inside a network namespace of its own."""

import json
import socket
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
from mne_lsl import lsl

from rolandic.cli.main import main
from rolandic.data.formats.open_recording import open_recording
from rolandic.online.outlets import END_MARKER, configure_liblsl, stream_info


def in_background(function, *arguments):
    thread = threading.Thread(target=function, args=arguments, daemon=True)
    thread.start()
    return thread


def collect(inlet, samples):
    with suppress(RuntimeError):  # the stream has ended
        while True:
            samples.append(inlet.pull_sample(timeout=None)[0].tolist())


def replayed(model, recording):
    """The stream starts first; the replay, once somebody listens to the decisions."""
    published = {"decisions": [], "trials": []}

    def listen_and_replay():
        for kind, samples in published.items():
            (found,) = lsl.resolve_streams(60, name=f"rolandic-{kind}")
            inlet = lsl.StreamInlet(found, recover=False)
            inlet.open_stream(60)
            in_background(collect, inlet, samples)
        main(["replay", str(recording), "--speed", "60"])

    player = in_background(listen_and_replay)
    status = main(
        ["stream", model, "--out", "live.csv", "--step", "1", "--wait", "60", "--publish"]
    )
    player.join()
    main(["predict", model, str(recording), "--out", "predicted.csv"])
    return {"status": status, **published}


def commanded(model, recording, *flags):
    """As `replayed`, with somebody who listens to the commands."""
    published = []

    def listen_and_replay():
        (found,) = lsl.resolve_streams(60, name="rolandic-commands")
        inlet = lsl.StreamInlet(found, recover=False)
        inlet.open_stream(60)

        def collect_markers():
            with suppress(RuntimeError):
                while True:
                    published.extend(inlet.pull_sample(timeout=None)[0])

        in_background(collect_markers)
        main(["replay", str(recording), "--speed", "60"])

    player = in_background(listen_and_replay)
    status = main(["stream", model, "--out", "live.csv", "--wait", "60", "--publish", *flags])
    player.join()
    main(["predict", model, str(recording), "--commands", "--out", "predicted.csv", *flags])
    return {"status": status, "commands": published}


def faulty(model, path):
    """An amplifier in volts starts first. It sends NaN, skips a second, drops and comes back."""
    recording = open_recording(path)
    volts = recording.signal[::-1].T * 1e-6
    volts[round(6.5 * 128)] = np.nan
    origin = lsl.local_clock()
    markers = lsl.StreamOutlet(stream_info("cues", "Markers", ["marker"], dtype="string"))

    def amplify(samples):
        info = stream_info("amp", "EEG", recording.channels[::-1], 128)
        info.set_channel_units("volts")
        outlet = lsl.StreamOutlet(info)
        outlet.wait_for_consumers(60)
        markers.wait_for_consumers(60)
        for event in recording.events:
            if samples[0] <= event.onset * 128 <= samples[-1]:
                markers.push_sample([event.label], origin + event.onset)
        # The signal comes all at once, and a marker that trails the next break would be skipped.
        time.sleep(3)
        for chunk in np.split(samples, [2, 9, 300, 311, 2000]):
            outlet.push_chunk(volts[chunk], origin + chunk / 128)
        if samples[-1] == len(volts) - 1:
            markers.push_sample([END_MARKER], origin + samples[-1] / 128)
        time.sleep(2)

    def misbehave():
        amplify(np.delete(np.arange(24 * 128), slice(13 * 128, 14 * 128)))
        amplify(np.arange(25 * 128, len(volts)))

    in_background(misbehave)
    status = main(["stream", model, "--out", "live.csv", "--step", "1", "--wait", "60"])
    return {"status": status, "absent": main(["stream", model, "--name", "none", "--wait", "0.1"])}


def raw_counts(model, path):
    """In real time, an amplifier sends counts in Unix time, and markers come as numbers."""
    recording = open_recording(path)
    counts = np.ascontiguousarray(np.rint(recording.signal.T[448:] * 10), np.int16)
    cue = recording.events[1]

    def amplify():
        markers = lsl.StreamOutlet(stream_info("cues", "Markers", ["marker"]))
        info = stream_info("amp", "EEG", recording.channels, 128, "int16")
        info.set_channel_units("microvolts")
        channel = info.desc.child("channels").child("channel")
        while not channel.empty():
            channel.append_child_value("scaling_factor", "0.1")
            channel = channel.next_sibling()
        outlet = lsl.StreamOutlet(info)
        outlet.wait_for_consumers(60)
        markers.wait_for_consumers(60)
        time.sleep(1)
        origin = lsl.local_clock()
        for start in range(0, 640, 8):
            time.sleep(max(0, origin + (start + 7) / 128 - lsl.local_clock()))
            outlet.push_chunk(counts[start : start + 8], 1.7e9 + np.arange(start, start + 8) / 128)
            if start == 256:
                for code in (99, int(cue.label[1]), 99):
                    markers.push_sample(np.array([code], np.float32))
        markers.push_sample(np.array([99], np.float32))
        time.sleep(3)

    in_background(amplify)
    labels = ["--label", "Stimulus/S  1=left_hand", "--label", "Stimulus/S  2=right_hand"]
    words = ["--out", "live.csv", "--step", "0.5", "--wait", "60", "--duration", "5", *labels]
    return {"status": main(["stream", model, *words])}


def clocks_apart(model, path):
    """In real time, markers are stamped 5 s ahead of the signal, and one is not UTF-8."""
    recording = open_recording(path)
    samples = np.ascontiguousarray(recording.signal.T)

    def amplify():
        markers = lsl.StreamOutlet(stream_info("cues", "Markers", ["marker"], dtype="string"))
        outlet = lsl.StreamOutlet(stream_info("amp", "EEG", recording.channels, 128))
        outlet.wait_for_consumers(60)
        markers.wait_for_consumers(60)
        time.sleep(1)
        origin = lsl.local_clock()
        for start in range(0, 768, 8):
            time.sleep(max(0, origin + (start + 7) / 128 - lsl.local_clock()))
            outlet.push_chunk(
                samples[start : start + 8], origin + np.arange(start, start + 8) / 128
            )
            if start == 128:
                markers.push_sample([Latin1("Rücken")])
            if start == 256:
                markers.push_sample(["T1"], lsl.local_clock() + 5)
        time.sleep(3)

    in_background(amplify)
    words = ["--out", "live.csv", "--wait", "60", "--duration", "6", "--units", "uV"]
    return {"status": main(["stream", model, *words])}


class Latin1(str):
    def encode(self, *_):
        return super().encode("latin-1")


def crowded(model, path):
    """A neighbour's markers are on the network too, and nobody asks for the decisions."""
    recording, published = open_recording(path), set()
    names = ("cues", "neighbour")
    markers = [lsl.StreamOutlet(stream_info(n, "Markers", ["m"], dtype="string")) for n in names]
    outlet = lsl.StreamOutlet(stream_info("amp", "EEG", recording.channels, 128))
    words = ["stream", model, "--wait", "5", "--duration", "5"]
    unnamed = main([*words, "--out", "guessed.csv"])

    def amplify():
        markers[0].wait_for_consumers(60)
        published.update(one.name for one in lsl.resolve_streams(1))
        outlet.push_chunk(
            recording.signal.T[:1280].copy(), np.arange(1280) / 128 + lsl.local_clock()
        )

    in_background(amplify)
    status = main([*words, "--out", "live.csv", "--marker-stream", "cues"])
    return {"status": status, "unnamed": unnamed, "published": sorted(published)}


if __name__ == "__main__":
    if [name for _, name in socket.if_nameindex() if name.startswith(("e", "w"))]:
        sys.exit("LSL tests run only inside a network namespace.")
    configure_liblsl()
    scenario, model_path, recording_path, *more = sys.argv[1:]
    known = (replayed, commanded, faulty, raw_counts, clocks_apart, crowded)
    scenarios = {one.__name__: one for one in known}
    facts = scenarios[scenario](model_path, Path(recording_path), *more)
    heavy = {"torch", "pytorch_lightning", "hydra", "moabb"} & set(sys.modules)
    Path("facts.json").write_text(json.dumps({**facts, "imported": sorted(heavy)}))
