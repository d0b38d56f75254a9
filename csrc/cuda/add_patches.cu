// Adds the corrections of filter_groups.cu to the image. A thread takes a pixel, and gathers from
// the patches that cover it in a fixed order, so results repeat bit for bit.
//
// A warp takes a tile of kHeight rows. Its lanes go through the patches that touch the tile
// together, so each load reads neighbouring values. sort_patches.cu makes `firsts` and `sorted`.
// Constants: kChannels and kHeight.
#include "platform.cuh"

constexpr int kWidth = kLanes / kHeight, kAtOnce = 4;

// Patches count a little more at their middle.
NLM_DEVICE T taper(int i, int side) {
  const T t = T(2 * i - (side - 1)) * reciprocal(T(greater(side - 1, 1)));
  return 1 - T(0.55) * t * t;
}

NLM_KERNEL {
  const Place place(a.size, kHeight, kThreads / kHeight);
  const Int3 corner = place.corner + Int3{0, 0, warp() * kWidth};
  const Int3 l = corner + Int3{0, lane() / kWidth, lane() % kWidth};
  if (!l.inside(a.size)) return;
  const int64_t image = place.image, pixels = a.size.volume(), at = flatten(l, a.size);
  const auto* sorted = anchored(reinterpret_cast<const Pack<int32_t, 2>*>(a.sorted));
  const int area = int(a.patch.volume());
  const int left = greater(corner.x - a.patch.x + 1, 0),
            right = lesser(corner.x + kWidth, a.size.x);
  const int highest = greater(corner.y - a.patch.y + 1, 0);
  const int bottom = lesser(corner.y + kHeight, a.size.y);

  T total[kChannels] = {}, weight = 0;
  NLM_ROLLED
  for (int z = 0; z < lesser(a.patch.z, l.z + 1); ++z) {
    const int32_t* firsts = a.firsts + image * pixels + flatten({l.z - z, highest, 0}, a.size);
    // When the groups come in several runs, most rows hold none of this run's patches.
    if (firsts[0] == firsts[(bottom - highest) * a.size.x]) continue;
    int next = firsts[left], next_end = firsts[right];
    NLM_ROLLED
    for (int top = highest; top < bottom; ++top) {
      const int begin = next, end = next_end;
      firsts += a.size.x;
      if (top + 1 < bottom) next = firsts[left], next_end = firsts[right];
      const int y = l.y - top;
      const unsigned width = unsigned(y) < unsigned(a.patch.y) ? a.patch.x : 0;
      const T of_row = taper(z, a.patch.z) * taper(y, a.patch.y);
      const int row = (z * a.patch.y + y) * a.patch.x;
      // All the loads of a round are under way before the first is used.
      NLM_ROLLED
      for (int i = begin; i < end; i += kAtOnce) {
        T values[kAtOnce][kChannels], windows[kAtOnce];
        each<kAtOnce>([&](int j) {
          const auto entry = sorted[lesser(i + j, end - 1)];
          const int x = l.x - entry.at[1];
          const bool covers = i + j < end && unsigned(x) < width;
          const T* patch = a.corrections + int64_t(entry.at[0]) * (kChannels * area);
          windows[j] = covers ? of_row * taper(x, a.patch.x) : T(0);
          each<kChannels>([&](int c) { values[j][c] = covers ? patch[c * area + row + x] : T(0); });
        });
        each<kAtOnce>([&](int j) {
          each<kChannels>([&](int c) { total[c] += windows[j] * values[j][c]; });
          weight += windows[j];
        });
      }
    }
  }
  if (!a.is_first && weight == 0) return;
  const auto add = [&](T& sum, T part) { sum = a.is_first ? part : sum + part; };
  each<kChannels>([&](int c) { add(a.total[(image * kChannels + c) * pixels + at], total[c]); });
  add(a.weight[image * pixels + at], weight);
}
