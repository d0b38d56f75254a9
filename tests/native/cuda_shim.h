// Enough of CUDA, on the host, to run csrc/cuda/ with its real launch geometry.
//
// Blocks run one after another. Shared memory is exactly as large as the launch asked for, and
// starts as NaN. With NLM_SHIM_THREADS each CUDA thread is a host thread, for the sanitizers.
// Otherwise they are fibers that run in turn from barrier to barrier, which is far quicker; blocks
// alternate the order, so that a missing barrier reads stale data. This tests logic, not code
// generation or speed.
#pragma once

#include <pthread.h>
#include <ucontext.h>

#include <array>
#include <atomic>
#include <cmath>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <memory>
#include <thread>
#include <vector>

#define __global__
#define __grid_constant__
#define __launch_bounds__(...)
#define NLM_DEVICE inline
#define NLM_UNROLL
#define NLM_ROLLED

struct dim3 {
  unsigned x;
  explicit dim3(unsigned x = 0) : x(x) {}
};

using cudaStream_t = void*;
struct cudaFuncAttributes {};
enum cudaError_t {
  cudaSuccess = 0,
  cudaErrorInvalidValue = 1,
  cudaErrorInsufficientDriver = 35,
  cudaErrorInvalidDevice = 101,
  cudaErrorNoKernelImageForDevice = 209
};
enum cudaDeviceAttr { cudaDevAttrMaxSharedMemoryPerBlockOptin, cudaDevAttrMaxGridDimX };
enum cudaFuncAttribute { cudaFuncAttributeMaxDynamicSharedMemorySize };

// What the tests set and read.
struct ShimDevice {
  int64_t shared_limit = 65536, most_blocks = 3, fault = 0;
  int64_t launches = 0, shared_bytes = 0, stream = 0, device = 0, current = 0;
};
extern "C" {
NLM_EXPORT inline ShimDevice shim_device;
}

inline thread_local dim3 threadIdx, blockIdx;
inline dim3 gridDim;

namespace shim {

constexpr int kDevices = 2;
inline unsigned char* shared;
inline const void* opted_in;
inline std::atomic<int64_t> votes[2][32];
inline int rounds[1024];

#ifdef NLM_SHIM_THREADS
inline pthread_barrier_t barrier;
inline void wait() { pthread_barrier_wait(&barrier); }

inline void run_block(unsigned block, unsigned count, const std::function<void()>& kernel) {
  pthread_barrier_init(&barrier, nullptr, count);
  std::vector<std::thread> threads;
  for (unsigned t = 0; t < count; ++t)
    threads.emplace_back([&, t] { threadIdx.x = t, blockIdx.x = block, kernel(); });
  for (std::thread& thread : threads) thread.join();
  pthread_barrier_destroy(&barrier);
}
#else
// ucontext starts each fiber. The builtins switch between them, without a system call each time.
struct Fiber {
  void* registers[5];
  bool started, finished;
};
inline void* scheduler[5];
inline Fiber fibers[1024];
inline const std::function<void()>* running;

[[noreturn]] __attribute__((noinline)) inline void jump(void** to) { __builtin_longjmp(to, 1); }

__attribute__((noinline)) inline void wait() {
  if (!__builtin_setjmp(fibers[threadIdx.x].registers)) jump(scheduler);
}

__attribute__((noinline)) inline void resume(unsigned t) {
  constexpr size_t stack_bytes = 1 << 16;
  static const std::unique_ptr<char[]> stacks(new char[1024 * stack_bytes]);
  static ucontext_t context;
  threadIdx.x = t;
  if (__builtin_setjmp(scheduler)) return;
  if (fibers[threadIdx.x].started) jump(fibers[threadIdx.x].registers);
  fibers[threadIdx.x].started = true;
  getcontext(&context);
  context.uc_stack = {stacks.get() + threadIdx.x * stack_bytes, 0, stack_bytes};
  makecontext(
      &context, [] { (*running)(), fibers[threadIdx.x].finished = true, jump(scheduler); }, 0);
  setcontext(&context);
}

inline void run_block(unsigned block, unsigned count, const std::function<void()>& kernel) {
  running = &kernel, blockIdx.x = block;
  std::memset(fibers, 0, sizeof fibers);
  for (unsigned finished = 0; finished < count;) {
    for (unsigned i = 0; i < count; ++i) resume(block % 2 ? count - 1 - i : i);
    for (unsigned t = 0; t < count; ++t) finished += fibers[t].finished;
    if (finished && finished < count) std::abort();  // a barrier that only some threads reach
  }
}
#endif

// Every thread's value, for blocks of one warp. As on a GPU, this orders no other memory.
inline std::array<int, 32> exchange(int value) {
  const int64_t round = ++rounds[threadIdx.x];
  std::atomic<int64_t>* slots = votes[round % 2];
  slots[threadIdx.x].store(round << 32 | uint32_t(value), std::memory_order_relaxed);
#ifndef NLM_SHIM_THREADS
  wait();  // fibers keep in step
#endif
  std::array<int, 32> all;
  for (int t = 0; t < 32; ++t) {
    int64_t vote;
    while ((vote = slots[t].load(std::memory_order_relaxed)) >> 32 != round)
      std::this_thread::yield();
    all[t] = int(vote);
  }
  return all;
}

}  // namespace shim

