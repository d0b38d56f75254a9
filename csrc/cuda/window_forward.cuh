// The windowed op, forward: distance, weight and sums in one kernel.
//
// Each thread gathers for its own pixels, offset by offset, into registers. Nothing is scattered,
// so results repeat bit for bit, and nothing but the sums goes to global memory. A block takes up
// to M members and C channels; further ones are further blocks of the same launch.
#pragma once

#include "launch.cuh"
#include "window_slope.cuh"

namespace nlm::cuda {

enum Mode { kPlain, kWithSlopes, kAggregated };

template <class T, Path P, int M, int C, Mode How>
NLM_DEVICE void forward_tile(const WindowArguments<T>& a, const Task& task) {
  const int m0 = task.part / a.channel_parts * M, c0 = task.part % a.channel_parts * C;
  const int members = lesser(M, a.members - m0), channels = lesser(C, a.channels - c0);
  const Int3 none{0, 0, 0}, corner = task.corner;
  constexpr bool aggregates = How == kAggregated, with_slopes = How == kWithSlopes;

  T* room = reinterpret_cast<T*>(shared_memory());
  const Summed<P, T> distance(a.patch, aggregates ? a.aggregate.r : none, room),
      average(a.aggregate, none, room);
  const auto guide = view<P == kStaged>(a.guide_planes(task.image, corner), a.guides,
                                        a.reach + a.patch.r + a.aggregate.r, room);
  const auto values = view<P == kStaged>(a.planes(a.values, a.channels, c0, task.image, corner),
                                         channels, a.reach, room);
  const auto own = view<P == kStaged>(
      a.planes(with_slopes ? a.own : a.values, a.channels, c0, task.image, corner),
      with_slopes ? channels : 0, a.reach, room);
  const Presence<T> present = a.presence(task.image, corner);
  const Slopes<T, decltype(guide)> slopes{a, guide, task.image, corner};
  __syncthreads();

  T decay[kRows][M], total[kRows][M] = {}, largest[kRows][M] = {}, nearest[kRows][M] = {};
  T centre[kRows][C], differences[kRows][M][C] = {}, difference_slope[kRows][M][C] = {},
                      weight_slope[kRows][M][C] = {};
  bool here[kRows], at_border[kRows];
  NLM_UNROLL
  for (int i = 0; i < kRows; ++i) {
    const Int3 p{0, first_row() + i, lane()};
    here[i] = present(p), at_border[i] = with_slopes && slopes.near_border(p);
    NLM_UNROLL
    for (int m = 0; m < M; ++m)
      decay[i][m] = here[i] && m < members ? a.decay_at(task.image, m0 + m, corner + p) : T(0);
    NLM_UNROLL
    for (int c = 0; c < C; ++c) centre[i][c] = c < channels ? values(c, p) : T(0);
  }
  Int3 reach = none;
  NLM_ROLLED
  for (int m = 0; m < members; ++m) reach = upper(reach, lower(a.search[m0 + m], a.reach));

  for_offsets(reach, [&](Int3 o) {
    if (unsigned(corner.z + o.z) >= unsigned(a.size.z)) return;
    const auto squared = squares<T>(guide, a.guides, none, o);
    T weight[M][kRows], d[kRows] = {};
    if (!aggregates || !a.aggregate.r.z) distance.prepare(0, squared);
    if (!aggregates) distance.at_own(d, squared);
    NLM_UNROLL
    for (int m = 0; m < M; ++m) {
      NLM_UNROLL
      for (int i = 0; i < kRows; ++i) weight[m][i] = 0;
      if (m >= members || !o.within(a.search[m0 + m])) continue;
      if (!aggregates) {
        NLM_UNROLL
        for (int i = 0; i < kRows; ++i) weight[m][i] = weight_of(d[i] * decay[i][m]);
        continue;
      }
      const auto of_patches = [&](Int3 p) {
        if (!present(p) || !present(p + o)) return T(0);
        return weight_of(distance.at(p, squared) * a.decay_at(task.image, m0 + m, corner + p));
      };
      average.prepare_nested(
          0,
          [&](int z) {
            if (a.aggregate.r.z) distance.prepare(z, squared);
          },
          of_patches);
      average.nested_at_own(weight[m], of_patches);
    }
    NLM_UNROLL
    for (int i = 0; i < kRows; ++i) {
      const Int3 p{0, first_row() + i, lane()};
      if (!here[i] || !present(p + o)) continue;
      NLM_UNROLL
      for (int m = 0; m < M; ++m) {
        total[i][m] += weight[m][i];
        if (a.largest && weight[m][i] > largest[i][m])
          largest[i][m] = weight[m][i], nearest[i][m] = T(offset_code(o, a.search[m0 + m]));
      }
      NLM_UNROLL
      for (int c = 0; c < C; ++c) {
        if (c >= channels) continue;
        const T step = values(c, p + o) - centre[i][c];
        T t = 0;
        if constexpr (with_slopes)
          t = slopes(c0 + c, p, o, own(c, p + o) - own(c, p), at_border[i]);
        NLM_UNROLL
        for (int m = 0; m < M; ++m) {
          differences[i][m][c] += weight[m][i] * step;
          if constexpr (with_slopes)
            weight_slope[i][m][c] += weight[m][i] * t,
                difference_slope[i][m][c] += weight[m][i] * t * step;
        }
      }
    }
  });

  NLM_UNROLL
  for (int i = 0; i < kRows; ++i) {
    const Int3 l = corner + Int3{0, first_row() + i, lane()};
    NLM_UNROLL
    for (int m = 0; m < M; ++m) {
      if (m >= members || !l.inside(a.size)) continue;
      const int64_t member = task.image * a.members + m0 + m, pixels = a.size.volume(),
                    at = flatten(l, a.size);
      if (c0 == 0) a.weight[member * pixels + at] = total[i][m];
      if (c0 == 0 && a.largest)
        a.largest[member * pixels + at] = largest[i][m],
                                    a.nearest[member * pixels + at] = nearest[i][m];
      NLM_UNROLL
      for (int c = 0; c < C; ++c) {
        if (c >= channels) continue;
        const int64_t index = (member * a.channels + c0 + c) * pixels + at;
        a.differences[index] = differences[i][m][c];
        if constexpr (with_slopes)
          a.difference_slope[index] = difference_slope[i][m][c],
          a.weight_slope[index] = weight_slope[i][m][c];
      }
    }
  }
}

template <class T, Path P, int M, int C, Mode How>
__global__ void __launch_bounds__(
    kThreads, sizeof(T) == 4 && M * C <= (How == kWithSlopes ? 1 : 4) && P == kStaged ? 2 : 1)
    window_forward(const __grid_constant__ WindowArguments<T> a) {
  NLM_ROLLED
  for (int64_t index = blockIdx.x; index < a.tasks; index += gridDim.x) {
    forward_tile<T, P, M, C, How>(a, Task(index, a.size, a.parts));
    __syncthreads();  // before the next task overwrites shared memory
  }
}

// The shared bytes that a path needs for C channels.
template <class T> int64_t forward_bytes(const WindowArguments<T>& a, Path path, int channels) {
  int64_t cells =
      path == kDirect ? 0 : box_room(a.patch.r, a.aggregate.r) + box_room(a.aggregate.r, {0, 0, 0});
  if (path == kStaged)
    cells +=
        a.guides * with_halo(a.reach + a.patch.r + a.aggregate.r).volume() +
        (a.difference_slope ? 2 : 1) * lesser(channels, a.channels) * with_halo(a.reach).volume();
  return cells * int64_t(sizeof(T));
}

template <class T, Path P, int M, int C>
bool try_forward(Launcher& launcher, WindowArguments<T> a, int64_t batch) {
  const int64_t bytes = forward_bytes(a, P, C);
  if (bytes > launcher.shared_limit) return false;
  a.channel_parts = ceil_div(a.channels, C), a.parts = a.channel_parts * ceil_div(a.members, M);
  a.tasks = batch * a.parts * tile_counts(a.size).volume();
  auto kernel = a.aggregate.r.is_zero() ? window_forward<T, P, M, C, kPlain>
                                        : window_forward<T, P, M, C, kAggregated>;
  if (a.difference_slope) kernel = window_forward<T, P, M, C, kWithSlopes>;
  launcher.launch(kernel, a.tasks, kThreads, bytes, a);
  return true;
}

template <class T> void launch_window_forward(Launcher& launcher, const nlm_window& p) {
  const WindowArguments<T> a(p);
  if constexpr (sizeof(T) == 4) {
    const bool staged =
        a.channels == 1 ? (a.members == 1 ? try_forward<T, kStaged, 1, 1>(launcher, a, p.batch)
                                          : try_forward<T, kStaged, 4, 1>(launcher, a, p.batch))
                        : (a.members == 1 ? try_forward<T, kStaged, 1, 3>(launcher, a, p.batch)
                                          : try_forward<T, kStaged, 2, 3>(launcher, a, p.batch));
    if (staged) return;
  }
  if (!try_forward<T, kSeparable, 2, 3>(launcher, a, p.batch))
    try_forward<T, kDirect, 1, 1>(launcher, a, p.batch);
}

}  // namespace nlm::cuda
