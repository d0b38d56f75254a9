// Launching: on the caller's device and stream, within the grid's limits, and checked.
#pragma once

#include "platform.cuh"

namespace nlm::cuda {

// Makes the context's device current for the length of a call.
class Launcher {
 public:
  explicit Launcher(const nlm_context& context)
      : device_(int(context.device)), stream_(static_cast<cudaStream_t>(context.stream)) {
    int bytes = 0;
    if (ok(cudaGetDevice(&previous_)) && (previous_ == device_ || ok(cudaSetDevice(device_))) &&
        ok(cudaDeviceGetAttribute(&bytes, cudaDevAttrMaxSharedMemoryPerBlockOptin, device_)) &&
        ok(cudaDeviceGetAttribute(&most_blocks_, cudaDevAttrMaxGridDimX, device_)))
      shared_limit = bytes;
  }
  Launcher(const Launcher&) = delete;
  Launcher& operator=(const Launcher&) = delete;
  ~Launcher() {
    if (previous_ >= 0 && previous_ != device_) cudaSetDevice(previous_);
  }

  // Kernels loop over their tasks in strides of the grid, so any number of tasks fits.
  template <class Arguments>
  void launch(void (*kernel)(Arguments), int64_t tasks, int threads, int64_t shared,
              Arguments arguments) {
    constexpr int64_t without_asking = 48 * 1024;
    if (status) return;
    if (shared > without_asking &&
        !ok(cudaFuncSetAttribute(kernel, cudaFuncAttributeMaxDynamicSharedMemorySize,
                                 int(shared_limit))))
      return;
    void* pointers[] = {&arguments};
    const dim3 grid(unsigned(lesser<int64_t>(tasks, most_blocks_)));
    ok(cudaLaunchKernel(kernel, grid, dim3(unsigned(threads)), pointers, size_t(shared), stream_));
  }

  bool ok(cudaError_t error) {
    if (error != cudaSuccess) {
      status = int(error);
      cudaGetLastError();  // so that it isn't reported again by a later call
    }
    return error == cudaSuccess;
  }

  int status = NLM_OK;
  int64_t shared_limit = 0;

 private:
  const int device_;
  const cudaStream_t stream_;
  int previous_ = -1, most_blocks_ = 1;
};

}  // namespace nlm::cuda
