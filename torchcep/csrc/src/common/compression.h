// The log and the roots of a vector of energies, and their slopes. Included once per instruction set.

TORCHCEP_INLINE Vec raise_to_floor(Vec values, float floor) { return values < floor ? splat(floor) : values; }

TORCHCEP_INLINE Vec root_from_log(int compression, Vec log, Vec exponent) {
  const Vec u = log * exponent, root = exponential(u);
  return compression == kRoot ? root : log * relative_growth(u, root);
}

struct RootSlopes {
  Vec log, exponent;
};

TORCHCEP_INLINE RootSlopes root_slopes(int compression, Vec log, Vec exponent) {
  const Vec u = log * exponent, root = exponential(u);
  if (compression == kRoot) return {root * exponent, log * root};
  return {root, log * log * relative_growth_slope(u, root)};
}
