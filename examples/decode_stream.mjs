// Decode with a streaming export, on its own test input: node decode_stream.mjs s07.onnx
// In a browser, get the two files with fetch() instead.
import { readFile } from "node:fs/promises";
import * as ort from "onnxruntime-web";

const model = process.argv[2];
const manifest = JSON.parse(await readFile(model.replace(/\.onnx$/, ".json"), "utf8"));
ort.env.wasm.numThreads = 1; // a chunk is too small to share
const session = await ort.InferenceSession.create(await readFile(model));

// Put your amplifier in the test's place. A chunk is raw microvolts, with a row of
// manifest.chunk samples for each of manifest.channels.
const { test, channels, outputs } = manifest;
// The state is zeros at the start, and again after a gap in the signal.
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

  // The test's answers show whether this program feeds the graph correctly.
  const expected = test.answers[number];
  const isClose = (value, i) => Math.abs(answer[i] - value) <= 1e-3 * (1 + Math.abs(value));
  if (ready !== test.ready[number] || (ready && !expected.every(isClose))) {
    throw new Error(`Chunk ${number} gave ${answer}, but the test expects ${expected}.`);
  }
}
console.log("All answers match the test's.");
