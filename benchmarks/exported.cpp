// Loops that benchmarks/exported.py times, so that no call passes through Python.
#include <algorithm>

#include "kaldi-native-fbank/csrc/online-feature.h"
#include "torchcep.h"

constexpr int kChunk = 160;

extern "C" int64_t push_to_ours(const torchcep_frontend* frontend, const float* samples, int64_t count, float* out) {
  torchcep_stream* stream;
  if (torchcep_stream_open(frontend, &stream) < 0) return -1;
  int64_t frames = 0;
  for (int64_t first = 0; first + kChunk <= count; first += kChunk) {
    frames += torchcep_push(stream, samples + first, kChunk, out + frames * torchcep_n_features(frontend), 2);
  }
  torchcep_stream_close(stream);
  return frames;
}

extern "C" int64_t push_to_theirs(const float* samples, int64_t count, float* out) {
  knf::FbankOptions options;
  options.frame_opts.dither = 0, options.mel_opts.num_bins = 80;
  knf::OnlineFbank stream(options);
  int frames = 0;
  for (int64_t first = 0; first + kChunk <= count; first += kChunk) {
    stream.AcceptWaveform(16000, samples + first, kChunk);
    for (; frames < stream.NumFramesReady(); ++frames) {
      std::copy_n(stream.GetFrame(frames), 80, out + frames * 80);
      stream.Pop(1);
    }
  }
  return frames;
}
