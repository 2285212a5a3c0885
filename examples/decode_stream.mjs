// Run a streaming export on the test signal in its manifest, and check the answers.
//
// Usage: node decode_stream.mjs s07.onnx
// The manifest, s07.json, must be in the same folder as the ONNX file.
// In a browser, load the two files with fetch() instead of readFile().
import { readFile } from "node:fs/promises";
import * as ort from "onnxruntime-web";

const model = process.argv[2];
const manifest = JSON.parse(await readFile(model.replace(/\.onnx$/, ".json"), "utf8"));
ort.env.wasm.numThreads = 1; // A chunk is too small to gain from more threads.
const session = await ort.InferenceSession.create(await readFile(model));

// To decode an amplifier, replace test.samples by its chunks. A chunk has raw microvolts, with
// one row for each name in manifest.channels, and manifest.chunk samples in each row.
const { test, channels, outputs } = manifest;
// Start with a state of zeros, and reset it to zeros after a gap in the signal.
let state = new ort.Tensor("float64", new Float64Array(manifest.state_size));
for (const [number, chunk] of test.samples.entries()) {
  const samples = new ort.Tensor("float32", chunk.flat(), [channels.length, manifest.chunk]);
  const result = await session.run({ samples, state });
  state = result.next_state;
  const ready = Boolean(result.ready.data[0]);
  const answer = (result.probabilities ?? result.coordinates).data;
  if (ready) {
    const seconds = (number + 1) * manifest.step - manifest.delay;
    const decision = Object.fromEntries(outputs.map((name, i) => [name, answer[i]]));
    console.log(`${seconds.toFixed(3)} s`, JSON.stringify(decision));
  }

  // Check that this program feeds the decoder correctly. Remove the check for a real signal.
  const expected = test.answers[number];
  const isClose = (value, i) => Math.abs(answer[i] - value) <= 1e-3 * (1 + Math.abs(value));
  if (ready !== test.ready[number] || (ready && !expected.every(isClose))) {
    throw new Error(`Chunk ${number} gave ${answer}, but the test expects ${expected}.`);
  }
}
console.log("All answers match the test's.");
