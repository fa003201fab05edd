// The share of each medium-time power that is speech, as reference/suppression.py defines it and with its constants.

constexpr float kPeakDecay = 0.85f, kMaskedShare = 0.2f, kLeastPower = 1e-15f, kStartShare = 0.9f;
constexpr float kRisingRate = 0.001f, kFallingRate = 0.5f;
constexpr double kRisenShare = 0.999 * 0.9 + 0.001;
constexpr float kFirstShare = kRisenShare * (1 - kRisenShare);

// The recursions at one frame. The node keeps them in three rows after its result.
struct Envelopes {
  Vec lower, floor, peak;

  TORCHCEP_INLINE static Envelopes kept(const Track& track, int64_t t, int64_t channel, int64_t row) {
    return {at(track, t, channel + row), at(track, t, channel + 2 * row), at(track, t, channel + 3 * row)};
  }

  TORCHCEP_INLINE void keep(const Track& track, int64_t t, int64_t channel, int64_t row) const {
    put(track, t, channel + row, lower);
    put(track, t, channel + 2 * row, floor);
    put(track, t, channel + 3 * row, peak);
  }
};

// It rises slowly and falls fast.
TORCHCEP_INLINE Vec lower_envelope(Vec before, Vec value) {
  return value > before ? 0.999f * before + kRisingRate * value : kFallingRate * (before + value);
}

TORCHCEP_INLINE Vec lower_envelope_rate(Vec before, Vec value) {
  return value > before ? splat(kRisingRate) : splat(kFallingRate);
}

// All that follows from one frame's power and the recursions before it.
struct Suppression {
  Envelopes before, now;
  Vec excess, decayed, masked, inverse, share;

  TORCHCEP_INLINE Suppression(Vec medium, const Envelopes& previous, bool is_first) {
    before.lower = is_first ? kStartShare * medium : previous.lower;
    now.lower = lower_envelope(before.lower, medium);
    excess = raise_to_floor(medium - now.lower, 0);
    before.floor = is_first ? kStartShare * excess : previous.floor;
    now.floor = lower_envelope(before.floor, excess);
    before.peak = is_first ? excess : previous.peak;
    decayed = kPeakDecay * before.peak;
    now.peak = excess > decayed ? excess : decayed;
    masked = excess > decayed ? excess : kMaskedShare * decayed;
    inverse = medium <= kLeastPower ? Vec{} : 1.f / medium;
    share = by_choice(medium, masked, now.floor) * inverse;
  }

  TORCHCEP_INLINE Vec by_choice(Vec medium, Vec if_masked, Vec if_floor) const {
    const Vec larger = masked > now.floor ? if_masked : if_floor;
    return medium >= 2.f * now.lower ? larger : if_floor;
  }
};

inline void speech_share_forward(const Call& call) {
  const Track in = call.in(), out = call.out;
  const int64_t row = padded(call.node.width), first = call.node.start_frame, to = call.to;
  for (int64_t channel = 0; channel < call.node.width; channel += kLanes) {
    int64_t t = call.from;
    for (; t < std::min(first, to); ++t) {
      const Vec medium = at(in, t, channel);
      put(out, t, channel, medium <= kLeastPower ? Vec{} : kFirstShare * medium / medium);
    }
    Envelopes previous = t > first ? Envelopes::kept(out, t - 1, channel, row) : Envelopes{};
    for (; t < to; ++t) {
      const Suppression frame(at(in, t, channel), previous, t == first);
      put(out, t, channel, frame.share);
      frame.now.keep(out, t, channel, row);
      previous = {frame.now.lower, frame.now.floor, frame.now.peak};
    }
  }
}

// With their choices known, the recursions are linear.
inline void speech_share_backward(const Call& call) {
  const Track in = call.in(), out = call.out, grad_in = call.grad_in();
  const int64_t row = padded(call.node.width), first = call.node.start_frame;
  for (int64_t channel = 0; channel < call.node.width; channel += kLanes) {
    Envelopes grad{};
    for (int64_t t = call.length - 1; t >= first; --t) {
      const Vec medium = at(in, t, channel);
      const Suppression frame(medium, t > first ? Envelopes::kept(out, t - 1, channel, row) : Envelopes{}, t == first);
      const Vec grad_speech = at(call.grad_out, t, channel) * frame.inverse;
      const Vec grad_masked = frame.by_choice(medium, grad_speech, Vec{});
      grad.floor += frame.by_choice(medium, Vec{}, grad_speech);

      const Vec floor_rate = lower_envelope_rate(frame.before.floor, frame.excess);
      Vec grad_excess = floor_rate * grad.floor + (frame.excess > frame.decayed ? grad.peak + grad_masked : Vec{});
      grad.peak = frame.excess > frame.decayed ? Vec{} : kPeakDecay * (grad.peak + kMaskedShare * grad_masked);
      grad.floor *= 1.f - floor_rate;
      if (t == first) grad_excess += grad.peak + kStartShare * grad.floor;
      grad_excess = medium >= frame.now.lower ? grad_excess : Vec{};

      const Vec lower_rate = lower_envelope_rate(frame.before.lower, medium);
      grad.lower -= grad_excess;
      const Vec grad_medium = grad_excess + lower_rate * grad.lower - grad_speech * frame.share;
      grad.lower *= 1.f - lower_rate;
      add(grad_in, t, channel, t == first ? grad_medium + kStartShare * grad.lower : grad_medium);
    }
  }
}
