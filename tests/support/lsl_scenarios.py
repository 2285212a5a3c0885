"""Sessions over real LSL. `test_session.py` runs this inside a network namespace of its own."""

import json
import socket
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

from rolandic.cli.main import main
from rolandic.data.formats.open_recording import open_recording
from rolandic.runtime.live.lsl import END_MARKER, configure_liblsl, lsl, stream_info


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
    status = main(["stream", model, "--out", "live.csv", "--step", "1", "--wait", "60"])
    player.join()
    main(["predict", model, str(recording), "--out", "predicted.csv"])
    return {"status": status, **published}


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


if __name__ == "__main__":
    if [name for _, name in socket.if_nameindex() if name.startswith(("e", "w"))]:
        sys.exit("LSL tests run only inside a network namespace.")
    configure_liblsl()
    scenario, model_path, recording_path = sys.argv[1:]
    facts = {"replayed": replayed, "faulty": faulty}[scenario](model_path, Path(recording_path))
    heavy = {"torch", "pytorch_lightning", "hydra", "moabb"} & set(sys.modules)
    Path("facts.json").write_text(json.dumps({**facts, "imported": sorted(heavy)}))
