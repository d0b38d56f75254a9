// Adds the corrections of filter_groups.cu to the image. A thread takes a pixel, and gathers from
// the patches that cover it in a fixed order, so results repeat bit for bit.
//
// `order` lists an image's patches by where they start, and `sorted` has those starts. `ends` says,
// for each pixel, how many start at or before it. Those of empty groups sort after all others.
// Constants: kChannels.
#include "platform.cuh"

// Patches count a little more at their middle.
NLM_DEVICE T taper(int i, int side) {
  const T t = T(2 * i - (side - 1)) * reciprocal(T(greater(side - 1, 1)));
  return 1 - T(0.55) * t * t;
}

NLM_KERNEL {
  const Place place(a.size, kThreads / kLanes, kLanes);
  const Int3 l = place.corner + Int3{0, warp(), lane()};
  if (!l.inside(a.size)) return;
  const int64_t image = place.image, pixels = a.size.volume(), at = flatten(l, a.size);
  const int32_t* ends = anchored(a.ends + image * pixels);
  const int64_t *order = anchored(a.order + image * a.patches),
                *sorted = anchored(a.sorted + image * a.patches);
  const T* corrections = a.corrections + image * a.patches * kChannels * a.patch.volume();
  const int area = int(a.patch.volume());

  T total[kChannels] = {}, weight = 0;
  NLM_ROLLED
  for (int z = 0; z < lesser(a.patch.z, l.z + 1); ++z) {
    NLM_ROLLED
    for (int y = 0; y < lesser(a.patch.y, l.y + 1); ++y) {
      // The patches that start in this row, up to a patch's width to the left, are consecutive.
      const int last = int(at - flatten({z, y, 0}, a.size)),
                before = last - lesser(a.patch.x, l.x + 1);
      const T of_row = taper(z, a.patch.z) * taper(y, a.patch.y);
      const T* row = corrections + (z * a.patch.y + y) * a.patch.x;
      NLM_ROLLED
      for (int i = before < 0 ? 0 : ends[before], end = ends[last]; i < end; ++i) {
        const int x = last - int(sorted[i]);
        const T window = of_row * taper(x, a.patch.x);
        const T* value = anchored(row + int64_t(int(order[i])) * (kChannels * area) + x);
        each<kChannels>([&](int c) { total[c] += window * value[c * area]; });
        weight += window;
      }
    }
  }
  const auto add = [&](T& sum, T part) { sum = a.is_first ? part : sum + part; };
  each<kChannels>([&](int c) { add(a.total[(image * kChannels + c) * pixels + at], total[c]); });
  add(a.weight[image * pixels + at], weight);
}
