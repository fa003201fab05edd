// One item's way back. It hears the item again, and then turns each array of densities into its gradient, in place.

class ItemAdjoint : Item {
 public:
  using Item::Item;

  // Writes the gradients of the item's density, of its conditions and of any recorded noise. If it heard babble, it
  // returns true, and `grad_babble` has that gradient.
  bool backward(int64_t item, const Gradients& gradients, float* grad_density, float* grad_babble) {
    hear(item);
    grad_conditions_ = gradients.conditions + item * kConditions * bands_;
    std::fill_n(grad_conditions_, kConditions * bands_, 0.f);
    std::fill_n(grad_density, bands_ * batch_.in.frames, 0.f);
    float* grad_recorded = gradients.recorded ? gradients.recorded + batch_.row_of(item, 0) : nullptr;
    if (grad_recorded) std::fill_n(grad_recorded, bands_ * batch_.in.frames, 0.f);
    undo_band_limit(gradients.result + batch_.row_of(item, 0));
    if (has_noise_) undo_noise(grad_recorded, grad_babble);
    for (int64_t band = 0; band < bands_; ++band)
      undo_speech(band, has_noise_ ? speech_[band] : heard_[band], grad_density);
    return has_noise_ && babble_gain_ != 0;
  }

 private:
  enum { kGradLeaking = kFirstForBackward, kRecomputed };

  float& grad(Condition field, int64_t band) const { return grad_conditions_[field * bands_ + band]; }

  float dot(const float* one, const float* other) const {
    return sum_of(length_, [&](int64_t t) { return one[t] * other[t]; });
  }

  // Leaves the gradient of heard_ in its place.
  void undo_band_limit(const float* grad_result) const {
    const float level = batch_.levels[item_], *flicker = read(batch_.flicker, 0);
    float* grad_leaking = rows_[kGradLeaking];
    std::fill_n(grad_leaking, length_, 0.f);
    for (int64_t band = 0; band < bands_; ++band) {
      const float *given = grad_result + band * batch_.in.frames,
                  weight = level * of(kWhite, band) * of(kLeakage, band);
      for (int64_t t = 0; weight != 0 && t < length_; ++t) grad_leaking[t] += weight * given[t] * flicker[t];
    }
    for (int64_t band = 0; band < bands_; ++band) {
      const float *given = grad_result + band * batch_.in.frames, scale = level * of(kWhite, band);
      const float passed = of(kPassed, band), share = of(kLeakingShares, band);
      float* heard = heard_[band];
      const float by_own = dot(given, heard), by_leak = dot(given, rows_[kLeaking]),
                  by_others = dot(grad_leaking, heard);
      grad(kWhite, band) = level * (passed * by_own + of(kLeakage, band) * by_leak);
      grad(kLeakage, band) = scale * by_leak;
      grad(kPassed, band) = scale * by_own + share * by_others;
      grad(kLeakingShares, band) = passed * by_others;
      for (int64_t t = 0; t < length_; ++t) heard[t] = passed * (scale * given[t] + share * grad_leaking[t]);
    }
  }

  // Leaves the gradient of speech_ in its place.
  void undo_noise(float* grad_recorded, float* grad_babble) const {
    // By each kind of noise, the sum of its gradient times its density, for speech with a mean of 1.
    float by_colored = 0, by_babble = 0, by_recorded = 0;
    for (int64_t band = 0; band < bands_; ++band) {
      const float* grad_noise = undo_sum(band);
      if (colored_gain_ != 0) by_colored += colored_gain_ * dot(grad_noise, colored_[band]);
      if (babble_gain_ != 0) by_babble += babble_gain_ * dot(grad_noise, read(batch_.babble, band));
      if (has_recorded_)
        by_recorded += of(kRecordedRatio) * dot(grad_noise, batch_.mixing.recorded + batch_.row_of(item_, band));
    }
    const float level = levels_[kSpeech], grad_level = by_colored + by_babble + by_recorded;
    for (int64_t band = 0; band < bands_; ++band) {
      const float* grad_noise = heard_[band];
      const float weight = of(kBandShares, band) / std::max<int64_t>(length_, 1);
      // Writes the gradient of a density that was scaled to a given mean.
      const auto through_own_mean = [&](Mean kind, float gain, float by_kind, float* row) {
        const float grad_mean = levels_[kind] >= kLeastDensity ? -level * by_kind / levels_[kind] : 0;
        grad(kBandShares, band) += grad_mean * means_[kind][band];
        for (int64_t t = 0; t < length_; ++t) row[t] = level * gain * grad_noise[t] + grad_mean * weight;
      };
      grad(kBandShares, band) += grad_level * means_[kSpeech][band];
      for (int64_t t = 0; t < length_; ++t) speech_[band][t] += grad_level * weight;
      if (babble_gain_ != 0) through_own_mean(kBabble, babble_gain_, by_babble, grad_babble + band * batch_.in.frames);
      if (colored_gain_ != 0) {
        through_own_mean(kColored, colored_gain_, by_colored, rows_[kNoise]);
        undo_colored(band, rows_[kNoise]);
      }
      if (has_recorded_ && grad_recorded) {
        const float gain = level * of(kRecordedRatio);
        for (int64_t t = 0; t < length_; ++t) grad_recorded[band * batch_.in.frames + t] = gain * grad_noise[t];
      }
    }
  }

