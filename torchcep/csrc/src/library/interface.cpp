// The functions of torchcep.h.
#ifdef _WIN32
#define TORCHCEP_API __declspec(dllexport)
#else
// Emscripten exports what is marked as used.
#define TORCHCEP_API __attribute__((used, visibility("default")))
#endif

#include "../../torchcep.h"
#include "../stream/stream.h"
#include "../tail/batch.h"
#include "file.h"

namespace torchcep::library {
namespace {

// A stream takes a long chunk in pieces of so many frames, so that its memory is fixed.
constexpr int64_t kFramesPerPiece = 64, kMostSamplesPerPiece = 1 << 16;
// Beyond these, sizes could overflow.
constexpr int64_t kMostFramesPerClip = 1 << 26, kMostSamples = int64_t(1) << 60;

// As in core/analysis_stream.py.
int64_t reach_of(const Job& job) {
  const int64_t mirrored = job.padding == kZeros ? 0 : job.left_padding + (job.padding == kReflect);
  return std::max({job.win_length - job.left_padding, job.hop_length - job.count_offset, mirrored});
}

// Nothing changes it once it is open, so threads and streams share it.
struct Frontend : Contents {
  const Kernel& kernel = kernels()[0];
  std::vector<Prepared> prepared;
  std::optional<Stream> stream;
  int64_t n_features = 0, period = 1, latency = TORCHCEP_CANNOT_STREAM;

  void make_ready() {
    for (const Job& job : jobs) prepared.push_back(prepare(job));
    n_features = graph.empty() ? jobs[0].n_features : tail::output_channels(graph);
    if (!graph.empty()) period = tail::periods_of(graph).back();
    if (lookahead < 0) return;
    stream.emplace(Analysis{jobs, reach_of(jobs[0])}, graph, tables, lookahead, true);
    latency = reach_of(jobs[0]) + lookahead * jobs[0].hop_length;
  }

  // Before any stride of the tail.
  int64_t analyzed_frames(int64_t count) const {
    return count == 0 ? 0 : std::max<int64_t>(count + jobs[0].count_offset, 0) / jobs[0].hop_length;
  }

