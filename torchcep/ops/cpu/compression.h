// The log and the roots of a vector of energies, and their slopes. Included once per instruction set.

TORCHCEP_INLINE Vec raise_to_floor(Vec values, float floor) { return values < floor ? splat(floor) : values; }

TORCHCEP_INLINE Vec root_from_log(int compression, Vec log, Vec exponent) {
  const Vec u = log * exponent, root = exponential(u);
  return compression == kRoot ? root : log * relative_growth(u, root);
}

// Those at the floor, for an energy below it.
struct Slopes {
  Vec energy, exponent;
};

TORCHCEP_INLINE Slopes compression_slopes(int compression, Vec energy, float floor, Vec exponent) {
  const Vec floored = raise_to_floor(energy, floor), inverse = 1.f / floored;
  if (compression == kLog) return {inverse, Vec{}};
  const Vec log = logarithm(floored), u = log * exponent, root = exponential(u);
  if (compression == kRoot) return {inverse * (root * exponent), log * root};
  return {inverse * root, log * log * relative_growth_slope(u, root)};
}
