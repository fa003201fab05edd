// What the items of a batch share: their levels, and the tracks that each reads from its own place on.

constexpr float kLeastLevel = 1e-15f, kLeastDensity = 1e-12f;
constexpr float kSharedByNeighbors = 0.35f, kMostAgreement = 1.9f;

// The sum of term(t) for t < count. With several partial sums, the compiler may use vectors.
template <class Term>
float sum_of(int64_t count, const Term& term) {
  constexpr int kSums = 4 * kLanes;
  float sums[kSums] = {};
  int64_t first = 0;
  for (; first + kSums <= count; first += kSums) {
    for (int lane = 0; lane < kSums; ++lane) sums[lane] += term(first + lane);
  }
  for (int lane = 0; lane < count - first; ++lane) sums[lane] += term(first + lane);
  for (int width = kSums / 2; width > 0; width /= 2) {
    for (int lane = 0; lane < width; ++lane) sums[lane] += sums[lane + width];
  }
  return sums[0];
}

inline void exponentiate(float* values, int64_t count) {
  int64_t t = 0;
  for (; t + kLanes <= count; t += kLanes) store(values + t, exponential(load<Vec>(values + t)));
  for (; t < count; ++t) values[t] = std::exp(values[t]);
}

// Rows of floats, with any contents at first.
class Rows {
 public:
  Rows(int64_t rows, int64_t columns) : columns_(columns), values_(new float[rows * columns]) {}

  float* operator[](int64_t row) const { return values_.get() + row * columns_; }

 private:
  int64_t columns_;
  std::unique_ptr<float[]> values_;
};

class Batch {
 public:
  const Sequences& in;
  const Mixing& mixing;
  const int64_t track_frames;
  // Each item's mean density before it is scaled to 1.
  std::vector<float> levels;
  // Factors of mean 1; twice the cosine between speech and noise; the talkers' density; and the leakage's factors.
  const Rows ripple, fluctuation, agreement, babble, flicker;
  // For backward: the slopes by a band's spread of the ripple, of the fluctuation's log, and of the agreement.
  const Rows ripple_slope, fluctuation_slope, agreement_slope;

  Batch(const Sequences& input, const Mixing& settings, bool with_slopes, int threads)
      : in(input),
        mixing(settings),
        track_frames(in.frames + kFramesApart * (in.batch / mixing.tied - 1)),
        levels(in.batch),
        ripple(in.channels, track_frames),
        fluctuation(in.channels, track_frames),
        agreement(in.channels, track_frames),
        babble(in.channels, track_frames),
        flicker(1, track_frames),
        ripple_slope(with_slopes * in.channels, track_frames),
        fluctuation_slope(with_slopes * in.channels, track_frames),
        agreement_slope(with_slopes * in.channels, track_frames) {
    parallel_for(threads, in.batch, [&](int64_t item, int) { measure(item); });
    place_talkers();
    parallel_for(threads, in.channels, [&](int64_t band, int) { make_tracks(band, with_slopes); });
    const float *one = mixing.flicker, *other = one + track_frames;
    for (int64_t t = 0; t < track_frames; ++t) flicker[0][t] = (one[t] * one[t] + other[t] * other[t]) / 2;
  }

  float condition(int64_t item, Condition field, int64_t band = 0) const {
    return mixing.conditions[(item * kConditions + field) * in.channels + band];
  }

  int64_t row_of(int64_t item, int64_t band) const { return (item * in.channels + band) * in.frames; }

  int64_t start_in_tracks(int64_t item) const { return item / mixing.tied * kFramesApart; }

  float over_white(int64_t item, int64_t band) const {
    const float white = condition(item, kWhite, band);
    return white > 0 ? 1 / white : 0;
  }

  float to_density(int64_t item, int64_t band) const { return over_white(item, band) / levels[item]; }

  // Calls visit(item, frame, place, count) for each stretch in which a talker reads an item backwards from a frame.
  template <class Visit>
  void for_each_stretch_of_talk(const Visit& visit) const {
    for (const Stretch& each : talk_) visit(each.item, each.frame, each.place, each.count);
  }

 private:
  struct Stretch {
    int64_t item, frame, place, count;
  };
  std::vector<Stretch> talk_;

