// The little of CUDA's language that the kernels use. tests/native/cuda_shim.h defines the same
// for the host, so that the tests run this very source.
#pragma once

#include "../common/geometry.h"

#ifdef __CUDACC__
#include <cuda_runtime.h>

#define NLM_DEVICE __device__ __forceinline__
#define NLM_UNROLL _Pragma("unroll")
#define NLM_ROLLED _Pragma("unroll 1")  // unrolling outer loops only costs registers

namespace nlm::cuda {

NLM_DEVICE unsigned char* shared_memory() {
  extern __shared__ __align__(16) unsigned char bytes[];
  return bytes;
}

NLM_DEVICE float exp_negative(float x) { return __expf(x); }
NLM_DEVICE double exp_negative(double x) { return exp(x); }

}  // namespace nlm::cuda
#else
#include "cuda_shim.h"
#endif

namespace nlm::cuda {

// The weight for an exponent of -x. Zero where it wouldn't be a normal number, and for NaN.
template <class T> NLM_DEVICE T weight_of(T x) {
  return x < T(sizeof(T) == 4 ? 87 : 708) ? exp_negative(-x) : T(0);
}

}  // namespace nlm::cuda
