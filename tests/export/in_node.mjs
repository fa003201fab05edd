// node in_node.mjs BUILD FRONTEND AUDIO: writes the features of float32 audio as JSON, by each way to get them.
import { readFileSync } from "node:fs";
import { pathToFileURL } from "node:url";

const [build, tcep, audio] = process.argv.slice(2);
const { Frontend } = await import(pathToFileURL(`${build}/torchcep.mjs`));
const wasm = readFileSync(`${build}/torchcep.wasm`), contents = readFileSync(tcep);
const samples = new Float32Array(new Uint8Array(readFileSync(audio)).buffer);
const frontend = await Frontend.open(wasm, contents);

async function failureOf(work) {
  try {
    await work();
  } catch (error) {
    return error.message;
  }
}

const failures = [
  await failureOf(() => Frontend.open(wasm, contents.subarray(0, 100))),
  await failureOf(() => frontend.compute([0.5])),
  await failureOf(() => frontend.stream().close()),
];
const features = [[...frontend.compute(samples)], [...frontend.compute(Int16Array.from(samples, (x) => 32768 * x))]];
if (frontend.latency !== null) {
  const stream = frontend.stream();
  stream.push(samples);
  stream.reset();
  for (const size of [128, 1, 20000]) {
    const pieces = [];
    for (let first = 0; first < samples.length; first += size) pieces.push(...stream.push(samples.subarray(first, first + size)));
    features.push([...pieces, ...stream.flush()]);
  }
  stream.close();
}
const faster = await Frontend.open(wasm, contents, 2 * frontend.sampleRate);
if (faster.hopLength !== 2 * frontend.hopLength || faster.hopSeconds !== frontend.hopSeconds) throw new Error("The rate is lost.");
frontend.close();
failures.push(await failureOf(() => frontend.compute(samples)));
console.log(JSON.stringify({ features, failures }));
