// The complex spectrum of each frame, X[k] = weight[k] * sum over n of window[n] x[n] exp(-2 pi i k n / n_fft), and its
// adjoint. With the weights of an inverse DFT, the adjoint is overlap and add.

inline float weight_of_bin(const Job& job, int64_t bin) {
  return bin == 0 || 2 * bin == job.n_fft ? job.end_weight : job.inner_weight;
}

// Each lane's spectrum. Unused lanes repeat the first, as their samples do.
inline void locate_spectra(const Job& job, const Frames& frames, float** rows) {
  for (int lane = 0; lane < kLanes; ++lane) rows[lane] = features_of(job, frames.lanes[lane < frames.count ? lane : 0]);
}

// Two bins at a time go straight from the table through a transposition, since a copy would not fit the first cache.
inline void store_spectra(const Job& job, const Frames& frames, const Complex* table) {
  const FftPlan::Result* results = job.plan->results.data();
  const int64_t bins = job.bins();
  const float weight = job.inner_weight;
  float* rows[kLanes];
  locate_spectra(job, frames, rows);
  const float* ahead = rows[frames.count - 1] + 2 * bins;
  for (int64_t pair = 0; pair < bins; pair += 2) {
    for (int line = 0; line < kLanes / 4; ++line, ahead += 16) __builtin_prefetch(ahead, 1, 2);
    const int64_t bin = std::min(pair, bins - 2);
    const FftPlan::Result first = results[bin], second = results[bin + 1];
    Vec v[4] = {table[first.place].re * weight, table[first.place].im * first.sign * weight,
                table[second.place].re * weight, table[second.place].im * second.sign * weight};
    transpose_quads(v);
#pragma GCC unroll 16
    for (int lane = 0; lane < kLanes; ++lane) store_quad(rows[lane] + 2 * bin, v[lane % 4], lane / 4);
  }
  for (int lane = 0; lane < frames.count; ++lane) {
    for (const int64_t bin : {int64_t(0), bins - 1}) rows[lane][2 * bin] *= weight_of_bin(job, bin) / weight;
  }
}

inline void load_spectra(const Job& job, const Frames& frames, Complex* table) {
  const FftPlan::Result* results = job.plan->results.data();
  const int64_t bins = job.bins();
  float* rows[kLanes];
  locate_spectra(job, frames, rows);
  const float* ahead = rows[frames.count - 1] + 2 * bins;
  for (int64_t pair = 0; pair < bins; pair += 2) {
    for (int line = 0; line < kLanes / 4; ++line, ahead += 16) __builtin_prefetch(ahead, 0, 2);
    const int64_t bin = std::min(pair, bins - 2), at = 2 * bin;
    Vec v[4] = {load_quads(rows, at), load_quads(rows + 1, at), load_quads(rows + 2, at), load_quads(rows + 3, at)};
    transpose_quads(v);
    assign(table[results[bin].place], {v[0], v[1] * results[bin].sign});
    assign(table[results[bin + 1].place], {v[2], v[3] * results[bin + 1].sign});
  }
  for (const int place : job.plan->repeats) assign(table[place], {Vec{}, Vec{}});
}

inline void complex_forward_run(const Work& work, const Run& run, Vec* scratch) {
  const Job& job = work.job;
  const Offsets& at = work.prepared.offsets;
  Vec* tile = scratch + at.tile;
  for (Frames frames(job, run); frames.advance();) {
    load_tile(work, frames, reinterpret_cast<float*>(scratch + at.edges), tile);
    transform_columns<false>(job, tile);
    transform_rows<kLastKeepingSpectrum>(*job.plan, tile, scratch + at.squared, samples_after(job, frames));
    store_spectra(job, frames, reinterpret_cast<Complex*>(tile));
  }
}

inline void complex_backward_run(const Work& work, const Run& run, Vec* scratch) {
  const Job& job = work.job;
  const Offsets& at = work.prepared.offsets;
  Vec *tile = scratch + at.tile, *weights = scratch + at.squared;
  for (int64_t bin = 0; bin <= job.bins(); ++bin) weights[bin] = splat(weight_of_bin(job, bin));
  for (Frames frames(job, run); frames.advance();) {
    load_spectra(job, frames, reinterpret_cast<Complex*>(tile));
    transform_rows<kLastAdjoint>(*job.plan, tile, weights, samples_after(job, frames));
    transform_columns<true>(job, tile);
    scatter_tile(job, frames, reinterpret_cast<float*>(scratch + at.edges), tile);
  }
}
