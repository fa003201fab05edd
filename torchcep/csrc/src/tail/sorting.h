// A bitonic sorting network, which sorts every lane of a list of vectors at once.

template <bool kRising>
TORCHCEP_INLINE void put_in_order(Ints& first, Ints& second) {
  const Ints low = first < second ? first : second, high = first < second ? second : first;
  first = kRising ? low : high, second = kRising ? high : low;
}

template <bool kRising, int kCount>
TORCHCEP_INLINE void merge_in_registers(Ints* keys) {
  if constexpr (kCount > 1) {
#pragma GCC unroll 4
    for (int i = 0; i < kCount / 2; ++i) put_in_order<kRising>(keys[i], keys[i + kCount / 2]);
    merge_in_registers<kRising, kCount / 2>(keys);
    merge_in_registers<kRising, kCount / 2>(keys + kCount / 2);
  }
}

template <bool kRising, int kCount>
TORCHCEP_INLINE void sort_in_registers(Ints* keys) {
  if constexpr (kCount > 1) {
    sort_in_registers<true, kCount / 2>(keys);
    sort_in_registers<false, kCount / 2>(keys + kCount / 2);
    merge_in_registers<kRising, kCount>(keys);
  }
}

// The first rounds of a merge, which leave each of the kLegs parts to be merged by itself.
template <bool kRising, int kLegs>
TORCHCEP_INLINE void split_in_order(Ints* keys, int64_t stride) {
  for (int64_t offset = 0; offset < stride; ++offset) {
    Ints legs[kLegs];
#pragma GCC unroll 8
    for (int leg = 0; leg < kLegs; ++leg) legs[leg] = keys[offset + leg * stride];
    merge_in_registers<kRising, kLegs>(legs);
#pragma GCC unroll 8
    for (int leg = 0; leg < kLegs; ++leg) keys[offset + leg * stride] = legs[leg];
  }
}

// Three rounds go at a time, after any that are left over.
template <bool kRising>
void merge_lanes(Ints* keys, int log_count) {
  const int64_t count = int64_t(1) << log_count;
  if (log_count % 3 == 1) split_in_order<kRising, 2>(keys, count / 2);
  if (log_count % 3 == 2) split_in_order<kRising, 4>(keys, count / 4);
  for (int64_t part = count >> log_count % 3; part > 1; part /= 8) {
    for (int64_t first = 0; first < count; first += part) split_in_order<kRising, 8>(keys + first, part / 8);
  }
}

constexpr int kLeastLogCount = 3;

template <bool kRising = true>
void sort_lanes(Ints* keys, int log_count) {
  if (log_count == kLeastLogCount) return sort_in_registers<kRising, 8>(keys);
  sort_lanes<true>(keys, log_count - 1);
  sort_lanes<false>(keys + (int64_t(1) << (log_count - 1)), log_count - 1);
  merge_lanes<kRising>(keys, log_count);
}
