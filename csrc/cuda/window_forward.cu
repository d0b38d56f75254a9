// The windowed op, forward, in registers. Each lane gathers for its own pixels, so nothing is
// scattered and results repeat bit for bit.
//
// Constants: kRows and kBand (strips.cuh); the radii kPatch and kAggregate; kGuides; the kChannels
// and kMembers that this launch takes; kDecayIsMap, kHasTaps, kHasBasis, kWantsLargest and
// kWantsSlopes. Slopes leave out mirrored copies, which border_slopes.cu adds.
#include "slope_terms.cuh"
#include "strips.cuh"

constexpr Int3 kGuideMargin = kPatch + kAggregate, kNone{0, 0, 0};

// A pixel's planes: its values, its `own` ones, and 1 if it is present. An absent one has zeros.
constexpr int kOwn = kChannels, kPresent = kOwn + kWantsSlopes * kChannels;
using Pixel = Cell<kPresent + 1>;

NLM_DEVICE auto pixel_reader(const Arguments& a, int64_t image) {
  const Planes values(a.values, image, a.channels, a.size, a.first_channel);
  const Planes own(a.own, image, a.channels, a.size, a.first_channel);
  const Planes valid(a.valid, image, 1, a.size);
  return [=](Int3 l) {
    Pixel cell{};
    if (!valid.has(l)) return cell;
    values.read<kChannels>(cell, 0, l);
    own.read<kWantsSlopes * kChannels>(cell, kOwn, l);
    cell.at[kPresent] = 1;
    return cell;
  };
}

// One member's, at one pixel.
struct Sums {
  T weight, largest, nearest;
  T differences[kChannels], difference_slope[kChannels], weight_slope[kChannels];
};

NLM_DEVICE void store(const Arguments& a, int64_t image, int member, Int3 l, const Sums& sums) {
  const int64_t index = image * a.members + member, at = flatten(l, a.size);
  const auto put = [&](T* array, int count, int plane, T value) {
    plane_of(array, index, count, plane, a.size)[at] = value;
  };
  if (a.first_channel == 0) {
    put(a.weight, 1, 0, sums.weight);
    if (kWantsLargest) put(a.largest, 1, 0, sums.largest), put(a.nearest, 1, 0, sums.nearest);
  }
  each<kChannels>([&](int c) {
    put(a.differences, a.channels, a.first_channel + c, sums.differences[c]);
    if (!kWantsSlopes) return;
    put(a.difference_slope, a.channels, a.first_channel + c, sums.difference_slope[c]);
    put(a.weight_slope, a.channels, a.first_channel + c, sums.weight_slope[c]);
  });
}

NLM_KERNEL {
  const auto locate = [&] { return Strip<kGuideMargin.x>(a.size, kNone); };
  auto strip = locate();
  T* room = shared_memory<T>();
  const Tile<kGuides, kGuideMargin> guides(room);
  const Tile<kPresent + 1, kAggregate> pixels(room);
  const auto fill = [&](Int3 o) {
    const auto here = locate();
    guides.fill(here.corner + o, guide_reader(a, here.image));
    pixels.fill(here.corner + o, pixel_reader(a, here.image));
  };

  fill({0, 0, 0});
  __syncthreads();
  const auto own_guide = guides.column_at(0);
  auto own = pixels.column_at(0);
  // This changes no value. It makes the compiler read whole packs, which avoids bank conflicts.
  each<kRows>([&](int y) { own(0, y).at[0] *= own(0, y).at[kPresent]; });
  // Without a map these are all the same, and take one register for each member.
  const auto rates = column<kAggregate>([&](int z, int y) {
    const Int3 l = strip.pixel(z, y);
    Cell<kMembers> rate{};
    if (kDecayIsMap && !l.inside(a.size)) return rate;
    each<kMembers>(
        [&](int m) { rate.at[m] = T(-kLog2E) * decay_at(a, strip.image, a.first_member + m, l); });
    return rate;
  });
  Sums sums[kMembers][kRows] = {};

  for_bands(a, strip, kNone, fill, [&](Int3 o, int shift) {
    const auto other_guide = guides.column_at(shift);
    const auto distances = patch_distances(a, own_guide, other_guide);
    const auto other = pixels.column_at(shift);

    T slopes[kRows][kChannels];
    if constexpr (kWantsSlopes) {
      each<kChannels>([&](int c) {
        each<kRows>(
            [&](int y) { slopes[y][c] = other(0, y).at[kOwn + c] - own(0, y).at[kOwn + c]; });
      });
      // The pixel also lies in the other's patch, at -o.
      if (o.within(a.footprint)) {
        const auto here = locate();
        each<kChannels>([&](int c) {
          const int channel = a.first_channel + c;
          if constexpr (kHasBasis) {
            each<kGuides>([&](int g) {
              const T entry = basis_at(a, here.image, g, channel, -o);
              each<kRows>([&](int y) {
                slopes[y][c] -= entry * (other_guide(0, y).at[g] - own_guide(0, y).at[g]);
              });
            });
          } else {
            const T tap = kHasTaps ? tap_at(a, o) : T(1);
            const Int3 padded = padded_size(a);
            const T* opposite =
                Planes(a.guide, here.image, kGuides, padded, channel).at(here.first - o + kPatch);
            const bool is_wanted = here.gives_output() && here.first.x < a.size.x;
            const int rows_inside = is_wanted ? a.size.y - here.first.y : 0;
            each<kRows>([&](int y) {
              if (y < rows_inside) slopes[y][c] -= tap * (own(0, y).at[kOwn + c] - *opposite);
              opposite += padded.x;
            });
          }
        });
      }
    }

    each<kMembers>([&](int m) {
      if (kMembers > 1 && !o.within(a.search[m])) return;
      // A pixel's own absence is seen to when it is stored, unless it would reach its neighbours.
      const auto of_patches = column<kAggregate>([&](int z, int y) {
        const T gate = other(z, y).at[kPresent] * (kAggregates ? own(z, y).at[kPresent] : T(1));
        return gated_power(distances(z, y) * rates(z, y).at[m], gate);
      });
      const auto weights = box_sums<kAggregate>(of_patches);
      each<kRows>([&](int y) {
        Sums& sum = sums[m][y];
        const T weight =
            weights(0, y) * (kAggregates ? kAggregateShare * other(0, y).at[kPresent] : T(1));
        sum.weight += weight;
        if (kWantsLargest && weight > sum.largest)
          sum.largest = weight, sum.nearest = T(offset_code(o, a.search[m]));
        each<kChannels>([&](int c) {
          const T step = other(0, y).at[c] - own(0, y).at[c];
          sum.differences[c] += weight * step;
          if constexpr (kWantsSlopes) {
            const T weighted = weight * slopes[y][c];
            sum.weight_slope[c] += weighted, sum.difference_slope[c] += weighted * step;
          }
        });
      });
    });
  });

  strip = locate();
  each<kRows>([&](int y) {
    const Int3 l = strip.pixel(0, y);
    if (!strip.gives_output() || !l.inside(a.size)) return;
    const bool counts = is_present(a, strip.image, l);
    each<kMembers>(
        [&](int m) { store(a, strip.image, a.first_member + m, l, counts ? sums[m][y] : Sums{}); });
  });
}
