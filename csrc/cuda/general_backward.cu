// The windowed op, backward, for sizes whose columns don't fit in registers. See
// window_backward.cu for the method. A launch takes up to kChannels channels and as many guides,
// both from `first_channel` on.
//
// Constants: kChannels; kAggregates and kDecayIsMap.
#include "block_sums.cuh"

NLM_KERNEL {
  const Int3 padded = padded_size(a);
  const Place place(padded, kHeight, kWidth);
  const int64_t image = place.image;
  const Int3 corner = place.corner - a.patch;
  const int c0 = a.first_channel;
  const bool has_patches = !a.patch.is_zero();

  T* room = shared_memory<T>();
  const BlockSums distance(PatchTaps{a}, upper(a.patch, a.aggregate), room);
  const BlockSums average(AggregateTaps{a}, a.patch, room);
  const BlockSums spread(PatchTaps{a}, kNone, room);
  const Planes guide(a.guide, a.guides, image, padded, corner + a.patch);
  const Planes values(a.values, a.channels, image, a.size, corner);
  const Planes grad_differences(a.grad_differences, a.channels, image, a.size, corner);
  const Planes grad_weight(a.grad_weight, 1, image, a.size, corner);

  // d loss / d w(k, l), for a pair that exists.
  const auto grad_of_weight = [&](Int3 k, Int3 l) {
    T sum = grad_weight(0, l);
    NLM_ROLLED
    for (int c = 0; c < a.channels; ++c)
      sum += grad_differences(c, l) * (values(c, k) - values(c, l));
    if (!a.grad_largest) return sum;
    const int64_t at = image * a.size.volume() + flatten(corner + l, a.size);
    return a.nearest[at] == T(offset_code(k - l, a.search[0])) ? sum + a.grad_largest[at] : sum;
  };

  T grad_values[kRows][kChannels] = {}, grad_guide[kRows][kChannels] = {}, grad_decay[kRows] = {};
  for_offsets(a.reach, [&](Int3 o) {
    // With one decay, a pair weighs the same from both ends, so one pass takes both gradients.
    NLM_ROLLED
    for (int far = 0; far <= int(kDecayIsMap); ++far) {
      // The pairs (p + to, p + from), weighed with the decay at p + from.
      const Int3 from = far ? o : kNone, to = o - from;
      const auto squared = squares(guide, a.guides, o);
      const auto exists = [&](Int3 p) {
        return is_present(a, image, corner + p) && is_present(a, image, corner + p + o);
      };
      const auto decay = [&](Int3 p) { return decay_at(a, image, 0, corner + p + from); };
      const auto of_patches = [&](Int3 p) {
        return exists(p) ? weight_of(distance.at(p, squared), decay(p)) : T(0);
      };
      const auto grad_of_pair = [&](Int3 p) {
        if (!exists(p)) return T(0);
        const T grad = grad_of_weight(p + to, p + from);
        return kDecayIsMap ? grad : grad + grad_of_weight(p + from, p + to);
      };
      const auto ready = [&](int z) {
        distance.prepare(z, squared);
        if constexpr (kAggregates) average.prepare_nested(z, [](int) {}, grad_of_pair);
      };
      // -d loss / d (decay * distance)
      const auto grad_of_exponent = [&](Int3 p) {
        return of_patches(p) * (kAggregates ? average.at(p) : grad_of_pair(p));
      };
      const auto pull = [&](Int3 p) { return exists(p) ? grad_of_exponent(p) * decay(p) : T(0); };

      if (has_patches) spread.prepare_nested(0, ready, pull);
      if (!has_patches || a.patch.z) ready(0);
      each<kRows>([&](int i) {
        const Int3 p = own_pixel(i);
        const T pulled = has_patches ? spread.at(p) : pull(p);
        each<kChannels>([&](int g) {
          if (c0 + g < a.guides)
            grad_guide[i][g] += 2 * pulled * (guide(c0 + g, p + o) - guide(c0 + g, p));
        });
        if (kDecayIsMap && !far && of_patches(p) > 0)
          grad_decay[i] -= grad_of_exponent(p) * distance.at(p, squared);
      });

      if (kDecayIsMap && !far) continue;
      if constexpr (kAggregates)
        average.prepare_nested(0, [&](int z) { distance.prepare(z, squared); }, of_patches);
      each<kRows>([&](int i) {
        const Int3 p = own_pixel(i);
        if (!exists(p)) return;
        const T weight = kAggregates ? average.at(p) : of_patches(p);
        each<kChannels>([&](int c) {
          if (c0 + c < a.channels) grad_values[i][c] += weight * grad_differences(c0 + c, p + o);
        });
      });
    }
  });

  each<kRows>([&](int i) {
    const Int3 l = corner + own_pixel(i);
    if (!(l + a.patch).inside(padded)) return;
    each<kChannels>([&](int c) {
      if (c0 + c < a.guides)
        plane_of(a.grad_guide, image, a.guides, c0 + c, padded)[flatten(l + a.patch, padded)] =
            grad_guide[i][c];
      if (c0 + c < a.channels && l.inside(a.size))
        plane_of(a.grad_values, image, a.channels, c0 + c, a.size)[flatten(l, a.size)] =
            grad_values[i][c];
    });
    if (a.grad_decay && c0 == 0 && l.inside(a.size))
      plane_of(a.grad_decay, image, 1, 0, a.size)[flatten(l, a.size)] = grad_decay[i];
  });
}
