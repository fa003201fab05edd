// The vector at one of an FftPlan's places. Included once per instruction set.

TORCHCEP_INLINE Vec& placed(Vec* vectors, int64_t place) {
  return *reinterpret_cast<Vec*>(reinterpret_cast<char*>(vectors) + place * (sizeof(Vec) / FftPlan::kPlacesPerVector));
}
