// One item's way through its conditions. Forward takes the result; backward takes all that lies between.

constexpr float kNepersPerDb = 0.230258509f, kPatchKnotsPerUnit = 19;
// A room's echo that decays through digital silence is cut off here, since denormal numbers are slow.
constexpr float kLeastTail = 1e-30f;

// The root of the product of two densities, which the term that depends on their phases scales.
inline float root_of(float speech, float noise) {
  const float product = speech * noise;
  return std::sqrt(product > kLeastDensity * kLeastDensity ? product : 0.f);
}

// Adds to each value a running mean of those before it, which for backward are those after it (a step of -1).
inline void add_tail(float* row, int64_t count, int64_t step, float rate, float strength) {
  // Four frames at a time, so that the next mean waits for one product only.
  const float keep = 1 - rate, keep2 = keep * keep, keep3 = keep2 * keep, keep4 = keep2 * keep2;
  float mean = 0;
  int64_t t = 0;
  for (; t + 4 <= count; t += 4, row += t < count ? 4 * step : 0) {
    const float one = rate * row[0], two = keep * one + rate * row[step], three = keep * two + rate * row[2 * step];
    const float four = keep * three + rate * row[3 * step];
    row[0] += strength * mean;
    row[step] += strength * (keep * mean + one);
    row[2 * step] += strength * (keep2 * mean + two);
    row[3 * step] += strength * (keep3 * mean + three);
    mean = keep4 * mean + four;
    if (std::abs(mean) < kLeastTail) mean = 0;
  }
  for (int64_t at = 0; t < count; ++t, at += step) {
    const float direct = row[at];
    row[at] += strength * mean;
    mean = keep * mean + rate * direct;
  }
}

// A thread's working memory, which takes one item after another.
class Item {
 public:
  explicit Item(const Batch& batch)
      : batch_(batch),
        bands_(batch.in.channels),
        moments_((batch.in.frames - 1) / batch.mixing.frames_per_knot + 2),
        speech_(bands_, batch.in.frames),
        colored_(bands_, batch.in.frames + kLanes),
        heard_(bands_, batch.in.frames),
        rows_(kRows, batch.in.frames + kLanes),
        knots_(1, moments_),
        means_(kMeans, bands_) {}

  void forward(int64_t item, float* out) {
    hear(item);
    for (int64_t band = 0; band < bands_; ++band) {
      const float scale = batch_.levels[item] * of(kWhite, band), passed = of(kPassed, band),
                  leakage = of(kLeakage, band);
      const float *heard = heard_[band], *leaking = rows_[kLeaking];
      float* row = out + batch_.row_of(item, band);
      for (int64_t t = 0; t < length_; ++t) row[t] = scale * (passed * heard[t] + leakage * leaking[t]);
      std::fill(row + length_, row + batch_.in.frames, 0.f);
    }
  }

 protected:
  enum { kLeaking, kNoise, kFirstForBackward, kRows = kFirstForBackward + 2 };
  enum Mean { kSpeech, kColored, kBabble, kMeans };

  float of(Condition field, int64_t band = 0) const { return batch_.condition(item_, field, band); }

  int64_t source(Condition field, int64_t band) const {
    const float place = of(field, band);
    return place > 0 ? int64_t(std::min(place, float(bands_ - 1))) : 0;
  }

  const float* powers(int64_t band) const { return batch_.in.values + batch_.row_of(item_, band); }

  const float* read(const Rows& track, int64_t band) const { return track[band] + batch_.start_in_tracks(item_); }

  // Leaves the densities after the noise in heard_, and what leaks from each frame in its row.
  void hear(int64_t item) {
    item_ = item, length_ = batch_.in.length_of(item);
    const bool has_simulated = of(kNoiseRatio) != 0;
    has_recorded_ = batch_.mixing.recorded && of(kRecordedRatio) != 0;
    has_noise_ = has_simulated || has_recorded_;
    float* leaking = rows_[kLeaking];
    for (int64_t band = 0; band < bands_; ++band) {
      make_speech(band, has_noise_ ? speech_[band] : heard_[band]);
      if (has_simulated) make_colored(band, colored_[band], false);
    }
    if (has_noise_) set_gains(has_simulated);
    std::fill_n(leaking, length_, 0.f);
    for (int64_t band = 0; band < bands_; ++band) {
      float* heard = heard_[band];
      if (has_noise_) {
        const float *speech = speech_[band], *noise = make_noise(band), *agreement = read(batch_.agreement, band);
        for (int64_t t = 0; t < length_; ++t)
          heard[t] = speech[t] + noise[t] + agreement[t] * root_of(speech[t], noise[t]);
      }
      const float share = of(kLeakingShares, band) * of(kPassed, band);
      for (int64_t t = 0; t < length_; ++t) leaking[t] += share * heard[t];
    }
    const float* flicker = read(batch_.flicker, 0);
    for (int64_t t = 0; t < length_; ++t) leaking[t] *= flicker[t];
  }

  // Warped, and with the room's tail.
  void make_dry_speech(int64_t band, float* row) const {
    const int64_t lower = source(kBandBelow, band), upper = source(kBandAbove, band);
    const float *below = powers(lower), *above = powers(upper), along = of(kAlong, band);
    const float weight_below = (1 - along) * batch_.to_density(item_, lower);
    const float weight_above = along * batch_.to_density(item_, upper);
    for (int64_t t = 0; t < length_; ++t) row[t] = weight_below * below[t] + weight_above * above[t];
    if (of(kTailStrength) != 0) add_tail(row, length_, 1, of(kTailRate), of(kTailStrength));
  }

