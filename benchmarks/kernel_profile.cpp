// Times each step of the AVX2 kernel on the base case, beside the processor's arithmetic limit.
//   g++ -std=c++17 -O3 -fno-math-errno -Itorchcep/csrc/src benchmarks/kernel_profile.cpp -o profile &&
//   ./profile
#include <chrono>
#include <cmath>
#include <cstdio>

#include "common/no_threads.cpp"
#include "fused/kernels.cpp"
#include "fused/plan.cpp"
#include "fused/schedule.cpp"

#pragma GCC target("avx2,fma")

using namespace torchcep;
using namespace torchcep::avx2;

// The best of many tries, in nanoseconds: other load on the machine can only add time.
template <class Step>
double best_time(const Step& step, int repeats = 20, int tries = 1000) {
  double best = INFINITY;
  for (; tries; --tries) {
    const auto start = std::chrono::steady_clock::now();
    for (int repeat = 0; repeat < repeats; ++repeat) {
      step();
      asm volatile("" ::: "memory");
    }
    const std::chrono::duration<double, std::nano> taken = std::chrono::steady_clock::now() - start;
    best = std::min(best, taken.count() / repeats);
  }
  return best;
}

// Vector operations a nanosecond, for independent multiply-adds and additions in equal numbers.
double arithmetic_limit() {
  constexpr int kRounds = 500, kChains = 14;
  return kRounds * kChains / best_time([] {
           Vec sums[kChains] = {}, zero{};
           for (int round = 0; round < kRounds; ++round) {
#pragma GCC unroll 7
             for (int i = 0; i < kChains; i += 2) {
               asm volatile("vfmadd231ps %2, %2, %0; vaddps %2, %1, %1" : "+x"(sums[i]), "+x"(sums[i + 1]) : "x"(zero));
             }
           }
         });
}

int main() {
  Job job{400, 160, 512, 0, -240, kReflect, false, kLog, 0.97f, 2, 1e-10f, 32, 160000, 160000, 998, 40, 13};
  std::vector<float> audio(32 * 160000), window(400, 0.5f), weights(40 * 257, 0.5f), matrix(13 * 40, 0.1f);
  std::vector<float> features(32 * 13 * 998);
  for (size_t n = 0; n < audio.size(); ++n) audio[n] = std::sin(0.001f * (n % 9973) * (n % 997));
  std::vector<int64_t> spans;
  int taps = 0;
  auto first_bin_above = [](int edge) { return int64_t((720 * std::pow(8700 / 720., edge / 41.) - 700) / 31.25) + 1; };
  for (int band = 0; band < 40; ++band) {
    spans.insert(spans.end(), {first_bin_above(band), first_bin_above(band + 2)});
    taps += spans[2 * band + 1] - spans[2 * band];
  }
  job.waveform = audio.data(), job.window = window.data(), job.weights = weights.data(), job.spans = spans.data();
  job.matrix = matrix.data(), job.features = features.data(), job.plan = find_plan(512);

  const Kernel kernel{"avx2", kLanes, forward_run, backward_run, transform_table};
  const Prepared prepared = prepare(job);
  const Work work{job, prepared};
  const Offsets& at = prepared.offsets;
  const Scratch scratch(at.total * kLanes, 1);
  Frames frames(job, {0, 8, kLanes});
  frames.advance();
  Vec* memory = reinterpret_cast<Vec*>(scratch.of(0));
  Vec *tile = memory + at.tile, *squared = memory + at.squared;
  float* edges = reinterpret_cast<float*>(memory + at.edges);
  const double limit = arithmetic_limit();
  int all_operations = 0;
  auto print = [&](const char* name, int operations, double time) {
    std::printf("| %s | %d | %.0f | %.0f%% |\n", name, operations, time, 100 * operations / time / limit);
  };
  // A multiply-add counts once; loads, stores, shuffles and integer work not at all.
  auto profile = [&](const char* name, int operations, const auto& step) {
    std::memset(static_cast<void*>(memory), 0, at.total * sizeof(Vec));
    print(name, operations, best_time(step));
    all_operations += operations;
  };
  std::printf("The limit is %.1f vector operations a nanosecond.\n\n", limit);
  std::puts("| Step, for 8 frames | Vector operations | ns | Share of the limit |\n| --- | --- | --- | --- |");
  const Prefetcher ahead = samples_after(job, frames);
  profile("Transposition, pre-emphasis, window", 400 * 2, [&] { load_tile(work, frames, edges, tile); });
  profile("Columns: 16 real DFTs of 32", 16 * 168, [&] { transform_columns<false>(job, tile); });
  // Each has 15 twiddles of 4 operations, a DFT of 160, and 16 squared magnitudes of 2.
  profile("Rows: 17 complex DFTs of 16, and power", 17 * 252,
          [&] { transform_rows<kLast>(*job.plan, tile, squared, ahead); });
  profile("Filters", taps, [&] { apply_filters(work, squared, memory + at.energy); });
  profile("Log", 40 * 12, [&] { compress(job, memory + at.energy, memory + at.compressed); });
  profile("DCT", 40 * 13, [&] { multiply(job.matrix, 13, 40, 40, 1, memory + at.compressed, memory + at.features); });
  constexpr int kTiles = 32 * 998 / 8;
  print("Forward, the whole batch", all_operations, best_time([&] { forward(work, kernel, 1); }, 1, 100) / kTiles);

  std::vector<float> gradient(audio.size());
  job.grad_waveform = gradient.data();
  // The adjoints of the log and of the DCT take their places, and the filters have one too.
  all_operations += 40 * 3 - 40 * 12 + taps;
  profile("Adjoint of the rows", 17 * 252, [&] { transform_rows<kLastAdjoint>(*job.plan, tile, squared, ahead); });
  profile("Adjoint of the columns", 16 * 182, [&] { transform_columns<true>(job, tile); });
  profile("Overlap and add", 400 * 3, [&] { scatter_tile(job, frames, edges, tile); });
  print("Backward, the whole batch", all_operations, best_time([&] { backward(work, kernel, 1); }, 1, 30) / kTiles);
}
