// The windowed op, forward, for sizes whose columns don't fit in registers. A launch takes one
// member, and up to kChannels channels.
//
// Constants: kChannels; kAggregates, kDecayIsMap, kHasBasis and kWantsSlopes.
#include "block_sums.cuh"
#include "slope_terms.cuh"

NLM_KERNEL {
  const Place place(a.size, kHeight, kWidth);
  const int64_t image = place.image;
  const Int3 corner = place.corner;
  const int member = a.first_member, c0 = a.first_channel;
  const int channels = lesser(kChannels, a.channels - c0);

  T* room = shared_memory<T>();
  const BlockSums distance(PatchTaps{a}, a.aggregate, room);
  const BlockSums average(AggregateTaps{a}, kNone, room);
  const Planes guide(a.guide, a.guides, image, padded_size(a), corner + a.patch);
  const Planes values(a.values, a.channels, image, a.size, corner);
  const Planes own(kWantsSlopes ? a.own : a.values, a.channels, image, a.size, corner);

  T total[kRows] = {}, largest[kRows] = {}, nearest[kRows] = {}, differences[kRows][kChannels] = {};
  T difference_slope[kRows][kChannels] = {}, weight_slope[kRows][kChannels] = {};
  for_offsets(a.reach, [&](Int3 o) {
    if (unsigned(corner.z + o.z) >= unsigned(a.size.z)) return;
    const auto squared = squares(guide, a.guides, o);
    const auto exists = [&](Int3 p) {
      return is_present(a, image, corner + p) && is_present(a, image, corner + p + o);
    };
    const auto of_patches = [&](Int3 p) {
      if (!exists(p)) return T(0);
      return weight_of(distance.at(p, squared), decay_at(a, image, member, corner + p));
    };
    if constexpr (kAggregates)
      average.prepare_nested(0, [&](int z) { distance.prepare(z, squared); }, of_patches);
    else
      distance.prepare(0, squared);

    each<kRows>([&](int i) {
      const Int3 p = own_pixel(i);
      if (!exists(p)) return;
      const T weight = kAggregates ? average.at(p) : of_patches(p);
      total[i] += weight;
      if (weight > largest[i]) largest[i] = weight, nearest[i] = T(offset_code(o, a.search[0]));
      each<kChannels>([&](int c) {
        if (c >= channels) return;
        const T step = values(c0 + c, p + o) - values(c0 + c, p);
        differences[i][c] += weight * step;
        if constexpr (kWantsSlopes) {
          T slope = own(c0 + c, p + o) - own(c0 + c, p);
          if (o.within(a.footprint)) slope -= slope_term(a, image, c0 + c, corner + p, o, -o);
          weight_slope[i][c] += weight * slope, difference_slope[i][c] += weight * slope * step;
        }
      });
    });
  });

  each<kRows>([&](int i) {
    const Int3 l = corner + own_pixel(i);
    if (!l.inside(a.size)) return;
    const auto put = [&](T* array, int count, int plane, T value) {
      plane_of(array, image * a.members + member, count, plane, a.size)[flatten(l, a.size)] = value;
    };
    if (c0 == 0) put(a.weight, 1, 0, total[i]);
    if (c0 == 0 && a.largest) put(a.largest, 1, 0, largest[i]), put(a.nearest, 1, 0, nearest[i]);
    each<kChannels>([&](int c) {
      if (c >= channels) return;
      put(a.differences, a.channels, c0 + c, differences[i][c]);
      if (!kWantsSlopes) return;
      put(a.difference_slope, a.channels, c0 + c, difference_slope[i][c]);
      put(a.weight_slope, a.channels, c0 + c, weight_slope[i][c]);
    });
  });
}
