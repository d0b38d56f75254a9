// The windowed op, backward, as a gather. Weights are computed again, not saved.
//
// Tiles cover the padded guide. A pixel l takes part in the pairs (l, l + o) and (l - o, l), so for
// each offset the block works through both, and the thread that owns l collects from both.
#pragma once

#include "launch.cuh"
#include "window_common.cuh"

namespace nlm::cuda {

// What one block takes. Addresses in global memory leave fewer registers for sums.
template <Path P> constexpr int kBackwardChannels = P == kStaged ? 3 : 1;
template <Path P> constexpr int kBackwardGuides = P == kStaged ? 8 : 2;

// The shared values of the nested sums: distances and averages with a patch's margin, the gradient
// of the squares, and the averaged weights.
NLM_INLINE int64_t backward_room(Int3 patch, Int3 aggregate) {
  const Int3 none{0, 0, 0};
  return box_room(patch, patch) + box_room(aggregate, patch) + box_room(patch, none) +
         box_room(patch, aggregate) + box_room(aggregate, none);
}

template <class T, Path P, bool Aggregates>
NLM_DEVICE void backward_tile(const WindowArguments<T>& a, const Task& task) {
  constexpr int C = kBackwardChannels<P>, G = kBackwardGuides<P>;
  const int c0 = task.part * C, g0 = task.part * G;
  const Int3 none{0, 0, 0}, corner = task.corner - a.patch.r,
                            halo = a.reach + a.patch.r + a.aggregate.r;
  const bool patches = !a.patch.r.is_zero();
  // With one decay, a pair weighs the same from both ends, so one pass takes both gradients.
  const bool symmetric = !a.decay_is_map;

  T* room = reinterpret_cast<T*>(shared_memory());
  const Summed<P, T> distance(a.patch, a.patch.r, room), grad_average(a.aggregate, a.patch.r, room),
      spread(a.patch, none, room);
  const Summed<P, T> wide_distance(a.patch, a.aggregate.r, room), average(a.aggregate, none, room);
  const auto guide =
      view<P == kStaged>(a.guide_planes(task.image, corner), a.guides, halo + a.patch.r, room);
  const auto values = view<P == kStaged>(a.planes(a.values, a.channels, 0, task.image, corner),
                                         a.channels, halo, room);
  const auto grad_differences = view<P == kStaged>(
      a.planes(a.grad_differences, a.channels, 0, task.image, corner), a.channels, halo, room);
  const auto grad_weight =
      view<P == kStaged>(a.planes(a.grad_weight, 1, 0, task.image, corner), 1, halo, room);
  const Presence<T> present = a.presence(task.image, corner);
  __syncthreads();

  // d loss / d w(k, l), for a pair that exists.
  const auto grad_of_weight = [&](Int3 l, Int3 k) {
    T sum = grad_weight(0, l);
    NLM_ROLLED
    for (int c = 0; c < a.channels; ++c)
      sum += grad_differences(c, l) * (values(c, k) - values(c, l));
    if (!a.grad_largest) return sum;
    const int64_t at = task.image * a.size.volume() + flatten(corner + l, a.size);
    return a.nearest[at] == T(offset_code(k - l, a.search[0])) ? sum + a.grad_largest[at] : sum;
  };

  T grad_values[kRows][C] = {}, grad_guide[kRows][G] = {}, grad_decay[kRows] = {};
  for_offsets(a.reach, [&](Int3 o) {
    NLM_ROLLED
    for (int far = 0; far <= int(!symmetric); ++far) {
      // The pairs (p + from, p + to), weighed with the decay at p + from.
      const Int3 from = far ? o : none, to = far ? none : o;
      const auto squared = squares<T>(guide, a.guides, none, o);
      const auto exists = [&](Int3 p) { return present(p) && present(p + o); };
      const auto decay = [&](Int3 p) { return a.decay_at(task.image, 0, corner + p + from); };
      const auto grad_of_pair = [&](Int3 p) {
        if (!exists(p)) return T(0);
        return grad_of_weight(p + from, p + to) +
               (symmetric ? grad_of_weight(p + to, p + from) : T(0));
      };
      const auto ready = [&](int z) {
        distance.prepare(z, squared);
        if (Aggregates) grad_average.prepare(z, grad_of_pair);
      };
      const auto grad_of_patches = [&](Int3 p) {
        return Aggregates ? grad_average.at(p, grad_of_pair) : grad_of_pair(p);
      };
      // -d loss / d distance
      const auto grad_of_distance = [&](Int3 p) {
        if (!exists(p)) return T(0);
        return decay(p) * weight_of(distance.at(p, squared) * decay(p)) * grad_of_patches(p);
      };

      T pushed[kRows], weight[kRows];
      if (patches) {
        spread.prepare_nested(0, ready, grad_of_distance);
        spread.nested_at_own(pushed, grad_of_distance);
      }
      if (!patches || a.patch.r.z) ready(0);
      NLM_UNROLL
      for (int i = 0; i < kRows; ++i) {
        const Int3 p{0, first_row() + i, lane()};
        weight[i] = 0;
        if (!patches) pushed[i] = 0;
        if (!exists(p)) continue;
        const T d = distance.at(p, squared);
        weight[i] = weight_of(d * decay(p));
        if (weight[i] == 0 || (patches && !a.grad_decay)) continue;
        const T grad = weight[i] * grad_of_patches(p);
        if (!patches) pushed[i] = grad * decay(p);
        if (!far) grad_decay[i] -= grad * d;
      }
      const bool feeds_values = symmetric || far;
      if (Aggregates && feeds_values) {
        const auto of_patches = [&](Int3 p) {
          return exists(p) ? weight_of(wide_distance.at(p, squared) * decay(p)) : T(0);
        };
        average.prepare_nested(0, [&](int z) { wide_distance.prepare(z, squared); }, of_patches);
        average.nested_at_own(weight, of_patches);
      }
      NLM_UNROLL
      for (int i = 0; i < kRows; ++i) {
        const Int3 p{0, first_row() + i, lane()};
        NLM_UNROLL
        for (int g = 0; g < G; ++g)
          if (g0 + g < a.guides)
            grad_guide[i][g] += 2 * pushed[i] * (guide(g0 + g, p + o) - guide(g0 + g, p));
        if (!feeds_values || !exists(p)) continue;
        NLM_UNROLL
        for (int c = 0; c < C; ++c)
          if (c0 + c < a.channels) grad_values[i][c] += weight[i] * grad_differences(c0 + c, p + o);
      }
    }
  });

  NLM_UNROLL
  for (int i = 0; i < kRows; ++i) {
    const Int3 l = corner + Int3{0, first_row() + i, lane()}, padded = a.padded();
    if (!(l + a.patch.r).inside(padded)) continue;
    NLM_UNROLL
    for (int g = 0; g < G; ++g)
      if (g0 + g < a.guides)
        a.grad_guide[(task.image * a.guides + g0 + g) * padded.volume() +
                     flatten(l + a.patch.r, padded)] = grad_guide[i][g];
    if (!l.inside(a.size)) continue;
    NLM_UNROLL
    for (int c = 0; c < C; ++c)
      if (c0 + c < a.channels)
        a.grad_values[(task.image * a.channels + c0 + c) * a.size.volume() + flatten(l, a.size)] =
            grad_values[i][c];
    if (a.grad_decay && task.part == 0)
      a.grad_decay[task.image * a.size.volume() + flatten(l, a.size)] = grad_decay[i];
  }
}

template <class T, Path P, bool Aggregates>
__global__ void __launch_bounds__(kThreads, 1)
    window_backward(const __grid_constant__ WindowArguments<T> a) {
  NLM_ROLLED
  for (int64_t index = blockIdx.x; index < a.tasks; index += gridDim.x) {
    backward_tile<T, P, Aggregates>(a, Task(index, a.padded(), a.parts));
    __syncthreads();  // before the next task overwrites shared memory
  }
}

template <class T> int64_t backward_bytes(const WindowArguments<T>& a, Path path) {
  const Int3 halo = a.reach + a.patch.r + a.aggregate.r;
  int64_t cells = path == kDirect ? 0 : backward_room(a.patch.r, a.aggregate.r);
  if (path == kStaged)
    cells += a.guides * with_halo(halo + a.patch.r).volume() +
             (2 * a.channels + 1) * with_halo(halo).volume();
  return cells * int64_t(sizeof(T));
}

template <class T, Path P>
bool try_backward(Launcher& launcher, WindowArguments<T> a, int64_t batch) {
  a.parts =
      greater(ceil_div(a.channels, kBackwardChannels<P>), ceil_div(a.guides, kBackwardGuides<P>));
  a.tasks = batch * a.parts * tile_counts(a.padded()).volume();
  const int64_t bytes = backward_bytes(a, P);
  const auto kernel =
      a.aggregate.r.is_zero() ? window_backward<T, P, false> : window_backward<T, P, true>;
  if (bytes <= launcher.shared_limit) launcher.launch(kernel, a.tasks, kThreads, bytes, a);
  return bytes <= launcher.shared_limit;
}

template <class T> void launch_window_backward(Launcher& launcher, const nlm_window& p) {
  const WindowArguments<T> a(p);
  if constexpr (sizeof(T) == 4)
    if (try_backward<T, kStaged>(launcher, a, p.batch)) return;
  if (!try_backward<T, kSeparable>(launcher, a, p.batch))
    try_backward<T, kDirect>(launcher, a, p.batch);
}

}  // namespace nlm::cuda
