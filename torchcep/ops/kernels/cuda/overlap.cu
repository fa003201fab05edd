// The waveform's gradient. Each sample gathers from the tiles that cover it or its mirror images.

// An `offset` counts from the start of the item's first frame.
struct ItemTiles {
  const float* gradients;
  long long length, count, stride, span;

  long long end() const { return (count - 1) * stride + span; }

  // `last` is the last tile that begins at the offset or before it, or would if the item went on.
  float at(long long offset, long long last) const {
    last = last < count ? last : count - 1;
    float total = 0;
#pragma unroll 1
    for (long long within = offset - last * stride; within < span && last >= 0; within += stride, --last) {
      total += gradients[last * span + within];
    }
    return total;
  }

  float at(long long offset) const { return offset < 0 ? 0 : at(offset, offset / stride); }

  float with_images(long long position, long long left_padding) const {
    if (count == 0 || position >= length) return 0;
    if (PADDING == kZeros) return at(position + left_padding);
    constexpr int kRepeatsEnd = PADDING == kSymmetric;
    const long long period = length + kRepeatsEnd > 1 ? 2 * (length - 1 + kRepeatsEnd) : 1;
    const long long mirrored = period - position - kRepeatsEnd;
    const bool has_image = mirrored >= length && mirrored < period;
    long long shift = left_padding;
    while (shift > 0) shift -= period;
    float total = 0;
    for (; shift < end(); shift += period) total += at(position + shift) + (has_image ? at(mirrored + shift) : 0);
    return total;
  }
};

extern "C" __global__ void __launch_bounds__(kThreads, 1) gather_tiles(const Job job) {
  const long long blocks_per_item = (job.samples + GATHERED_SAMPLES - 1) / GATHERED_SAMPLES;
  const long long item = blockIdx.x / blocks_per_item, begin = (blockIdx.x - item * blocks_per_item) * GATHERED_SAMPLES;
  const long long stop = clamped(begin + GATHERED_SAMPLES, 0LL, job.samples), left = job.left_padding;
  const long long length = item_length(job, item), stride = (long long)FRAMES * job.hop_length;
  const long long reach = length > 0 ? length + job.count_offset : 0;
  const long long count = reach < job.hop_length ? 0 : (reach - job.hop_length) / stride + 1;
  const ItemTiles tiles{job.tile_gradients + item * job.tiles_per_item * job.tile_span, length, count, stride,
                        job.tile_span};
  float* const out = job.grad_waveform + item * job.samples;
  const long long overhang = PADDING == kZeros ? 0 : clamped(tiles.end() - left - length, 0LL, length);
  // Most blocks lie so far from both ends that no tile covers an image of their samples.
  if (count > 0 && begin + left >= 0 && (PADDING == kZeros || begin > left) && stop + overhang + 1 < length) {
    RisingQuotient<long long> strides(begin + threadIdx.x + left, kThreads, stride);
#pragma unroll 1
    for (long long position = begin + threadIdx.x; position < stop; position += kThreads, strides.rise()) {
      float grad = tiles.at(position + left, strides.whole);
      if (OVER_SIGNAL)
        grad -= job.preemphasis * tiles.at(position + left + 1, strides.whole + (strides.rest + 1 == stride));
      out[position] = grad;
    }
    return;
  }
#pragma unroll 1
  for (long long position = begin + threadIdx.x; position < stop; position += kThreads) {
    float grad = tiles.with_images(position, left);
    if (OVER_SIGNAL) grad -= job.preemphasis * tiles.with_images(position + 1, left);
    out[position] = grad;
  }
}