  void measure(int64_t item) {
    const int64_t length = in.length_of(item);
    float total = 0;
    for (int64_t band = 0; band < in.channels; ++band) {
      const float* powers = in.values + row_of(item, band);
      const float weight = condition(item, kBandShares, band) * over_white(item, band) / std::max<int64_t>(length, 1);
      total += sum_of(length, [&](int64_t t) { return weight * powers[t]; });
    }
    levels[item] = std::max(total, kLeastLevel);
  }

  // An empty item counts as one silent frame. One with NaN is silent too.
  void place_talkers() {
    std::vector<int64_t> ends(in.batch + 1);
    for (int64_t item = 0; item < in.batch; ++item)
      ends[item + 1] = ends[item] + std::max<int64_t>(in.length_of(item), 1);
    const int64_t total = ends.back();
    for (int talker = 0; talker < kTalkers; ++talker) {
      const float start = mixing.starts[talker] * float(total);
      int64_t at = start > 0 && start < float(total) ? int64_t(start) % total : 0;
      for (int64_t place = 0; place < track_frames;) {
        const int64_t item = std::upper_bound(ends.begin(), ends.end(), at) - ends.begin() - 1, frame = at - ends[item];
        const int64_t count = std::min(frame + 1, track_frames - place);
        if (in.length_of(item) && std::isfinite(levels[item])) talk_.push_back({item, frame, place, count});
        place += count;
        at = (at - count + total) % total;
      }
    }
  }

  // Standard Gaussian values, of which neighbouring bands and frames have some in common.
  void smooth_track(const float* numbers, int64_t width, int64_t band, float* track) const {
    const int64_t stride = track_frames + width - 1;
    const float *lower = numbers + band * stride, *upper = lower + stride;
    const float scale = 1 / std::sqrt(width * (1 + kSharedByNeighbors * kSharedByNeighbors));
    std::fill_n(track, track_frames, 0.f);
    for (int64_t shift = 0; shift < width; ++shift) {
      for (int64_t t = 0; t < track_frames; ++t) {
        track[t] += scale * (upper[t + shift] + kSharedByNeighbors * lower[t + shift]);
      }
    }
  }

  // From a Gaussian track to log-normal factors. `log_slope` gets the slope of their log by the squared spread, scaled.
  void make_factors(float squared_spread, float* track, float* log_slope, float scale) const {
    const float variance = std::log1p(squared_spread), deviation = std::sqrt(variance);
    scale /= 2 * (1 + squared_spread);
    for (int64_t t = 0; log_slope && t < track_frames; ++t) log_slope[t] = scale * (track[t] / deviation - 1);
    for (int64_t t = 0; t < track_frames; ++t) track[t] = deviation * track[t] - variance / 2;
    exponentiate(track, track_frames);
  }

  void make_tracks(int64_t band, bool with_slopes) const {
    const float spread = condition(0, kSpread, band);
    smooth_track(mixing.ripple, mixing.ripple_width, band, ripple[band]);
    make_factors(spread, ripple[band], with_slopes ? ripple_slope[band] : nullptr, 1);
    for (int64_t t = 0; with_slopes && t < track_frames; ++t) ripple_slope[band][t] *= ripple[band][t];

    smooth_track(mixing.fluctuation, mixing.fluctuation_width, band, fluctuation[band]);
    make_factors(spread * spread, fluctuation[band], with_slopes ? fluctuation_slope[band] : nullptr, 2 * spread);

    smooth_track(mixing.agreement, mixing.fluctuation_width, band, agreement[band]);
    float* cosines = agreement[band];
    for (int64_t t = 0; with_slopes && t < track_frames; ++t) {
      const float slope = std::sqrt(2.f) * cosines[t];
      agreement_slope[band][t] = std::abs(spread * slope) <= kMostAgreement ? slope : 0;
    }
    for (int64_t t = 0; t < track_frames; ++t) {
      cosines[t] = std::min(std::max(std::sqrt(2.f) * spread * cosines[t], -kMostAgreement), kMostAgreement);
    }

    std::fill_n(babble[band], track_frames, 0.f);
    for_each_stretch_of_talk([&](int64_t item, int64_t frame, int64_t place, int64_t count) {
      const float *voice = in.values + row_of(item, band) + frame, scale = to_density(item, band);
      float* track = babble[band] + place;
      for (int64_t t = 0; t < count; ++t) track[t] += scale * voice[-t];
    });
  }
};
