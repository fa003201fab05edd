// The functions of torchcep.h.
#ifdef _WIN32
#define TORCHCEP_API __declspec(dllexport)
#else
// Emscripten exports what is marked as used.
#define TORCHCEP_API __attribute__((used, visibility("default")))
#endif

#include <cmath>

#include "../../torchcep.h"
#include "../resample/polyphase.h"
#include "../stream/stream.h"
#include "../tail/batch.h"
#include "file.h"

namespace torchcep::library {
namespace {

// A stream takes a long chunk in pieces of so many frames, so that its memory is fixed.
constexpr int64_t kFramesPerPiece = 64, kMostSamplesPerPiece = 1 << 16, kSamplesToResample = 2048;
// Beyond these, sizes could overflow.
constexpr int64_t kMostFramesPerClip = 1 << 26, kMostSamples = int64_t(1) << 60, kMostToResample = int64_t(1) << 42;

// As in core/analysis_stream.py.
int64_t reach_of(const Job& job) {
  const int64_t mirrored = job.padding == kZeros ? 0 : job.left_padding + (job.padding == kReflect);
  return std::max({job.win_length - job.left_padding, job.hop_length - job.count_offset, mirrored});
}

// Nothing changes it once it is open, so threads and streams share it.
struct Frontend : Contents {
  const Kernel& kernel = kernels()[0];
  std::vector<Prepared> prepared;
  std::optional<Polyphase> resampler;
  std::optional<Stream> stream;
  int64_t n_features = 0, period = 1, latency = TORCHCEP_CANNOT_STREAM;

  bool can_resample() const {
    const auto [low, high] = std::minmax(input_rate, sample_rate);
    return low == high || (low > 0 && high <= std::min(kMostRate, kMostRatio * low));
  }

  // These turn samples at the input's rate into those at the features', and back.
  int64_t resampled(int64_t count) const { return resampler ? resampler->outputs_of(count) : count; }
  double at_input_rate(int64_t count) const { return double(count) * input_rate / sample_rate; }
  int64_t most_samples() const { return resampler ? kMostToResample : kMostSamples; }

  void make_ready() {
    if (input_rate != sample_rate) resampler = usual_filter(input_rate, sample_rate);
    if (resampler) resampler->blocks = plan_blocks(*resampler, kernel);
    for (const Job& job : jobs) prepared.push_back(prepare(job));
    n_features = graph.empty() ? jobs[0].n_features : tail::output_channels(graph);
    if (!graph.empty()) period = tail::periods_of(graph).back();
    if (lookahead < 0) return;
    stream.emplace(Analysis{jobs, reach_of(jobs[0])}, graph, tables, lookahead, true);
    latency = std::ceil(at_input_rate(reach_of(jobs[0]) + lookahead * jobs[0].hop_length));
    if (resampler) latency += resampler->lookahead();
  }

  template <class Sample>
  void convert(const Sample* samples, int64_t count, float* floats) const {
    for (int64_t n = 0; n < count; ++n) floats[n] = unscaled_int16 ? samples[n] : as_float(samples[n]);
  }

  void compute(const int16_t* samples, int64_t count, float* result) const {
    if (!unscaled_int16 && !resampler) return analyze(samples, true, count, result);
    const Scratch floats(count, 1);
    convert(samples, count, floats.of(0));
    compute(floats.of(0), count, result);
  }

  void compute(const float* samples, int64_t count, float* result) const {
    if (!resampler) return analyze(samples, false, count, result);
    const Scratch floats(resampled(count), 1);
    resample(*resampler, {{samples, count, 0, resampled(count), floats.of(0)}, 1, count, nullptr, nullptr}, kernel, 1);
    analyze(floats.of(0), false, resampled(count), result);
  }

  void analyze(const void* samples, bool is_int16, int64_t count, float* result) const {
    const int64_t frames = jobs[0].count_frames(count), n_in = graph.empty() ? 0 : graph[0].width;
    const Scratch analyzed(n_in * frames, 1);
    float* features = graph.empty() ? result : analyzed.of(0);
    for (size_t index = 0; index < jobs.size(); ++index) {
      Job job = jobs[index];
      job.batch = 1, job.samples = job.row_stride = count, job.frames = frames, job.time_major = graph.empty();
      job.waveform = samples, job.is_int16 = is_int16, job.features = features;
      forward({job, prepared[index]}, kernel, 1);
      features += job.n_features * frames;
    }
    if (graph.empty()) return;
    tail::forward({graph, {analyzed.of(0), nullptr, 1, n_in, frames}, tables.data(), true}, result, kernel, 1);
  }
};

// The kernels throw only when they cannot allocate.
template <class Body>
int64_t without_exceptions(const Body& body) noexcept {
  try {
    return body();
  } catch (...) {
    return TORCHCEP_OUT_OF_MEMORY;
  }
}

// `frames` is what a call would give, or its error. Returns that, unless the caller's arrays are wrong for it.
int64_t checked(int64_t frames, const void* samples, int64_t count, const float* features, int64_t most_frames) {
  if (frames < 0) return frames;
  if ((count > 0 && !samples) || most_frames < 0 || (most_frames > 0 && !features)) return TORCHCEP_BAD_ARGUMENT;
  return frames <= most_frames ? frames : int64_t(TORCHCEP_NO_ROOM);
}

}  // namespace
}  // namespace torchcep::library

