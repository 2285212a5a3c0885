"""Run a streaming export on the test signal in its manifest, and check the answers.

Usage: python decode_stream.py s07.onnx
The manifest, s07.json, must be in the same folder as the ONNX file.
"""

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

# To decode an amplifier, replace test["samples"] by its chunks. A chunk has raw microvolts, with
# one row for each name in manifest["channels"], and manifest["chunk"] samples in each row.
test = manifest["test"]
# Start with a state of zeros, and reset it to zeros after a gap in the signal.
state = np.zeros(manifest["state_size"])
for number, chunk in enumerate(test["samples"]):
    samples = np.array(chunk, np.float32)
    answer, ready, state = session.run(None, {"samples": samples, "state": state})
    if ready:
        seconds = (number + 1) * manifest["step"] - manifest["delay"]
        decision = dict(zip(manifest["outputs"], answer.tolist(), strict=True))
        print(f"{seconds:.3f} s", json.dumps(decision))

    # Check that this program feeds the decoder correctly. Remove the check for a real signal.
    expected = test["answers"][number]
    if ready != test["ready"][number] or (ready and not np.allclose(answer, expected, 1e-3, 1e-3)):
        sys.exit(f"Chunk {number} gave {answer}, but the test expects {expected}.")
print("All answers match the test's.")
