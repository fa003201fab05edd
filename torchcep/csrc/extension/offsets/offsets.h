// From learned offsets to bounded values and to triangular filters, as reference/offsets.py defines them.
#pragma once

#include <cstdint>

namespace torchcep {

struct BoundedValues {
  int64_t count;
  int from_zero;
  double high;
  const float *offsets, *start, *room;  // (count), (count) and (2, count)
};

// With `grad`, which is that of the values, `out` takes the offsets' gradient instead.
void bounded_values(const BoundedValues& in, const float* grad, float* out);

struct Triangles {
  int64_t n_bands, n_bins;
  int on_mel_scale, equal_area;
  const float *offsets, *start, *room;  // (n_bands + 1), (n_bands + 2) and (n_bands + 1)
  const float* bins;                    // (n_bins), rising
};

// Writes the range of a filter's weights that are not 0, which lie from `first` to `end`. An empty one has all bins.
inline void write_span(const float* row, int64_t n_bins, int64_t first, int64_t end, int64_t* span) {
  while (first < end && row[first] == 0) ++first;
  while (first < end && row[end - 1] == 0) --end;
  span[0] = first < end ? first : 0, span[1] = first < end ? end : n_bins;
}

void triangle_weights(const Triangles& in, float* weights, int64_t* spans);
void triangles_backward(const Triangles& in, const float* grad_weights, float* grad_offsets);

}  // namespace torchcep
