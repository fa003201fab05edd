// Reading frontend.tcep, whose format docs/c-library.md gives. export/tcep.py writes it.
#pragma once

#include <deque>

#include "../tail/graph.h"

namespace torchcep::library {

// A front-end that the kernels can run without leaving its arrays. It holds their addresses, so it cannot be copied.
struct Contents {
  int64_t sample_rate = 0, input_rate = 0;  // of the features; and of the audio, where that differs
  int64_t unscaled_int16 = false;           // int16 samples count at their values, as in Kaldi
  int64_t lookahead = -1;  // the frames of the fused operations that a stream waits for; negative if it cannot stream
  std::vector<Job> jobs;   // they frame alike, and their features lie one after another
  tail::Graph graph;       // empty for no tail, which only a single job may have
  std::vector<const float*> tables;

  // A deque does not move its members as it grows.
  std::deque<std::vector<float>> floats;
  std::deque<std::vector<int64_t>> spans;
  std::deque<FftPlan> plans;

  Contents() = default;
  Contents(const Contents&) = delete;
};

enum class Verdict { kSound, kNotAFrontend, kDamaged, kTooNew, kTooLarge };

Verdict read_file(const uint8_t* bytes, size_t size, Contents& contents);

// As zlib's.
uint32_t crc32(const uint8_t* bytes, size_t size);

}  // namespace torchcep::library