using namespace torchcep;
using namespace torchcep::library;

struct torchcep_frontend {
  std::shared_ptr<const Frontend> shared;
};

struct torchcep_stream {
  explicit torchcep_stream(const std::shared_ptr<const Frontend>& frontend)
      : frontend(frontend),
        stream(*frontend->stream),
        piece(std::min(kFramesPerPiece * frontend->jobs[0].hop_length, kMostSamplesPerPiece)),
        held(stream.held_size()),
        memory(stream.memory_size()),
        converted(frontend->resampler ? 0 : piece),
        workspace(stream.workspace(1, piece, frontend->kernel, 1)) {
    if (frontend->resampler) resampler.emplace(*frontend->resampler, kSamplesToResample, frontend->kernel);
  }

  // The samples at the features' rate that so many more at the input's would give.
  int64_t new_samples(int64_t count, bool is_last) const {
    return resampler ? resampler->new_outputs(count, is_last) : count;
  }

  // Takes samples at the input's rate. Like `advance`, it returns where the next features go.
  template <class Sample>
  float* take(const Sample* samples, int64_t count, float* features) {
    const int64_t most = resampler ? kSamplesToResample : piece;
    for (int64_t first = 0; first < count; first += most) {
      const int64_t size = std::min(most, count - first);
      frontend->convert(samples + first, size, resampler ? resampler->room() : converted.data());
      features = take_converted(size, false, features);
    }
    return features;
  }

  float* take_converted(int64_t count, bool is_last, float* features) {
    const int64_t ready = new_samples(count, is_last);
    const float* samples = resampler ? resampler->advance(count, is_last) : converted.data();
    for (int64_t first = 0; first < ready; first += piece) {
      features = advance({samples + first, std::min(piece, ready - first), false, false}, features);
    }
    return features;
  }

  float* advance(const Chunk& chunk, float* features) {
    const int64_t frames = stream.new_frames(pushed, chunk.count, chunk.is_last);
    stream.push({1, pushed, held.data(), memory.data()}, chunk, features, workspace);
    pushed += chunk.count;
    return features + frames * frontend->n_features;
  }

  const std::shared_ptr<const Frontend> frontend;
  const Stream& stream;
  const int64_t piece;
  // At the features' rate, and at the input's.
  int64_t pushed = 0, taken = 0;
  std::optional<ResamplingStream> resampler;
  std::vector<float> held, memory, converted;
  Workspace workspace;
};

template <class Sample>
static int64_t compute(const torchcep_frontend* frontend, const Sample* samples, int64_t count, float* features,
                       int64_t most_frames) {
  const int64_t frames = checked(torchcep_count_frames(frontend, count), samples, count, features, most_frames);
  if (frames <= 0) return frames;
  return without_exceptions([&] {
    frontend->shared->compute(samples, count, features);
    return frames;
  });
}

template <class Sample>
static int64_t push(torchcep_stream* stream, const Sample* samples, int64_t count, float* features,
                    int64_t most_frames) {
  const int64_t frames = checked(torchcep_count_push(stream, count), samples, count, features, most_frames);
  if (frames >= 0) stream->take(samples, count, features), stream->taken += count;
  return frames;
}

const char* torchcep_message(int64_t result) {
  switch (result) {
    case TORCHCEP_BAD_ARGUMENT: return "A pointer is null, or a count or a rate is negative.";
    case TORCHCEP_NOT_A_FRONTEND:
      return "These bytes are not a frontend.tcep. Write one with: torchcep export FRONTEND --format c --out DIR";
    case TORCHCEP_DAMAGED: return "The frontend.tcep is damaged or cut short.";
    case TORCHCEP_TOO_NEW:
      return "A newer torchcep wrote this frontend.tcep. Build the library from the sources that came with it.";
    case TORCHCEP_TOO_LARGE: return "The front-end, the rate or the clip is beyond the library's limits.";
    case TORCHCEP_OUT_OF_MEMORY: return "There is not enough memory.";
    case TORCHCEP_NO_ROOM:
      return "There are more frames than most_frames. The functions named torchcep_count_... give their number.";
    case TORCHCEP_CANNOT_STREAM:
      return "This front-end needs the whole utterance. Use torchcep_compute, or export its streaming form.";
  }
  return result >= 0 ? "No error." : "Not an error of torchcep.";
}

int torchcep_open(const void* bytes, size_t size, torchcep_frontend** frontend) {
  return torchcep_open_at_rate(bytes, size, 0, frontend);
}

