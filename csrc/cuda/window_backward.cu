// The windowed op, backward, in registers. Weights are computed again, not saved.
//
// Strips cover the padded guide. A pixel l takes part in the pairs (l + o, l), "near", whose sums
// are its own, and (l, l + o), "far". Its lane collects from both, so nothing is scattered.
//
// Constants: kRows and kBand (strips.cuh); the radii kPatch and kAggregate; kGuides and kChannels;
// kDecayIsMap, kHasTaps and kWantsLargest.
#include "strips.cuh"

constexpr Int3 kWeightMargin = upper(kPatch, kAggregate), kGuideMargin = kWeightMargin + kPatch;
constexpr Int3 kPixelMargin = kPatch + kAggregate;

// A pixel's planes, after its values. An absent one has zeros.
constexpr int kOfDifferences = kChannels, kOfWeight = 2 * kChannels, kPresent = kOfWeight + 1;
constexpr int kDecay = kPresent + 1, kNearest = kDecay + kDecayIsMap, kOfLargest = kNearest + 1;
constexpr int kPlanes = kNearest + 2 * kWantsLargest;
using Pixel = Cell<kPlanes>;

NLM_DEVICE auto pixel_reader(const Arguments& a, int64_t image) {
  const auto planes = [&](const T* array, int count = 1) {
    return Planes(array, image, count, a.size);
  };
  const Planes values = planes(a.values, kChannels),
               of_differences = planes(a.grad_differences, kChannels);
  const Planes of_weight = planes(a.grad_weight), valid = planes(a.valid),
               decay = planes(kDecayIsMap ? a.decay : nullptr);
  const Planes nearest = planes(a.nearest), of_largest = planes(a.grad_largest);
  return [=](Int3 l) {
    Pixel cell{};
    if (!valid.has(l)) return cell;
    values.read<kChannels>(cell, 0, l);
    of_differences.read<kChannels>(cell, kOfDifferences, l);
    of_weight.read(cell, kOfWeight, l);
    decay.read<kDecayIsMap>(cell, kDecay, l);
    nearest.read<kWantsLargest>(cell, kNearest, l);
    of_largest.read<kWantsLargest>(cell, kOfLargest, l);
    cell.at[kPresent] = 1;
    return cell;
  };
}

// d loss / d w(k, l), by way of the largest weight. `code` is that of k - l.
template <int N> NLM_DEVICE T through_largest(const Cell<N>& l, T code) {
  if constexpr (N > kOfLargest)
    return l.at[kNearest] == code ? l.at[kOfLargest] : T(0);
  else
    return -T(0);  // adding which costs nothing
}

// And in all.
NLM_DEVICE T grad_of_weight(const Pixel& k, const Pixel& l, T code) {
  T sum = l.at[kOfWeight] + through_largest(l, code);
  each<kChannels>([&](int c) { sum += l.at[kOfDifferences + c] * (k.at[c] - l.at[c]); });
  return sum;
}

// The same for w(k, l) and w(l, k) together.
NLM_DEVICE T grad_of_both(const Pixel& k, const Pixel& l, T code, T opposite_code) {
  T sum = l.at[kOfWeight] + k.at[kOfWeight];
  sum += through_largest(l, code) + through_largest(k, opposite_code);
  each<kChannels>([&](int c) {
    sum += (l.at[kOfDifferences + c] - k.at[kOfDifferences + c]) * (k.at[c] - l.at[c]);
  });
  return sum;
}

template <int N> NLM_DEVICE T decay_of(const Cell<N>& pixel, T everywhere) {
  if constexpr (kDecayIsMap && N > kDecay)
    return pixel.at[kDecay];
  else
    return everywhere;
}

