// Prints this core's peak rate of AVX2 operations: multiply-adds and additions, in registers.
//
//   c++ -O2 benchmarks/peak.cpp -o build/peak && build/peak
#include <chrono>
#include <cstdio>

#define FMA(r) "vfmadd231ps %%ymm15, %%ymm15, %%ymm" #r "\n"
#define ADD(r) "vaddps %%ymm15, %%ymm" #r ", %%ymm" #r "\n"

int main() {
  constexpr long kRounds = 20000000;
  double best = 0;
  for (int trial = 0; trial < 10; ++trial) {
    asm volatile("vzeroall");
    const auto start = std::chrono::steady_clock::now();
    for (long i = 0; i < kRounds; ++i)
      asm volatile(FMA(0) ADD(8) FMA(1) ADD(9) FMA(2) ADD(10) FMA(3) ADD(11) FMA(4) ADD(12) FMA(5)
                       ADD(13) FMA(6) ADD(14) FMA(7)::);
    const std::chrono::duration<double> seconds = std::chrono::steady_clock::now() - start;
    const double rate = 15 * kRounds / seconds.count();
    best = rate > best ? rate : best;
  }
  std::printf("%.2f billion vector operations a second\n", best / 1e9);
}
