#include "distances.h"

#include "../../src/common/pages.h"
#include "../../src/common/threads.h"

#define TORCHCEP_VECTOR_CODE "../../extension/distances/loops.h"
#include "../../src/common/instruction_sets.h"

namespace torchcep {
namespace {

// Short enough for sums in float32. Their order does not depend on the threads.
constexpr int64_t kPiece = 8192;

template <class Body>
void for_each_piece(const SpectrumPair& pair, int threads, const Body& body) {
  const int64_t pieces = (pair.count + kPiece - 1) / kPiece;
  parallel_for(useful_threads(threads, pieces, pair.count), pieces, [&](int64_t piece, int) {
    const int64_t first = piece * kPiece;
    body({pair.estimate + first, pair.target + first, std::min(kPiece, pair.count - first), pair.floor}, first);
  });
}

}  // namespace

void spectral_distances(const SpectrumPair& pair, float* sums, const Kernel& kernel, int threads) {
  std::vector<double> totals(3 * (pair.count / kPiece + 1));
  for_each_piece(pair, threads, [&](const SpectrumPair& piece, int64_t first) {
    TORCHCEP_BUILD_FOR(kernel, add_distances)(piece, &totals[first / kPiece * 3]);
  });
  for (size_t i = 3; i < totals.size(); ++i) totals[i % 3] += totals[i];
  std::copy_n(totals.begin(), 3, sums);
}

void spectral_distances_backward(const SpectrumPair& pair, const float* grad_sums, float* grad_estimate,
                                 float* grad_target, const Kernel& kernel, int threads) {
  prefer_huge_pages(grad_estimate, pair.count);
  for_each_piece(pair, threads, [&](const SpectrumPair& piece, int64_t first) {
    TORCHCEP_BUILD_FOR(kernel, distance_slopes)(piece, grad_sums, grad_estimate + first,
                                                grad_target ? grad_target + first : nullptr);
  });
}

}  // namespace torchcep
