"""Decode with a streaming export, on its own test input: python decode_stream.py s07.onnx"""

import json
import os
import sys
from pathlib import Path

os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

import numpy as np
import onnxruntime

model = Path(sys.argv[1])
manifest = json.loads(model.with_suffix(".json").read_text())
session = onnxruntime.InferenceSession(model)

# Put your amplifier in the test's place. A chunk is raw microvolts, with a row of
# manifest["chunk"] samples for each of manifest["channels"].
test = manifest["test"]
state = np.zeros(manifest["state_size"])  # and zeros again after a gap in the signal
for number, chunk in enumerate(test["samples"]):
    samples = np.array(chunk, np.float32)
    answer, ready, state = session.run(None, {"samples": samples, "state": state})
    if ready:
        seconds = (number + 1) * manifest["step"] - manifest["delay"]
        decision = dict(zip(manifest["outputs"], answer.tolist(), strict=True))
        print(f"{seconds:.3f} s", json.dumps(decision))

    # The test's answers show whether this program feeds the graph correctly.
    expected = test["answers"][number]
    if ready != test["ready"][number] or (ready and not np.allclose(answer, expected, 1e-3, 1e-3)):
        sys.exit(f"Chunk {number} gave {answer}, but the test expects {expected}.")
print("All answers match the test's.")
