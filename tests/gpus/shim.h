// Enough of CUDA, on the host, to compile a kernel of csrc/cuda/. runtime.cpp runs it with its real
// launch geometry. This tests logic, not code generation or speed.
#pragma once

#include <stdint.h>

#define NLM_DEVICE inline
#define NLM_UNROLL
#define NLM_ROLLED
#define NLM_IN_FOURS
#define NLM_KERNEL                                                                    \
  void kernel(const Arguments& a);                                                    \
  void shim::run_kernel(const void* a) { kernel(*static_cast<const Arguments*>(a)); } \
  void kernel(const Arguments& a)

struct Index {
  unsigned x;
};
#define threadIdx (Index{shim::thread()})
#define blockIdx (Index{shim::block()})
#define gridDim (Index{shim::blocks()})

namespace shim {

void run_kernel(const void* arguments);
unsigned thread();
unsigned block();
unsigned blocks();
unsigned char* shared();
// Whether any thread's vote was true.
bool barrier(bool vote);
// The value that another lane of the warp gave. As on a GPU, this orders no memory.
uint64_t exchange(uint64_t value, int lane);
unsigned ballot(bool vote);
// For the test that every barrier is needed.
bool is_removed(int barrier);

template <class V> V from_lane(V value, int lane) {
  uint64_t bits = 0;
  __builtin_memcpy(&bits, &value, sizeof value);
  bits = exchange(bits, lane < 0 || lane > 31 ? int(thread() % 32) : lane);
  __builtin_memcpy(&value, &bits, sizeof value);
  return value;
}

}  // namespace shim

inline unsigned char* shared_bytes() { return shim::shared(); }
inline void __syncthreads() { shim::barrier(false); }
inline bool __syncthreads_or(bool vote) { return shim::barrier(vote); }
inline unsigned __ballot_sync(unsigned, bool vote) { return shim::ballot(vote); }
template <class V> V __shfl_up_sync(unsigned, V value, int by) {
  return shim::from_lane(value, int(shim::thread() % 32) - by);
}
template <class V> V __shfl_down_sync(unsigned, V value, int by) {
  return shim::from_lane(value, int(shim::thread() % 32) + by);
}
template <class V> V __shfl_xor_sync(unsigned, V value, int by) {
  return shim::from_lane(value, int(shim::thread() % 32) ^ by);
}

inline int atomicAdd(int* sum, int part) { return __atomic_fetch_add(sum, part, __ATOMIC_RELAXED); }
template <class V> V __ldg(const V* value) { return *value; }
inline int __popc(unsigned bits) { return __builtin_popcount(bits); }
inline int32_t __float_as_int(float x) { return __builtin_bit_cast(int32_t, x); }
inline int64_t __double_as_longlong(double x) { return __builtin_bit_cast(int64_t, x); }
inline float sqrt(float x) { return __builtin_sqrtf(x); }
extern "C" double sqrt(double x) noexcept;
inline float exp(float x) { return __builtin_expf(x); }
extern "C" double exp(double x) noexcept;
inline float log(float x) { return __builtin_logf(x); }
extern "C" double log(double x) noexcept;
inline float fabs(float x) { return __builtin_fabsf(x); }
extern "C" double fabs(double x) noexcept;
template <class V> V rounded_product(V x, V y) { return x * y; }
inline unsigned afresh(unsigned value) { return value; }
template <class V> V* anchored(V* pointer) { return pointer; }
template <class V> V reciprocal(V x) { return 1 / x; }
inline float gated_power(float x, float gate) { return x >= -126 ? __builtin_exp2f(x) * gate : 0; }
inline double gated_power(double x, double gate) {
  return x > -1021 ? __builtin_exp2(x) * gate : 0;
}