  void make_speech(int64_t band, float* row) const {
    make_dry_speech(band, row);
    const float gain = of(kGain, band), depth = of(kRippleDepth, band), *ripple = read(batch_.ripple, band);
    for (int64_t t = 0; t < length_; ++t) row[t] *= gain * (1 + depth * (ripple[t] - 1));
  }

  // The coloured noise at any scale; or its slope by the band's place.
  void make_colored(int64_t band, float* row, bool as_slope) const {
    const Mixing& mixing = batch_.mixing;
    const int64_t draw = item_ / mixing.tied, step = mixing.frames_per_knot;
    const float place = std::clamp(kPatchKnotsPerUnit * of(kPlaces, band), 0.f, float(mixing.patch_knots));
    const int64_t knot = place > 0 ? int64_t(place) : 0;
    const float *swell = mixing.swell + draw * moments_,
                *patches = mixing.patches + draw * mixing.patch_knots * moments_;
    const float steady_db = of(kSteadyDb, band), swell_db = of(kSwellDb), patches_db = of(kPatchesDb);
    const int64_t n_knots = std::min((length_ - 1) / step + 2, moments_);
    // Beyond the last patch there is none.
    const float has_lower = knot < mixing.patch_knots, has_upper = knot + 1 < mixing.patch_knots;
    const float *lower = patches + (has_lower ? knot : 0) * moments_, *upper = lower + (has_upper ? moments_ : 0);
    float* knots = knots_[0];
    for (int64_t at = 0; at < n_knots; ++at) {
      const float patch = has_lower * lower[at] + (place - knot) * (has_upper * upper[at] - has_lower * lower[at]);
      knots[at] = kNepersPerDb * (steady_db + swell_db * swell[at] + patches_db * patch);
    }
    exponentiate(knots, n_knots);
    for (int64_t at = 0; as_slope && at < n_knots; ++at) {
      knots[at] *= kNepersPerDb * patches_db * kPatchKnotsPerUnit * (has_upper * upper[at] - has_lower * lower[at]);
    }
    const float* fluctuation = read(batch_.fluctuation, band);
    const Vec lanes = __builtin_convertvector(lane_numbers(), Vec);
    const float per_frame = 1.f / step;
    for (int64_t first = 0; first < length_; first += step, ++knots) {
      const float start = knots[0], slope = (knots[1] - start) * per_frame;
      // A vector may reach past the next knot, whose line then overwrites it.
      for (int64_t t = 0; t < std::min(step, length_ - first); t += kLanes)
        store(row + first + t, start + slope * (lanes + float(t)));
    }
    for (int64_t t = 0; t < length_; ++t) row[t] *= fluctuation[t];
  }

  // The mean density of some rows. It keeps each band's mean.
  template <class RowOf>
  float level_of(Mean which, const RowOf& row_of) const {
    float level = 0;
    for (int64_t band = 0; band < bands_; ++band) {
      const float* row = row_of(band);
      means_[which][band] = sum_of(length_, [&](int64_t t) { return row[t]; }) / std::max<int64_t>(length_, 1);
      level += of(kBandShares, band) * means_[which][band];
    }
    return level;
  }

  void set_gains(bool has_simulated) {
    levels_[kSpeech] = level_of(kSpeech, [&](int64_t band) { return speech_[band]; });
    colored_gain_ = babble_gain_ = 0;
    if (!has_simulated) return;
    levels_[kColored] = level_of(kColored, [&](int64_t band) { return colored_[band]; });
    const bool listens = of(kBabbleShare) != 0 && std::isfinite(batch_.levels[item_]);
    levels_[kBabble] = listens ? level_of(kBabble, [&](int64_t band) { return read(batch_.babble, band); }) : 0;
    const float babble_share = levels_[kBabble] >= kLeastDensity ? of(kBabbleShare) : 0;
    colored_gain_ = of(kNoiseRatio) * (1 - babble_share) / std::max(levels_[kColored], kLeastDensity);
    babble_gain_ = of(kNoiseRatio) * babble_share / std::max(levels_[kBabble], kLeastDensity);
  }

  const float* make_noise(int64_t band) const {
    float* noise = rows_[kNoise];
    const auto add = [&](float gain, const float* density) {
      gain *= levels_[kSpeech];
      for (int64_t t = 0; t < length_; ++t) noise[t] += gain * density[t];
    };
    std::fill_n(noise, length_, 0.f);
    if (colored_gain_ != 0) add(colored_gain_, colored_[band]);
    if (babble_gain_ != 0) add(babble_gain_, read(batch_.babble, band));
    if (has_recorded_) add(of(kRecordedRatio), batch_.mixing.recorded + batch_.row_of(item_, band));
    return noise;
  }

  const Batch& batch_;
  const int64_t bands_, moments_;
  const Rows speech_, colored_, heard_, rows_, knots_, means_;
  int64_t item_ = 0, length_ = 0;
  bool has_noise_ = false, has_recorded_ = false;
  // The gains are for speech with a mean density of 1.
  float levels_[kMeans] = {}, colored_gain_ = 0, babble_gain_ = 0;
};
