// The waveform's gradient. Each sample gathers from the tiles that cover it or its mirror images.

struct ItemTiles {
  const float* gradients;
  long long length, count, stride, span;

  // `offset` counts from the start of the first frame.
  float at(long long offset) const {
    if (offset < 0) return 0;
    float total = 0;
    for (long long tile = clamped(offset / stride, 0LL, count - 1); tile >= 0; --tile) {
      if (offset - tile * stride >= span) break;
      total += gradients[tile * span + offset - tile * stride];
    }
    return total;
  }

  float with_images(long long position, long long left_padding) const {
    if (count == 0 || position >= length) return 0;
    if (PADDING == kZeros) return at(position + left_padding);
    constexpr int kRepeatsEnd = PADDING == kSymmetric;
    const long long period = length + kRepeatsEnd > 1 ? 2 * (length - 1 + kRepeatsEnd) : 1;
    const long long mirrored = period - position - kRepeatsEnd, end = (count - 1) * stride + span;
    const bool has_image = mirrored >= length && mirrored < period;
    long long shift = left_padding;
    while (shift > 0) shift -= period;
    float total = 0;
    for (; shift < end; shift += period) total += at(position + shift) + (has_image ? at(mirrored + shift) : 0);
    return total;
  }
};

extern "C" __global__ void __launch_bounds__(kThreads, 1) gather_tiles(const Job job) {
  const long long blocks_per_item = (job.samples + kThreads - 1) / kThreads, item = blockIdx.x / blocks_per_item;
  const long long position = blockIdx.x % blocks_per_item * kThreads + threadIdx.x;
  if (position >= job.samples) return;
  const long long length = item_length(job, item), stride = (long long)FRAMES * job.hop_length;
  const long long reach = length > 0 ? length + job.count_offset : 0;
  const long long count = reach < job.hop_length ? 0 : (reach - job.hop_length) / stride + 1;
  const ItemTiles tiles{job.tile_gradients + item * job.tiles_per_item * job.tile_span, length, count, stride,
                        job.tile_span};
  float grad = tiles.with_images(position, job.left_padding);
  if (OVER_SIGNAL) grad -= job.preemphasis * tiles.with_images(position + 1, job.left_padding);
  job.grad_waveform[item * job.samples + position] = grad;
}