inline void __syncthreads() { shim::wait(); }
inline int __popc(unsigned bits) { return __builtin_popcount(bits); }
inline int __shfl_xor_sync(unsigned, int value, int apart) {
  return shim::exchange(value)[threadIdx.x ^ unsigned(apart)];
}
inline unsigned __ballot_sync(unsigned, bool vote) {
  const auto all = shim::exchange(vote);
  unsigned bits = 0;
  for (int t = 0; t < 32; ++t) bits |= unsigned(all[t]) << t;
  return bits;
}

inline cudaError_t cudaGetLastError() { return cudaSuccess; }
inline const char* cudaGetErrorString(cudaError_t error) {
  return error == cudaErrorNoKernelImageForDevice
             ? "no kernel image is available for execution on the device"
             : "invalid argument";
}
inline cudaError_t cudaGetDevice(int* device) {
  return *device = int(shim_device.current), cudaSuccess;
}
inline cudaError_t cudaSetDevice(int device) {
  return device < 0 || device >= shim::kDevices ? cudaErrorInvalidDevice
                                                : (shim_device.current = device, cudaSuccess);
}
inline cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr attribute, int) {
  *value =
      int(attribute == cudaDevAttrMaxGridDimX ? shim_device.most_blocks : shim_device.shared_limit);
  return cudaSuccess;
}
template <class Kernel> cudaError_t cudaFuncGetAttributes(cudaFuncAttributes*, Kernel*) {
  return cudaError_t(shim_device.fault);
}
template <class Kernel>
cudaError_t cudaFuncSetAttribute(Kernel* kernel, cudaFuncAttribute, int bytes) {
  shim::opted_in = reinterpret_cast<const void*>(kernel);
  return bytes <= shim_device.shared_limit ? cudaSuccess : cudaErrorInvalidValue;
}

template <class Arguments>
cudaError_t cudaLaunchKernel(void (*kernel)(Arguments), dim3 grid, dim3 block, void** arguments,
                             size_t shared, cudaStream_t stream) {
  static_assert(sizeof(Arguments) <= 4096, "CUDA's limit on a kernel's parameters");
  ShimDevice& device = shim_device;
  if (device.fault) return cudaError_t(device.fault);
  const bool allowed =
      shared <= 48 * 1024 || shim::opted_in == reinterpret_cast<const void*>(kernel);
  if (!grid.x || grid.x > device.most_blocks || block.x > 1024 ||
      int64_t(shared) > device.shared_limit || !allowed)
    return cudaErrorInvalidValue;
  ++device.launches, device.shared_bytes = int64_t(shared), device.device = device.current;
  device.stream = reinterpret_cast<int64_t>(stream);
  gridDim = grid;
  for (unsigned b = 0; b < grid.x; ++b) {
    std::vector<unsigned char> memory(shared, 0xff);
    shim::shared = memory.data();
    std::memset(shim::rounds, 0, sizeof shim::rounds);
    for (int i = 0; i < 64; ++i) shim::votes[i % 2][i / 2] = 0;
    shim::run_block(b, block.x, [&] { kernel(*static_cast<Arguments*>(arguments[0])); });
  }
  return cudaSuccess;
}

namespace nlm::cuda {
inline unsigned char* shared_memory() { return shim::shared; }
template <class T> T exp_negative(T x) { return std::exp(x); }
}  // namespace nlm::cuda