  void compute(const void* samples, bool is_int16, int64_t count, float* result) const {
    const int64_t frames = analyzed_frames(count), n_in = graph.empty() ? 0 : graph[0].width;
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
        converted(frontend->unscaled_int16 ? piece : 0),
        workspace(stream.workspace(1, piece, frontend->kernel, 1)) {}

  // Returns where the next features go.
  float* advance(const Chunk& chunk, float* features) {
    const int64_t frames = stream.new_frames(pushed, chunk.count, chunk.is_last);
    stream.push({1, pushed, held.data(), memory.data()}, chunk, features, workspace);
    pushed += chunk.count;
    return features + frames * frontend->n_features;
  }

  const std::shared_ptr<const Frontend> frontend;
  const Stream& stream;
  const int64_t piece;
  int64_t pushed = 0;
  std::vector<float> held, memory, converted;
  Workspace workspace;
};

template <class Sample>
static int64_t compute(const torchcep_frontend* frontend, const Sample* samples, int64_t count, float* features,
                       int64_t most_frames) {
  const int64_t frames = checked(torchcep_count_frames(frontend, count), samples, count, features, most_frames);
  if (frames <= 0) return frames;
  return without_exceptions([&] {
    if (std::is_same_v<Sample, int16_t> && frontend->shared->unscaled_int16) {
      frontend->shared->compute(std::vector<float>(samples, samples + count).data(), false, count, features);
    } else {
      frontend->shared->compute(samples, std::is_same_v<Sample, int16_t>, count, features);
    }
    return frames;
  });
}

template <class Sample>
static int64_t push(torchcep_stream* stream, const Sample* samples, int64_t count, float* features,
                    int64_t most_frames) {
  const int64_t frames = checked(torchcep_count_push(stream, count), samples, count, features, most_frames);
  for (int64_t first = 0; frames >= 0 && first < count; first += stream->piece) {
    const int64_t size = std::min(stream->piece, count - first);
    const bool is_int16 = std::is_same_v<Sample, int16_t>, converts = is_int16 && stream->frontend->unscaled_int16;
    if (converts) std::copy_n(samples + first, size, stream->converted.begin());
    const void* const from = converts ? static_cast<const void*>(stream->converted.data()) : samples + first;
    const Chunk piece{from, size, is_int16 && !converts, false};
    features = stream->advance(piece, features);
  }
  return frames;
}

const char* torchcep_message(int64_t result) {
  switch (result) {
    case TORCHCEP_BAD_ARGUMENT: return "A pointer is null, or a count is negative.";
    case TORCHCEP_NOT_A_FRONTEND:
      return "These bytes are not a frontend.tcep. Write one with: torchcep export FRONTEND --format c --out DIR";
    case TORCHCEP_DAMAGED: return "The frontend.tcep is damaged or cut short.";
    case TORCHCEP_TOO_NEW:
      return "A newer torchcep wrote this frontend.tcep. Build the library from the sources that came with it.";
    case TORCHCEP_TOO_LARGE: return "The front-end or the clip is beyond the library's limits.";
    case TORCHCEP_OUT_OF_MEMORY: return "There is not enough memory.";
    case TORCHCEP_NO_ROOM:
      return "There are more frames than most_frames. The functions named torchcep_count_... give their number.";
    case TORCHCEP_CANNOT_STREAM:
      return "This front-end needs the whole utterance. Use torchcep_compute, or export its streaming form.";
  }
  return result >= 0 ? "No error." : "Not an error of torchcep.";
}

int torchcep_open(const void* bytes, size_t size, torchcep_frontend** frontend) {
  if (!frontend || (!bytes && size > 0)) return TORCHCEP_BAD_ARGUMENT;
  return without_exceptions([&]() -> int {
    const auto opened = std::make_shared<Frontend>();
    switch (read_file(static_cast<const uint8_t*>(bytes), size, *opened)) {
      case Verdict::kNotAFrontend: return TORCHCEP_NOT_A_FRONTEND;
      case Verdict::kDamaged: return TORCHCEP_DAMAGED;
      case Verdict::kTooNew: return TORCHCEP_TOO_NEW;
      case Verdict::kTooLarge: return TORCHCEP_TOO_LARGE;
      case Verdict::kSound: break;
    }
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
  return frontend->shared->sample_rate;
}

int64_t torchcep_hop_length(const torchcep_frontend* frontend) {
  if (!frontend) return TORCHCEP_BAD_ARGUMENT;
  return frontend->shared->jobs[0].hop_length * frontend->shared->period;
}

int64_t torchcep_latency(const torchcep_frontend* frontend) {
  if (!frontend) return TORCHCEP_BAD_ARGUMENT;
  return frontend->shared->latency;
}

int64_t torchcep_count_frames(const torchcep_frontend* frontend, int64_t count) {
  if (!frontend || count < 0) return TORCHCEP_BAD_ARGUMENT;
  const Frontend& shared = *frontend->shared;
  const int64_t frames = shared.analyzed_frames(std::min(count, kMostSamples));
  if (frames > kMostFramesPerClip || tail::is_too_long_to_rank(shared.graph, frames)) return TORCHCEP_TOO_LARGE;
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
  if (count > kMostSamples - stream->pushed) return TORCHCEP_TOO_LARGE;
  return stream->stream.new_frames(stream->pushed, count, false);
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
  return stream->stream.new_frames(stream->pushed, 0, true);
}

int64_t torchcep_flush(torchcep_stream* stream, float* features, int64_t most_frames) {
  const int64_t frames = checked(torchcep_count_flush(stream), nullptr, 0, features, most_frames);
  if (frames < 0) return frames;
  if (frames > 0) stream->advance({nullptr, 0, false, true}, features);
  torchcep_reset(stream);
  return frames;
}

int torchcep_reset(torchcep_stream* stream) {
  if (!stream) return TORCHCEP_BAD_ARGUMENT;
  std::fill(stream->memory.begin(), stream->memory.end(), 0.f);
  stream->pushed = 0;
  return 0;
}
