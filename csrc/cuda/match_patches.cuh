// For each reference patch, the most similar patches in a window around it. A warp takes one
// reference at a time, and its threads take neighbouring candidates, so their reads coalesce.
#pragma once

#include "select.cuh"

namespace nlm::cuda {

struct MatchArguments {
  nlm_groups p;
  int64_t list_bytes;
};

template <class T>
__global__ void __launch_bounds__(kSearchThreads)
    match_patches(const __grid_constant__ MatchArguments a) {
  const nlm_groups& p = a.p;
  const Int3 size = extent(p.size), patch = extent(p.patch);
  const int t = int(threadIdx.x), count = int(MatchWindow(p, 0).size.volume());
  const Candidates<T> list(static_cast<unsigned char*>(p.workspace), a.list_bytes, count);
  for (int64_t row = blockIdx.x; row < p.batch * p.groups; row += gridDim.x) {
    const MatchWindow window(p, p.references[row % p.groups]);
    const T* pilot = static_cast<const T*>(p.pilot) + row / p.groups * p.channels * size.volume();
    const int64_t reference = flatten(window.reference, size);
    for (int i = t; i < count; i += kSearchThreads) {
      const int64_t candidate = flatten(window.lo + unflatten(i, window.size), size);
      T sum = candidate == reference ? T(0) : T(kOtherPatch);
      for (int64_t c = 0; c < p.channels; ++c)
        for (int z = 0; z < patch.z; ++z)
          for (int y = 0; y < patch.y; ++y) {
            const T* line = pilot + c * size.volume() + flatten({z, y, 0}, size);
            for (int x = 0; x < patch.x; ++x) {
              const T d = line[reference + x] - line[candidate + x];
              sum += d * d;
            }
          }
      list.distances[i] = sum, list.labels[i] = i;
    }
    list.keep_smallest(count, int(p.count));
    for (int i = t; i < p.count; i += kSearchThreads)
      p.matches[row * p.count + i] =
          flatten(window.lo + unflatten(list.labels[i], window.size), size);
  }
}

inline ListLayout match_layout(const Launcher& launcher, const nlm_groups& p, int64_t real_bytes) {
  return {launcher, MatchWindow(p, 0).size.volume(), real_bytes, p.batch * p.groups};
}

template <class T> void launch_match_patches(Launcher& launcher, const nlm_groups& p) {
  const ListLayout layout = match_layout(launcher, p, sizeof(T));
  MatchArguments a{p, layout.bytes};
  if (layout.shared)
    a.p.workspace = nullptr;
  else if (!p.workspace)
    launcher.status = NLM_BAD_ARGUMENT;
  launcher.launch(match_patches<T>, layout.blocks, kSearchThreads, layout.shared ? layout.bytes : 0,
                  a);
}

}  // namespace nlm::cuda
