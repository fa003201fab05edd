// torchcep.wasm for browsers and Node. Samples are a Float32Array within [-1, 1], or an Int16Array. Features come as
// one Float32Array: frame after frame, nFeatures each. A failure throws an Error, and then nothing has changed.

class Library {
  static async load(wasm) {
    const module = wasm instanceof WebAssembly.Module ? wasm : await WebAssembly.compile(wasm);
    // The C++ runtime imports a few functions of the system, of which the library needs none.
    const imports = {};
    for (const each of WebAssembly.Module.imports(module)) (imports[each.module] ??= {})[each.name] = () => 0;
    return new Library((await WebAssembly.instantiate(module, imports)).exports);
  }

  constructor(exports) {
    this.c = exports;
    exports._initialize();
  }

  checked(result) {
    if (result >= 0) return Number(result);
    const bytes = new Uint8Array(this.c.memory.buffer, this.c.torchcep_message(BigInt(result)));
    // The messages are ASCII, and an AudioWorklet has no TextDecoder.
    throw new Error(String.fromCharCode(...bytes.subarray(0, bytes.indexOf(0))));
  }

  // Copies a typed array in, and calls work(its address, the address of `room` more bytes). The memory may grow at any
  // call, so no view of it is kept.
  lend(input, room, work) {
    const inputSize = 8 * Math.ceil(input.byteLength / 8);
    const address = inputSize + room < 2 ** 31 && this.c.malloc(inputSize + room + 1);
    if (!address) throw new Error("There is not enough memory.");
    try {
      new input.constructor(this.c.memory.buffer, address, input.length).set(input);
      return work(address, address + inputSize);
    } finally {
      this.c.free(address);
    }
  }

  // Calls open(the input's address, that of a pointer), and returns the pointer.
  opened(input, open) {
    return this.lend(input, 4, (from, to) => {
      this.checked(open(from, to));
      return new Uint32Array(this.c.memory.buffer, to, 1)[0];
    });
  }

  // Calls write(the samples' address, that of the features) with room for so many frames, and returns the features.
  features(samples, frames, nFeatures, write) {
    const size = this.checked(frames) * nFeatures;
    return this.lend(samples, 4 * size, (from, to) => {
      this.checked(write(from, to));
      return new Float32Array(this.c.memory.buffer, to, size).slice();
    });
  }

  // The C function of this name that takes such samples.
  taking(samples, name) {
    if (samples instanceof Float32Array) return this.c[name];
    if (samples instanceof Int16Array) return this.c[`${name}_int16`];
    throw new TypeError("The samples must be a Float32Array or an Int16Array.");
  }
}

function stillOpen(handle) {
  if (!handle) throw new Error("It has been closed.");
  return handle;
}

export class Frontend {
  #library;
  #handle;

  /** Takes the bytes of torchcep.wasm, or its compiled module; and the bytes of frontend.tcep. Given the audio's
   * rate in Hz, it resamples. */
  static async open(wasm, tcep, rate = 0) {
    const library = await Library.load(wasm), bytes = new Uint8Array(tcep);
    const open = (from, to) => rate ? library.c.torchcep_open_at_rate(from, bytes.length, BigInt(rate), to)
                                    : library.c.torchcep_open(from, bytes.length, to);
    return new Frontend(library, library.opened(bytes, open));
  }

  constructor(library, handle) {
    this.#library = library;
    this.#handle = handle;
    const latency = Number(library.c.torchcep_latency(handle));
    this.nFeatures = Number(library.c.torchcep_n_features(handle));
    this.sampleRate = Number(library.c.torchcep_sample_rate(handle));
    this.hopLength = Number(library.c.torchcep_hop_length(handle));
    this.hopSeconds = library.c.torchcep_hop_seconds(handle);
    /** In samples; or null if it cannot stream. */
    this.latency = latency < 0 ? null : latency;
  }

  /** The features of a whole clip. */
  compute(samples) {
    const library = this.#library, handle = stillOpen(this.#handle);
    const compute = library.taking(samples, "torchcep_compute"), count = BigInt(samples.length);
    const frames = library.c.torchcep_count_frames(handle, count);
    return library.features(samples, frames, this.nFeatures, (from, to) => compute(handle, from, count, to, frames));
  }

  /** A new stream, which must be closed too. */
  stream() {
    const library = this.#library, handle = stillOpen(this.#handle);
    const stream = library.opened(new Uint8Array(), (_, to) => library.c.torchcep_stream_open(handle, to));
    return new Stream(library, stream, this.nFeatures);
  }

  close() {
    this.#library.c.torchcep_close(this.#handle);
    this.#handle = 0;
  }
}

class Stream {
  #library;
  #handle;
  #nFeatures;

  constructor(library, handle, nFeatures) {
    this.#library = library;
    this.#handle = handle;
    this.#nFeatures = nFeatures;
  }

  /** Takes the next samples, and returns the frames that are now final. There may be none. */
  push(samples) {
    const library = this.#library, handle = stillOpen(this.#handle);
    const push = library.taking(samples, "torchcep_push"), count = BigInt(samples.length);
    const frames = library.c.torchcep_count_push(handle, count);
    return library.features(samples, frames, this.#nFeatures, (from, to) => push(handle, from, count, to, frames));
  }

  /** Returns the remaining frames. The stream is then ready for another utterance. */
  flush() {
    const library = this.#library, handle = stillOpen(this.#handle), frames = library.c.torchcep_count_flush(handle);
    const flush = (_, to) => library.c.torchcep_flush(handle, to, frames);
    return library.features(new Uint8Array(), frames, this.#nFeatures, flush);
  }

  /** Drops the utterance. */
  reset() {
    this.#library.c.torchcep_reset(stillOpen(this.#handle));
  }

  close() {
    this.#library.c.torchcep_stream_close(this.#handle);
    this.#handle = 0;
  }
}