  // From the gradient of the sum in heard_, to that of the noise there, and of the speech in speech_.
  const float* undo_sum(int64_t band) const {
    const float *noise = make_noise(band), *agreement = read(batch_.agreement, band);
    float *speech = speech_[band], *given = heard_[band], *by_root = rows_[kRecomputed];
    for (int64_t t = 0; t < length_; ++t) by_root[t] = given[t] * root_of(speech[t], noise[t]);
    grad(kSpread, band) += dot(by_root, read(batch_.agreement_slope, band));
    for (int64_t t = 0; t < length_; ++t) {
      // The root is 0 wherever a divisor is so small that this changes it.
      constexpr float kTiny = 1e-37f;
      const float half_term = 0.5f * agreement[t] * by_root[t];
      speech[t] = given[t] + half_term / (speech[t] + kTiny);
      given[t] += half_term / (noise[t] + kTiny);
    }
    return given;
  }

  void undo_colored(int64_t band, const float* grad_colored) const {
    const float *colored = colored_[band], *log_slope = read(batch_.fluctuation_slope, band);
    grad(kSteadyDb, band) = kNepersPerDb * dot(grad_colored, colored);
    grad(kSpread, band) += sum_of(length_, [&](int64_t t) { return grad_colored[t] * colored[t] * log_slope[t]; });
    make_colored(band, rows_[kRecomputed], true);
    grad(kPlaces, band) = dot(grad_colored, rows_[kRecomputed]);
  }

  void undo_speech(int64_t band, float* given, float* grad_density) const {
    const float gain = of(kGain, band), depth = of(kRippleDepth, band), *ripple = read(batch_.ripple, band);
    float* by_factor = rows_[kRecomputed];
    make_dry_speech(band, by_factor);
    for (int64_t t = 0; t < length_; ++t) by_factor[t] *= given[t];
    const float by_ripple = sum_of(length_, [&](int64_t t) { return by_factor[t] * (ripple[t] - 1); });
    grad(kGain, band) = sum_of(length_, [&](int64_t t) { return by_factor[t]; }) + depth * by_ripple;
    grad(kRippleDepth, band) = gain * by_ripple;
    if (depth != 0) grad(kSpread, band) += gain * depth * dot(by_factor, read(batch_.ripple_slope, band));

    for (int64_t t = 0; t < length_; ++t) given[t] *= gain * (1 + depth * (ripple[t] - 1));
    if (of(kTailStrength) != 0 && length_) add_tail(given + length_ - 1, length_, -1, of(kTailRate), of(kTailStrength));

    const int64_t lower = source(kBandBelow, band), upper = source(kBandAbove, band);
    const float *below = powers(lower), *above = powers(upper), along = of(kAlong, band);
    const float scale_below = batch_.to_density(item_, lower), scale_above = batch_.to_density(item_, upper);
    grad(kAlong, band) =
        sum_of(length_, [&](int64_t t) { return given[t] * (scale_above * above[t] - scale_below * below[t]); });
    for (const auto& [target, weight] : {std::pair{lower, 1 - along}, std::pair{upper, along}}) {
      float* row = grad_density + target * batch_.in.frames;
      for (int64_t t = 0; t < length_; ++t) row[t] += weight * given[t];
    }
  }

  float* grad_conditions_ = nullptr;
};