NLM_KERNEL {
  const auto locate = [&] { return Strip<kGuideMargin.x>(a.size, a.patch); };
  auto strip = locate();
  T* room = shared_memory<T>();
  const Tile<kGuides, kGuideMargin> guides(room);
  const Tile<kPlanes, kPixelMargin> pixels(room);
  const auto fill = [&](Int3 o) {
    const auto here = locate();
    guides.fill(here.corner + o, guide_reader(a, here.image));
    pixels.fill(here.corner + o, pixel_reader(a, here.image));
  };

  fill({0, 0, 0});
  __syncthreads();
  const auto own_guide = guides.column_at(0);
  const auto own = pixels.column_at(0);
  const T decay = kDecayIsMap ? T(1) : a.decay[strip.image];
  T grad_guide[kRows][kGuides] = {}, grad_values[kRows][kChannels] = {}, grad_decay[kRows] = {};

  for_bands(a, strip, kPatch, fill, [&](Int3 o, int shift) {
    const auto other_guide = guides.column_at(shift);
    const auto distances = patch_distances(a, own_guide, other_guide);
    const auto other = pixels.column_at(shift);
    const T code = T(offset_code(o, a.search[0])), opposite_code = T(offset_code(-o, a.search[0]));
    const auto exists = [&](int z, int y) {
      return own(z, y).at[kPresent] * other(z, y).at[kPresent];
    };

    const auto weights_by = [&](const auto& end) {
      return column<kWeightMargin>([&](int z, int y) {
        return weight_of(distances(z, y), decay_of(end(z, y), decay), exists(z, y));
      });
    };
    // From the gradients of pixel pairs' weights to those of patch pairs'.
    const auto for_patches = [&](auto of_pixels) {
      const auto sums = box_sums<kAggregate>(column<kPixelMargin>([&](int z, int y) {
        return of_pixels(other(z, y), own(z, y)) * (kAggregates ? exists(z, y) : T(1));
      }));
      return column<kPatch>([&](int z, int y) { return sums(z, y) * kAggregateShare; });
    };

    const auto far = weights_by(other);
    Column<kPatch> pulls;  // -d loss / d distance, over `decay`
    if constexpr (kDecayIsMap) {
      const auto near = weights_by(own);
      const auto of_near =
          for_patches([&](auto& k, auto& l) { return grad_of_weight(k, l, code); });
      const auto of_far =
          for_patches([&](auto& k, auto& l) { return grad_of_weight(l, k, opposite_code); });
      pulls = column<kPatch>([&](int z, int y) {
        return near(z, y) * of_near(z, y) * decay_of(own(z, y), 1) +
               far(z, y) * of_far(z, y) * decay_of(other(z, y), 1);
      });
      each<kRows>([&](int y) {
        if (near(0, y) > 0) grad_decay[y] -= near(0, y) * of_near(0, y) * distances(0, y);
      });
    } else {
      const auto of_both =
          for_patches([&](auto& k, auto& l) { return grad_of_both(k, l, code, opposite_code); });
      pulls = column<kPatch>([&](int z, int y) { return far(z, y) * of_both(z, y); });
    }

    const auto pulled = patch_sums(a, pulls);
    const auto weights =
        box_sums<kAggregate>(column<kAggregate>([&](int z, int y) { return far(z, y); }));
    each<kRows>([&](int y) {
      each<kGuides>([&](int g) {
        grad_guide[y][g] += pulled(0, y) * (other_guide(0, y).at[g] - own_guide(0, y).at[g]);
      });
      // An absent pixel's gradients are zeros, so it needs no gate.
      each<kChannels>(
          [&](int c) { grad_values[y][c] += weights(0, y) * other(0, y).at[kOfDifferences + c]; });
    });
  });

  strip = locate();
  const Int3 padded = padded_size(a);
  each<kRows>([&](int y) {
    const Int3 l = strip.pixel(0, y);
    if (!strip.gives_output() || !(l + a.patch).inside(padded)) return;
    each<kGuides>([&](int g) {
      T* plane = plane_of(a.grad_guide, strip.image, kGuides, g, padded);
      plane[flatten(l + a.patch, padded)] = 2 * decay * grad_guide[y][g];
    });
    if (!l.inside(a.size)) return;
    const T share = kAggregateShare * own(0, y).at[kPresent];
    each<kChannels>([&](int c) {
      plane_of(a.grad_values, strip.image, kChannels, c, a.size)[flatten(l, a.size)] =
          share * grad_values[y][c];
    });
    if (kDecayIsMap && a.grad_decay)
      plane_of(a.grad_decay, strip.image, 1, 0, a.size)[flatten(l, a.size)] = grad_decay[y];
  });
}
