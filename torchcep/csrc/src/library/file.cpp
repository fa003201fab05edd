#include "file.h"

#include <array>
#include <cmath>
#include <cstring>
#include <limits>
#include <string_view>

#include "../tail/schedule.h"

namespace torchcep::library {
namespace {

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "The file's numbers are copied as they lie.");

constexpr std::string_view kMark = "TCEP";
constexpr uint32_t kVersion = 1;

// These keep every product of sizes within 63 bits, and a small file from asking for much memory or time.
constexpr int64_t kMostSetting = 1 << 24, kMostJobs = 64, kMostNodes = 4096, kMostChannels = 1 << 20;
constexpr int64_t kMostSamples = 1 << 20, kMostContext = 1 << 16, kMostWeights = 1 << 24, kMostMemory = 1 << 26;

// Reads a file from front to back. After the first fault it gives only zeros and empty lists, so every loop ends.
class Reader {
 public:
  Reader(const uint8_t* bytes, size_t size) : next_(bytes), left_(size) {}

  Verdict verdict() const { return verdict_; }
  bool is_at_end() const { return left_ == 0; }

  // Returns whether all is still well.
  bool require(bool holds, Verdict otherwise = Verdict::kDamaged) {
    if (!holds && verdict_ == Verdict::kSound) verdict_ = otherwise, left_ = 0;
    return verdict_ == Verdict::kSound;
  }

  template <class Number = uint32_t>
  Number number() {
    Number value{};
    if (const uint8_t* bytes = take(sizeof value)) std::memcpy(&value, bytes, sizeof value);
    return value;
  }

  // The length of a list whose members take at least `member_size` bytes each.
  size_t length(size_t member_size) {
    const size_t count = number();
    return require(count <= left_ / member_size) ? count : 0;
  }

  std::string_view name() {
    const size_t count = length(1);
    return {reinterpret_cast<const char*>(take(count)), count};
  }

  std::vector<float> floats() {
    std::vector<float> values(length(sizeof(float)));
    for (float& value : values) value = number<float>();
    return values;
  }

  // `for_each` calls its argument with the name and the field of each known setting. One that the file omits stays.
  template <class ForEach>
  void settings(const ForEach& for_each) {
    for (size_t count = length(sizeof(double)); count > 0; --count) {
      const std::string_view given = name();
      const double value = number<double>();
      bool is_known = false;
      for_each([&](const char* known, auto& field) {
        if (given == known) is_known = true, assign(value, field);
      });
      require(is_known, Verdict::kTooNew);
    }
  }

 private:
  const uint8_t* take(size_t count) {
    if (!require(count <= left_)) return nullptr;
    left_ -= count, next_ += count;
    return next_ - count;
  }

  template <class Field>
  void assign(double value, Field& field) {
    constexpr bool is_whole = std::is_integral_v<Field>;
    const double most = is_whole ? kMostSetting : std::numeric_limits<Field>::max();
    if (require(is_whole ? value == std::floor(value) : value == value) &&
        require(std::abs(value) <= most, Verdict::kTooLarge)) {
      field = Field(value);
    }
  }