int torchcep_open_at_rate(const void* bytes, size_t size, int64_t rate, torchcep_frontend** frontend) {
  if (!frontend || (!bytes && size > 0) || rate < 0) return TORCHCEP_BAD_ARGUMENT;
  return without_exceptions([&]() -> int {
    const auto opened = std::make_shared<Frontend>();
    switch (read_file(static_cast<const uint8_t*>(bytes), size, *opened)) {
      case Verdict::kNotAFrontend: return TORCHCEP_NOT_A_FRONTEND;
      case Verdict::kDamaged: return TORCHCEP_DAMAGED;
      case Verdict::kTooNew: return TORCHCEP_TOO_NEW;
      case Verdict::kTooLarge: return TORCHCEP_TOO_LARGE;
      case Verdict::kSound: break;
    }
    opened->input_rate = rate ? rate : opened->input_rate ? opened->input_rate : opened->sample_rate;
    if (!opened->can_resample()) return TORCHCEP_TOO_LARGE;
    opened->make_ready();
    *frontend = new torchcep_frontend{opened};
    return 0;
  });
}

void torchcep_close(torchcep_frontend* frontend) { delete frontend; }

int64_t torchcep_n_features(const torchcep_frontend* frontend) {
  if (!frontend) return TORCHCEP_BAD_ARGUMENT;
  return frontend->shared->n_features;
}

int64_t torchcep_sample_rate(const torchcep_frontend* frontend) {
  if (!frontend) return TORCHCEP_BAD_ARGUMENT;
  return frontend->shared->input_rate;
}

int64_t torchcep_hop_length(const torchcep_frontend* frontend) {
  if (!frontend) return TORCHCEP_BAD_ARGUMENT;
  const Frontend& shared = *frontend->shared;
  return std::max<int64_t>(shared.at_input_rate(shared.jobs[0].hop_length * shared.period), 1);
}

double torchcep_hop_seconds(const torchcep_frontend* frontend) {
  if (!frontend) return TORCHCEP_BAD_ARGUMENT;
  const Frontend& shared = *frontend->shared;
  return double(shared.jobs[0].hop_length * shared.period) / shared.sample_rate;
}

int64_t torchcep_latency(const torchcep_frontend* frontend) {
  if (!frontend) return TORCHCEP_BAD_ARGUMENT;
  return frontend->shared->latency;
}

int64_t torchcep_count_frames(const torchcep_frontend* frontend, int64_t count) {
  if (!frontend || count < 0) return TORCHCEP_BAD_ARGUMENT;
  const Frontend& shared = *frontend->shared;
  const int64_t frames = shared.jobs[0].count_frames(shared.resampled(std::min(count, shared.most_samples())));
  if (count > shared.most_samples() || frames > kMostFramesPerClip || tail::is_too_long_to_rank(shared.graph, frames))
    return TORCHCEP_TOO_LARGE;
  return tail::frames_at(shared.period, frames);
}

int64_t torchcep_compute(const torchcep_frontend* frontend, const float* samples, int64_t count, float* features,
                         int64_t most_frames) {
  return compute(frontend, samples, count, features, most_frames);
}

int64_t torchcep_compute_int16(const torchcep_frontend* frontend, const int16_t* samples, int64_t count,
                               float* features, int64_t most_frames) {
  return compute(frontend, samples, count, features, most_frames);
}

int torchcep_stream_open(const torchcep_frontend* frontend, torchcep_stream** stream) {
  if (!frontend || !stream) return TORCHCEP_BAD_ARGUMENT;
  if (!frontend->shared->stream) return TORCHCEP_CANNOT_STREAM;
  return without_exceptions([&] {
    *stream = new torchcep_stream(frontend->shared);
    return 0;
  });
}

void torchcep_stream_close(torchcep_stream* stream) { delete stream; }

int64_t torchcep_count_push(const torchcep_stream* stream, int64_t count) {
  if (!stream || count < 0) return TORCHCEP_BAD_ARGUMENT;
  if (count > stream->frontend->most_samples() - stream->taken) return TORCHCEP_TOO_LARGE;
  return stream->stream.new_frames(stream->pushed, stream->new_samples(count, false), false);
}

int64_t torchcep_push(torchcep_stream* stream, const float* samples, int64_t count, float* features,
                      int64_t most_frames) {
  return push(stream, samples, count, features, most_frames);
}

int64_t torchcep_push_int16(torchcep_stream* stream, const int16_t* samples, int64_t count, float* features,
                            int64_t most_frames) {
  return push(stream, samples, count, features, most_frames);
}

int64_t torchcep_count_flush(const torchcep_stream* stream) {
  if (!stream) return TORCHCEP_BAD_ARGUMENT;
  return stream->stream.new_frames(stream->pushed, stream->new_samples(0, true), true);
}

int64_t torchcep_flush(torchcep_stream* stream, float* features, int64_t most_frames) {
  const int64_t frames = checked(torchcep_count_flush(stream), nullptr, 0, features, most_frames);
  if (frames < 0) return frames;
  if (frames > 0) stream->advance({nullptr, 0, false, true}, stream->take_converted(0, true, features));
  torchcep_reset(stream);
  return frames;
}

int torchcep_reset(torchcep_stream* stream) {
  if (!stream) return TORCHCEP_BAD_ARGUMENT;
  std::fill(stream->memory.begin(), stream->memory.end(), 0.f);
  if (stream->resampler) stream->resampler->reset();
  stream->pushed = stream->taken = 0;
  return 0;
}
