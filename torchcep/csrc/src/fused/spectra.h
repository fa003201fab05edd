// The complex spectrum of each frame, X[k] = weight[k] * sum over n of window[n] x[n] exp(-2 pi i k n / n_fft), and its
// adjoint. With the weights of an inverse DFT, the adjoint is overlap and add.

inline float weight_of_bin(const Job& job, int64_t bin) {
  return bin == 0 || 2 * bin == job.n_fft ? job.end_weight : job.inner_weight;
}

inline void complex_forward_run(const Work& work, const Run& run, Vec* scratch) {
  const Job& job = work.job;
  const Offsets& at = work.prepared.offsets;
  const Complex* table = reinterpret_cast<Complex*>(scratch + at.tile);
  const FftPlan::Result* results = job.plan->results.data();
  Vec* parts = scratch + at.features;
  for (Frames frames(job, run); frames.advance();) {
    load_tile(work, frames, reinterpret_cast<float*>(scratch + at.edges), scratch + at.tile);
    transform_columns<false>(job, scratch + at.tile);
    transform_rows<kLastKeepingSpectrum>(*job.plan, scratch + at.tile, scratch + at.squared, samples_after(job, frames));
    for (int64_t bin = 0, bins = job.bins(); bin < bins; ++bin) {
      const Complex value = fetch(table[results[bin].place]);
      const float weight = weight_of_bin(job, bin);
      parts[2 * bin] = value.re * weight, parts[2 * bin + 1] = value.im * (weight * results[bin].sign);
    }
    store_features(job, frames, parts);
  }
}

inline void complex_backward_run(const Work& work, const Run& run, Vec* scratch) {
  const Job& job = work.job;
  const Offsets& at = work.prepared.offsets;
  Complex* table = reinterpret_cast<Complex*>(scratch + at.tile);
  const FftPlan::Result* results = job.plan->results.data();
  Vec *parts = scratch + at.features, *weights = scratch + at.squared;
  for (int64_t bin = 0; bin <= job.bins(); ++bin) weights[bin] = splat(weight_of_bin(job, bin));
  for (Frames frames(job, run); frames.advance();) {
    load_features(job, frames, parts);
    for (int64_t bin = 0, bins = job.bins(); bin < bins; ++bin) {
      assign(table[results[bin].place], {parts[2 * bin], parts[2 * bin + 1] * results[bin].sign});
    }
    for (const int place : job.plan->repeats) assign(table[place], {Vec{}, Vec{}});
    transform_rows<kLastAdjoint>(*job.plan, scratch + at.tile, weights, features_after(job, frames));
    transform_columns<true>(job, scratch + at.tile);
    scatter_tile(job, frames, reinterpret_cast<float*>(scratch + at.edges), scratch + at.tile);
  }
}