  const uint8_t* next_;
  size_t left_;
  Verdict verdict_ = Verdict::kSound;
};

// By their names in Settings.
template <class Visit>
void for_each_setting(Job& job, const Visit& visit) {
  visit("win_length", job.win_length), visit("hop_length", job.hop_length), visit("n_fft", job.n_fft);
  visit("left_padding", job.left_padding), visit("count_offset", job.count_offset), visit("padding", job.padding);
  visit("remove_dc", job.remove_dc), visit("compression", job.compression), visit("preemphasis", job.preemphasis);
  visit("power", job.power), visit("floor", job.floor), visit("signal_preemphasis", job.signal_preemphasis);
  visit("spectrum_epsilon", job.spectrum_epsilon), visit("energy_epsilon", job.energy_epsilon);
  visit("scale", job.scale), visit("mirrors_first_sample", job.mirrors_first_sample);
}

bool frame_alike(const Job& one, const Job& other) {
  return one.win_length == other.win_length && one.hop_length == other.hop_length && one.padding == other.padding &&
         one.left_padding == other.left_padding && one.count_offset == other.count_offset;
}

// The file holds each filter's first bin and its weights from there on, and a job reads all bins of each.
void read_filters(Reader& reader, Contents& contents, Job& job, int64_t& weights_left) {
  job.n_bands = reader.length(2 * sizeof(uint32_t));
  weights_left -= job.n_bands * job.bins();
  if (!reader.require(job.n_bands > 0) || !reader.require(weights_left >= 0, Verdict::kTooLarge)) return;
  std::vector<float>& weights = contents.floats.emplace_back(job.n_bands * job.bins());
  std::vector<int64_t>& spans = contents.spans.emplace_back();
  for (int64_t band = 0; band < job.n_bands; ++band) {
    const int64_t first = reader.number();
    const std::vector<float> own = reader.floats();
    const int64_t stop = first + int64_t(own.size());
    if (!reader.require(stop <= job.bins())) return;
    std::copy(own.begin(), own.end(), weights.begin() + band * job.bins() + first);
    spans.insert(spans.end(), {first, stop});
  }
  job.weights = weights.data(), job.spans = spans.data();
}

void read_job(Reader& reader, Contents& contents, int64_t& weights_left) {
  Job& job = contents.jobs.emplace_back();
  reader.settings([&](const auto& visit) { for_each_setting(job, visit); });
  reader.require(job.has_sound_settings() && frame_alike(job, contents.jobs[0]));
  reader.require(std::max({job.hop_length, -job.left_padding, -job.count_offset}) <= kMostSamples, Verdict::kTooLarge);
  std::optional<FftPlan> plan = make_plan(job.n_fft);
  // A later release may have more sizes.
  if (!reader.require(plan.has_value(), Verdict::kTooNew)) return;
  job.plan = &contents.plans.emplace_back(std::move(*plan));

  const std::vector<float>& window = contents.floats.emplace_back(reader.floats());
  read_filters(reader, contents, job, weights_left);
  const std::vector<float>& exponents = contents.floats.emplace_back(reader.floats());
  const std::vector<float>& matrix = contents.floats.emplace_back(reader.floats());
  const bool has_exponents = job.compression < kRoot || int64_t(exponents.size()) == job.n_bands;
  if (!reader.require(int64_t(window.size()) == job.win_length && has_exponents)) return;
  reader.require(matrix.size() % job.n_bands == 0);
  job.window = window.data(), job.exponents = exponents.data(), job.matrix = matrix.empty() ? nullptr : matrix.data();
  job.n_features = job.matrix ? matrix.size() / job.n_bands : job.n_bands;
  reader.require(job.n_features <= kMostChannels, Verdict::kTooLarge);
}

tail::Node read_node(Reader& reader) {
  const std::string_view name = reader.name();
  const auto is_named = [&](const tail::Traits& traits) { return name == traits.name; };
  tail::Node node{};
  node.kind = std::find_if(std::begin(tail::kTraits), std::end(tail::kTraits), is_named) - tail::kTraits;
  reader.require(node.kind < tail::kKinds, Verdict::kTooNew);
  node.width = reader.number();
  node.sources.resize(reader.length(3 * sizeof(uint32_t)));
  for (tail::Slice& slice : node.sources) slice = {reader.number(), reader.number(), reader.number()};
  reader.settings([&](const auto& visit) { tail::for_each_setting(node, visit); });
  return node;
}

// For a sound graph.
bool is_within_limits(const tail::Graph& graph, int64_t lookahead) {
  const std::vector<int64_t> periods = tail::periods_of(graph);
  int64_t channels = 0, context = 0;
  for (size_t index = 0; index < graph.size(); ++index) {
    const tail::Node& node = graph[index];
    channels += node.width, context += (node.before + node.after) * (periods[index] / node.stride);
  }
  if (channels > kMostChannels || std::max({context, periods.back(), lookahead}) > kMostContext) return false;
  const tail::Schedule schedule = tail::can_stream(graph) ? tail::Schedule::for_stream(graph, lookahead)
                                                          : tail::Schedule::for_forward(graph, tail::kBlock);
  return schedule.memory_size + schedule.matrix_size <= kMostMemory;
}

void read_tail(Reader& reader, Contents& contents) {
  std::vector<int64_t> sizes(reader.length(sizeof(uint32_t)));
  for (int64_t& size : sizes) {
    const std::vector<float>& table = contents.floats.emplace_back(reader.floats());
    contents.tables.push_back(table.data()), size = table.size();
  }
  tail::Graph& graph = contents.graph;
  const size_t n_nodes = reader.length(4 * sizeof(uint32_t));
  while (reader.require(n_nodes <= kMostNodes, Verdict::kTooLarge) && graph.size() < n_nodes) {
    graph.push_back(read_node(reader));
  }
  if (!reader.require(n_nodes > 0 || contents.jobs.size() == 1) || n_nodes == 0) return;

  int64_t n_in = 0;
  for (const Job& job : contents.jobs) n_in += job.n_features;
  if (!reader.require(tail::is_sound(graph, sizes.size()) && graph[0].width == n_in)) return;
  if (!reader.require(is_within_limits(graph, contents.lookahead), Verdict::kTooLarge)) return;
  reader.require(contents.lookahead < 0 || tail::can_stream(graph));
  for (const tail::Node& node : graph) {
    // The result is time-major, where no output can normalise.
    reader.require(!node.normalizes);
    for (int place = 0; place < node.traits().n_tables; ++place) {
      reader.require(sizes[node.table + place] >= tail::floats_per_table(node));
    }
  }
}

}  // namespace

