// Projection of every patch on a basis. A block stages one channel of its tile at a time, and each
// thread keeps eight components of its pixels in registers.
#pragma once

#include "launch.cuh"
#include "tile.cuh"

namespace nlm::cuda {

constexpr int kComponents = 8;

template <class T> struct ProjectArguments {
  int64_t tasks;
  int channels, components, parts;
  Int3 size, patch;
  const T *image, *basis;
  T* features;
  NLM_INLINE Int3 halo() const { return {patch.z / 2, patch.y / 2, patch.x / 2}; }
};

template <class T, bool Staged>
__global__ void __launch_bounds__(kThreads, 2)
    project(const __grid_constant__ ProjectArguments<T> a) {
  const Int3 padded = a.size + a.patch - Int3{1, 1, 1}, halo = a.halo();
  const int64_t area = a.patch.volume(), length = a.channels * area;
  NLM_ROLLED
  for (int64_t index = blockIdx.x; index < a.tasks; index += gridDim.x) {
    const Task task(index, a.size, a.parts);
    const int n0 = task.part * kComponents, count = lesser(kComponents, a.components - n0);
    T sum[kRows][kComponents] = {};
    NLM_ROLLED
    for (int c = 0; c < a.channels; ++c) {
      T* room = reinterpret_cast<T*>(shared_memory());
      const GlobalPlanes<T> source{a.image + (task.image * a.channels + c) * padded.volume(),
                                   padded, task.corner + halo};
      const auto image = view<Staged>(source, 1, halo, room);
      __syncthreads();
      const T* basis = a.basis + (task.image * a.components + n0) * length + c * area;
      NLM_ROLLED
      for (int z = 0; z < a.patch.z; ++z) NLM_ROLLED
      for (int y = 0; y < a.patch.y; ++y) NLM_ROLLED
      for (int x = 0; x < a.patch.x; ++x, ++basis) {
        T v[kRows];
        NLM_UNROLL
        for (int i = 0; i < kRows; ++i)
          v[i] = image(0, Int3{z, first_row() + i + y, lane() + x} - halo);
        NLM_UNROLL
        for (int n = 0; n < kComponents; ++n) {
          const T coefficient = n < count ? basis[n * length] : T(0);
          NLM_UNROLL
          for (int i = 0; i < kRows; ++i) sum[i][n] += coefficient * v[i];
        }
      }
      __syncthreads();  // before the next channel overwrites shared memory
    }
    NLM_UNROLL
    for (int i = 0; i < kRows; ++i) {
      const Int3 l = task.corner + Int3{0, first_row() + i, lane()};
      NLM_UNROLL
      for (int n = 0; n < kComponents; ++n)
        if (n < count && l.inside(a.size))
          a.features[(task.image * a.components + n0 + n) * a.size.volume() + flatten(l, a.size)] =
              sum[i][n];
    }
  }
}

template <class T> void launch_project(Launcher& launcher, const nlm_projection& p) {
  const int parts = int(ceil_div<int64_t>(p.components, kComponents));
  const ProjectArguments<T> a{p.batch * parts * tile_counts(extent(p.size)).volume(),
                              int(p.channels),
                              int(p.components),
                              parts,
                              extent(p.size),
                              extent(p.patch),
                              static_cast<const T*>(p.image),
                              static_cast<const T*>(p.basis),
                              static_cast<T*>(p.features)};
  const int64_t bytes = with_halo(a.halo()).volume() * int64_t(sizeof(T));
  const bool staged = bytes <= launcher.shared_limit;
  launcher.launch(staged ? project<T, true> : project<T, false>, a.tasks, kThreads,
                  staged ? bytes : 0, a);
}

}  // namespace nlm::cuda
