// Both passes over a batch. Included once per instruction set.
namespace degradation {
using namespace torchcep::degrade;

// clang-format off
#include "batch.h"
#include "item.h"
#include "adjoint.h"
// clang-format on

template <class Worker>
std::deque<Worker> workers_for(const Batch& batch, int threads) {
  std::deque<Worker> workers;
  while (int(workers.size()) < threads) workers.emplace_back(batch);
  return workers;
}

void forward(const Sequences& in, const Mixing& mixing, float* out, int threads) {
  if (in.rows() * in.frames == 0) return;
  threads = useful_threads(threads, in.batch, in.rows() * in.frames);
  prefer_huge_pages(out, in.rows() * in.frames);
  const Batch batch(in, mixing, false, threads);
  auto workers = workers_for<Item>(batch, threads);
  parallel_for(threads, in.batch, [&](int64_t item, int worker) { workers[worker].forward(item, out); });
}

// Babble makes each item depend on the others, so the gradient is gathered in three rounds.
void backward(const Sequences& in, const Mixing& mixing, const Gradients& wanted, float* grad_in, int threads) {
  if (in.rows() * in.frames == 0) return;
  threads = useful_threads(threads, in.batch, in.rows() * in.frames);
  prefer_huge_pages(grad_in, in.rows() * in.frames);
  const Batch batch(in, mixing, true, threads);
  const Rows unwanted(wanted.conditions ? 0 : in.batch, kConditions * in.channels);
  const Gradients gradients{wanted.result, wanted.conditions ? wanted.conditions : unwanted[0], wanted.recorded};

  // 1. Each item by itself. Until the last round, grad_in holds the gradient of the densities.
  auto workers = workers_for<ItemAdjoint>(batch, threads);
  const Rows grad_babble(in.batch, in.channels * in.frames);
  std::vector<char> heard_babble(in.batch);
  parallel_for(threads, in.batch, [&](int64_t item, int worker) {
    heard_babble[item] = workers[worker].backward(item, gradients, grad_in + batch.row_of(item, 0), grad_babble[item]);
  });

  // 2. From the listeners to the talkers. An item's level cancels in its own result, and counts only where it talks.
  std::vector<float> by_talk(in.rows());
  const Rows tracks(threads, batch.track_frames);
  parallel_for(threads, in.channels, [&](int64_t band, int worker) {
    float* track = tracks[worker];
    std::fill_n(track, batch.track_frames, 0.f);
    for (int64_t item = 0; item < in.batch; ++item) {
      const int64_t start = batch.start_in_tracks(item), length = heard_babble[item] ? in.length_of(item) : 0;
      for (int64_t t = 0; t < length; ++t) track[start + t] += grad_babble[item][band * in.frames + t];
    }
    batch.for_each_stretch_of_talk([&](int64_t item, int64_t frame, int64_t place, int64_t count) {
      const float *given = track + place, *voice = in.values + batch.row_of(item, band) + frame;
      float* grad_density = grad_in + batch.row_of(item, band) + frame;
      for (int64_t t = 0; t < count; ++t) grad_density[-t] += given[t];
      const float scale = batch.to_density(item, band);
      by_talk[item * in.channels + band] += sum_of(count, [&](int64_t t) { return given[t] * (scale * voice[-t]); });
    });
  });

  // 3. From densities to powers.
  parallel_for(threads, in.batch, [&](int64_t item, int) {
    const int64_t length = in.length_of(item);
    const float* own = by_talk.data() + item * in.channels;
    const float by_level =
        batch.levels[item] > kLeastLevel ? -sum_of(in.channels, [&](int64_t band) { return own[band]; }) : 0;
    float* grad_conditions = gradients.conditions + item * kConditions * in.channels;
    for (int64_t band = 0; band < in.channels; ++band) {
      const float *powers = in.values + batch.row_of(item, band), scale = batch.to_density(item, band);
      const float by_each = by_level / std::max<int64_t>(length, 1), share = batch.condition(item, kBandShares, band);
      float* row = grad_in + batch.row_of(item, band);
      for (int64_t t = 0; t < length; ++t) row[t] = scale * (row[t] + by_each * share);
      grad_conditions[kBandShares * in.channels + band] +=
          by_each * sum_of(length, [&](int64_t t) { return scale * powers[t]; });
      grad_conditions[kWhite * in.channels + band] -=
          batch.over_white(item, band) * sum_of(length, [&](int64_t t) { return row[t] * powers[t]; });
    }
  });
}

}  // namespace degradation
