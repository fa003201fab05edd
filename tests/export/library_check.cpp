// Opens damaged forms of the files that it is given, and runs those that open. The sanitizers judge what happens.
// It also counts what a stream allocates, and makes allocations fail.
//   library_check ROUNDS SEED FILE...
#include <cctype>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <fstream>
#include <iterator>
#include <new>
#include <random>
#include <utility>
#include <vector>

#include "../torchcep.h"
#include "library/file.h"

namespace {

using Bytes = std::vector<uint8_t>;

std::mt19937_64 generator;
// An allocation fails when the countdown reaches zero.
int64_t allocations = 0, countdown = -1;

size_t below(size_t count) { return generator() % count; }

void require(bool holds, const char* what) {
  if (holds) return;
  std::printf("Wrong: %s\n", what);
  std::exit(1);
}

template <class Number>
void overwrite(Bytes& bytes, size_t place, Number value) {
  if (place + sizeof value <= bytes.size()) std::memcpy(bytes.data() + place, &value, sizeof value);
}

// Most bytes are weights, so the places after names are listed: a setting's value, or a node's width and sources.
std::vector<size_t> places_after_names(const Bytes& bytes) {
  std::vector<size_t> places;
  for (size_t place = 0; place + 40 < bytes.size(); ++place) {
    const size_t size = bytes[place];
    const auto is_letter = [](uint8_t byte) { return std::isalpha(byte) || byte == '_'; };
    if (size < 3 || size > 20 || bytes[place + 1] || bytes[place + 2] || bytes[place + 3]) continue;
    if (std::all_of(&bytes[place + 4], &bytes[place + 4 + size], is_letter)) places.push_back(place + 4 + size);
  }
  return places;
}

// Gives a setting the name of another, so that nodes get settings that no export gives them; or a node another kind.
void change_name(Bytes& bytes, size_t end) {
  static const char* const kSettings[] = {"table",      "is_shared",  "row",     "before",      "after",
                                          "stride",     "window",     "pooled",  "start_frame", "zeros",
                                          "by_channel", "normalizes", "divides", "correction"};
  size_t start = end;
  while (bytes[start - 1]) --start;
  const char* name = std::isupper(bytes[start]) ? torchcep::tail::kTraits[below(torchcep::tail::kKinds)].name
                                                : kSettings[below(std::size(kSettings))];
  bytes.erase(bytes.begin() + start, bytes.begin() + end);
  bytes.insert(bytes.begin() + start, name, name + std::strlen(name));
  bytes[start - 4] = std::strlen(name);
}

Bytes damaged(Bytes bytes, const std::vector<size_t>& places) {
  static const double kValues[] = {0,          1,    -1,    2,    3,     4,        7,       16,
                                   255,        -300, 400,   512,  4096,  65536,    1 << 20, 1 << 24,
                                   -(1 << 20), 0.5,  1e-45, 1e30, 1e300, INFINITY, NAN};
  if (below(4) == 0) change_name(bytes, places[below(places.size())]);
  for (size_t count = below(3); count > 0; --count) {
    const size_t named = places[below(places.size())], anywhere = below(bytes.size());
    switch (below(8)) {
      case 0: bytes[anywhere] = generator(); break;
      case 1: overwrite(bytes, anywhere, uint32_t(below(2) ? below(600) : ~below(3))); break;
      case 2:
      case 3: overwrite(bytes, named + 4 * below(6), uint32_t(below(2) ? below(4) : below(100))); break;
      default: overwrite(bytes, named, kValues[below(std::size(kValues))]);
    }
  }
  if (below(50) == 0) bytes.resize(4 + below(bytes.size()));
  overwrite(bytes, bytes.size() - 4, torchcep::library::crc32(bytes.data(), bytes.size() - 4));
  return bytes;
}

// Each array is exactly as large as it must be. Returns false if memory ran out.
bool run(const torchcep_frontend* frontend) {
  const int64_t n_features = torchcep_n_features(frontend), hop = torchcep_hop_length(frontend);
  const int64_t saved = std::exchange(countdown, -1);
  std::vector<float> samples(below(std::min<int64_t>(below(4) ? 12 * hop + 600 : 70 * hop, 12000)));
  for (float& sample : samples) sample = below(2001) / 1000.f - 1;
  const int64_t count = samples.size(), frames = torchcep_count_frames(frontend, count);
  std::vector<float> whole(frames * n_features), streamed(whole.size());
  countdown = saved;
  const int64_t result = torchcep_compute(frontend, samples.data(), count, whole.data(), frames);
  torchcep_stream* stream;
  const int opened = torchcep_stream_open(frontend, &stream);
  if (opened == 0) {
    const int64_t before = allocations;
    int64_t given = 0;
    for (int64_t first = 0, size; first < count; first += size) {
      size = below(std::min<int64_t>(below(2) ? 200 : count, count - first) + 1);
      given += torchcep_push(stream, &samples[first], size, streamed.data() + given * n_features, frames - given);
    }
    given += torchcep_flush(stream, streamed.data() + given * n_features, frames - given);
    require(given == frames, "a stream's frames");
    require(allocations == before, "a stream has allocated");
    torchcep_stream_close(stream);
  }
  require(result == frames || result == TORCHCEP_OUT_OF_MEMORY, "a clip's frames");
  return result != TORCHCEP_OUT_OF_MEMORY && opened != TORCHCEP_OUT_OF_MEMORY;
}

int open_and_run(const Bytes& bytes, int64_t rate = 0) {
  torchcep_frontend* frontend;
  if (const int error = torchcep_open_at_rate(bytes.data(), bytes.size(), rate, &frontend)) return error;
  const bool had_memory = run(frontend);
  torchcep_close(frontend);
  return had_memory ? 0 : TORCHCEP_OUT_OF_MEMORY;
}

// Lets each allocation fail in turn, until there are none left to fail.
void run_out_of_memory(const Bytes& bytes) {
  for (int64_t failing = 0;; ++failing) {
    countdown = failing;
    const int result = open_and_run(bytes);
    const bool has_failed = std::exchange(countdown, -1) < 0;
    require(result == (has_failed ? TORCHCEP_OUT_OF_MEMORY : 0), "the result without memory");
    if (!has_failed) return;
  }
}

}  // namespace

void* operator new(size_t size) {
  ++allocations;
  if (countdown >= 0 && countdown-- == 0) throw std::bad_alloc();
  return std::malloc(size);
}
void* operator new[](size_t size) { return operator new(size); }
void operator delete(void* memory) noexcept { std::free(memory); }
void operator delete[](void* memory) noexcept { std::free(memory); }
void operator delete(void* memory, size_t) noexcept { std::free(memory); }
void operator delete[](void* memory, size_t) noexcept { std::free(memory); }

int main(int argc, char** argv) {
  const int rounds = std::atoi(argv[1]);
  generator.seed(std::atoi(argv[2]));
  int opened = 0, refused = 0;
  for (int index = 3; index < argc; ++index) {
    std::ifstream file(argv[index], std::ios::binary);
    const Bytes bytes(std::istreambuf_iterator<char>(file), {});
    require(open_and_run(bytes) == 0, argv[index]);
    for (const int64_t rate : {8000, 44100, 44101, 48000}) require(open_and_run(bytes, rate) == 0, "another rate");
    run_out_of_memory(bytes);
    const std::vector<size_t> places = places_after_names(bytes);
    for (int round = 0; round < rounds; ++round) ++(open_and_run(damaged(bytes, places)) == 0 ? opened : refused);
  }
  std::printf("%d opened, %d refused\n", opened, refused);
}
