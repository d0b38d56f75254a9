// The little of CUDA's language that the kernels use. tests/gpus/shim.h defines the same for the
// host, so that the tests run this very source.
//
// Each .cu file is one kernel. It is compiled at first use, after a prelude that
// torch_nlm/backends/cuda/launch.py writes: the kernel's name NLM_SYMBOL, the real type T, the
// constants that the file's first comment lists, kThreads, and the struct Arguments. The arrays are
// those of ../nlm.h.
#pragma once

#ifdef __CUDACC_RTC__
using int32_t = int;
using int64_t = long long;
using uint64_t = unsigned long long;

#if __CUDA_ARCH__ < 700
#undef __grid_constant__
#define __grid_constant__
#endif
#define NLM_KERNEL extern "C" __global__ void NLM_SYMBOL(const __grid_constant__ Arguments a)
#define NLM_DEVICE __device__ __forceinline__
#define NLM_UNROLL _Pragma("unroll")
#define NLM_ROLLED _Pragma("unroll 1")  // unrolling outer loops only costs registers
#define NLM_IN_FOURS _Pragma("unroll 4")

NLM_DEVICE unsigned char* shared_bytes() {
  extern __shared__ __align__(16) unsigned char bytes[];
  return bytes;
}

// 2^exponent times a gate of 0 or 1. Zero where that wouldn't be a normal number, and for NaN.
NLM_DEVICE float gated_power(float exponent, float gate) {
  float power;
  asm("ex2.approx.ftz.f32 %0, %1;" : "=f"(power) : "f"(exponent));
  return __saturatef(power * gate);
}
NLM_DEVICE double gated_power(double exponent, double gate) {
  return exponent > -1021 ? exp2(exponent) * gate : 0;
}

// The value, of which the compiler knows nothing. What is computed from it is computed here, and
// doesn't wait in registers from some earlier point.
NLM_DEVICE unsigned afresh(unsigned value) {
  asm volatile("" : "+r"(value));
  return value;
}

// The pointer, to global memory, as a whole. An int from there then takes one instruction to reach,
// where the compiler would add up all the parts anew in 64 bits.
template <class V> NLM_DEVICE V* anchored(V* pointer) {
  asm("" : "+l"(pointer));
  __builtin_assume(__isGlobal(pointer));
  return pointer;
}

// Of a normal number, to its last bit or so.
NLM_DEVICE float reciprocal(float x) {
  float result;
  asm("rcp.approx.ftz.f32 %0, %1;" : "=f"(result) : "f"(x));
  return result;
}
NLM_DEVICE double reciprocal(double x) { return 1 / x; }

// Never fused with an addition, so that equal products cancel exactly.
NLM_DEVICE float rounded_product(float x, float y) { return __fmul_rn(x, y); }
NLM_DEVICE double rounded_product(double x, double y) { return __dmul_rn(x, y); }
#else
#include "shim.h"
#endif

#include "../common/geometry.h"

using namespace nlm;

constexpr int kLanes = 32;
constexpr unsigned kAllLanes = ~0u;
constexpr int64_t kNoMatch = int64_t(1) << 62;  // NLM_NO_MATCH
constexpr double kLog2E = 1.4426950408889634;

NLM_DEVICE int thread() { return int(threadIdx.x); }
NLM_DEVICE int lane() { return int(threadIdx.x % kLanes); }
NLM_DEVICE int warp() { return int(threadIdx.x / kLanes); }

template <class V> NLM_DEVICE V* shared_memory() { return reinterpret_cast<V*>(shared_bytes()); }

// The same in every lane.
template <class V> NLM_DEVICE V sum_over_lanes(V value) {
  NLM_UNROLL
  for (int apart = kLanes / 2; apart; apart /= 2) value += __shfl_xor_sync(kAllLanes, value, apart);
  return value;
}

#if __CUDA_ARCH__ >= 800
NLM_DEVICE int sum_over_lanes(int value) { return __reduce_add_sync(kAllLanes, value); }
#endif

// Calls body(i) for i below N, unrolled, so that arrays indexed by it stay in registers.
template <int N, class Body> NLM_DEVICE void each(Body body) {
  NLM_UNROLL
  for (int i = 0; i < N; ++i) body(i);
}

// Values that one instruction moves together.
template <class V, int N> struct alignas(N * sizeof(V)) Pack {
  V at[N];
};
constexpr int kPackBytes = 16;

// Where a block lies among those that cover `size` in tiles. The slowest index is the image.
struct Place {
  int64_t image;
  Int3 corner;
  NLM_DEVICE Place(Int3 size, int height, int width) {
    const Int3 counts{size.z, ceil_div(size.y, height), ceil_div(size.x, width)};
    const unsigned block = afresh(blockIdx.x), tiles = unsigned(counts.volume());
    const Int3 tile = unflatten(block % tiles, counts);
    image = block / tiles, corner = {tile.z, tile.y * height, tile.x * width};
  }
};