uint32_t crc32(const uint8_t* bytes, size_t size) {
  std::array<uint32_t, 256> table;
  for (uint32_t byte = 0; byte < table.size(); ++byte) {
    table[byte] = byte;
    for (int bit = 0; bit < 8; ++bit) table[byte] = (table[byte] >> 1) ^ (table[byte] & 1 ? 0xedb88320 : 0);
  }
  uint32_t sum = ~0u;
  for (size_t place = 0; place < size; ++place) sum = (sum >> 8) ^ table[(sum ^ bytes[place]) & 255];
  return ~sum;
}

Verdict read_file(const uint8_t* bytes, size_t size, Contents& contents) {
  if (size < kMark.size() || std::memcmp(bytes, kMark.data(), kMark.size())) return Verdict::kNotAFrontend;
  // Every version begins with the mark and its number, and ends with the checksum.
  if (size < kMark.size() + 2 * sizeof(uint32_t)) return Verdict::kDamaged;
  const size_t summed = size - sizeof(uint32_t);
  Reader reader(bytes + kMark.size(), summed - kMark.size());
  reader.require(Reader(bytes + summed, sizeof(uint32_t)).number() == crc32(bytes, summed));
  const uint32_t version = reader.number();
  reader.require(version <= kVersion, Verdict::kTooNew);

  reader.settings([&](const auto& visit) {
    visit("sample_rate", contents.sample_rate), visit("lookahead", contents.lookahead);
    visit("unscaled_int16", contents.unscaled_int16), visit("input_rate", contents.input_rate);
  });
  const size_t n_jobs = reader.number();
  reader.require(version > 0 && contents.sample_rate > 0 && n_jobs > 0);
  int64_t weights_left = kMostWeights;
  while (reader.require(n_jobs <= kMostJobs, Verdict::kTooLarge) && contents.jobs.size() < n_jobs) {
    read_job(reader, contents, weights_left);
  }
  read_tail(reader, contents);
  reader.require(reader.is_at_end() && (contents.lookahead <= 0 || !contents.graph.empty()));
  return reader.verdict();
}

}  // namespace torchcep::library
