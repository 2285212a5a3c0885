"""The shipped checkpoint left_right: decoding a recording, calibration, and one decision."""

import statistics
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import rolandic
from speed import Row, real_data, run_command, seconds

_REPEATS = 3
_PERSON = {"dataset": "sim_bimanual", "dataset.subjects": [1], "dataset.montage": "cap64"}


def measure() -> Iterator[Row]:
    run = next(real_data().rglob("S088R04.edf"))
    taken = statistics.median(
        run_command("predict", "left_right", run).seconds for _ in range(_REPEATS)
    )
    method = "a new process, on two minutes of 64 channels"
    yield Row("`rolandic predict left_right`", f"{taken:.1f} s", "under 10 s", taken < 10, method)

    with tempfile.TemporaryDirectory() as folder:
        person, onnx = Path(folder, "person"), Path(folder, "model.onnx")
        for n_trials in (46, 160):
            options = _PERSON | {"dataset.n_trials": n_trials // 2, "overwrite": True}
            calibrate = partial(rolandic.train, options, init="left_right", out=person)
            calibrate()  # imports, and simulates the trials
            taken = statistics.median(seconds(calibrate) for _ in range(_REPEATS))
            what = f"calibrating it on {n_trials} simulated trials of 64 channels"
            method = "with the five folds of its estimate and the saving, imports aside"
            target = ("under 5 s", taken < 5) if n_trials < 100 else ("", None)
            yield Row(what, f"{taken:.1f} s", *target, method)

        for what, source in (("as shipped", "left_right"), ("calibrated", person)):
            model = rolandic.load(rolandic.export(source, onnx, overwrite=True))
            shape = (1, len(model.manifest.channels), model.manifest.n_times)
            window = np.random.default_rng(0).normal(0, 10, shape).astype(np.float32)
            taken = 1000 * statistics.median(
                seconds(partial(model.answer, window)) for _ in range(200)
            )
            what = f"a decision from its ONNX file, {what}"
            yield Row(what, f"{taken:.1f} ms", "under 5 ms", taken < 5, f"{shape[1]} channels")
