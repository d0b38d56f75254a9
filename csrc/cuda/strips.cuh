// How the register kernels of the windowed op walk the search window.
//
// A warp takes a strip of kRows rows, with a column in each lane, and a block's strips lie one
// under another. A lane keeps its own pixels in registers throughout. The other ends of its pairs
// come from shared memory, which holds what a band of kBand offsets needs. Within a band there is
// no barrier.
#pragma once

#include "columns.cuh"
#include "window.cuh"

constexpr int kBlockRows = kThreads / kLanes * kRows, kPitch = kLanes + kBand.x - 1;

// A pixel's values in N planes.
template <int N> struct Cell {
  T at[N];
};

// A block's strips, which are cheaper to work out again than to keep in registers.
// `corner` is lane 0's pixel in the first row, and `first` this lane's in its own.
template <int Inset> struct Strip {
  int64_t image;
  Int3 corner, first;

  // The blocks cover the image with `halo` pixels around it.
  NLM_DEVICE Strip(Int3 size, Int3 halo) {
    const Place place(size + halo + halo, kBlockRows, kLanes - 2 * Inset);
    image = place.image, corner = place.corner - halo - Int3{0, 0, Inset};
    const unsigned thread = afresh(threadIdx.x);
    first = corner + Int3{0, int(thread / kLanes) * kRows, int(thread % kLanes)};
  }
  NLM_DEVICE Int3 pixel(int z, int y) const { return first + Int3{z, y, 0}; }
  NLM_DEVICE static bool gives_output() { return lane() >= Inset && lane() < kLanes - Inset; }
};

// Cells in shared memory, for a block's columns at every offset of a band. Planes are packed in
// fours, then twos, then ones, so that neighbouring lanes read neighbouring packs.
template <int N, Int3 Margin> class Tile {
 public:
  static constexpr int kHeight = kBlockRows + 2 * Margin.y + kBand.y - 1;
  static constexpr int kCells = (2 * Margin.z + 1) * kHeight * kPitch;
  static constexpr int kPlane = (kCells + 3) / 4 * 4;

  // Takes its share of `room`.
  NLM_DEVICE explicit Tile(T*& room) : data_(room) { room += N * kPlane; }

  // With read(pixel), for the band whose first offset leads to `corner`.
  template <class Read> NLM_DEVICE void fill(Int3 corner, Read read) const {
    NLM_ROLLED
    for (unsigned i = afresh(threadIdx.x); i < kCells; i += kThreads) {
      const unsigned row = i / kPitch, z = Margin.z ? row / kHeight : 0;
      const Int3 at{int(z), int(row - z * kHeight), int(i - row * kPitch)};
      const Cell<N> cell = read(corner + at - Int3{Margin.z, Margin.y, 0});
      for_packs(int(i), [&]<int Width>(Pack<T, Width>& stored, int plane) {
        Pack<T, Width> pack;
        each<Width>([&](int w) { pack.at[w] = cell.at[plane + w]; });
        stored = pack;
      });
    }
  }

  // This lane's column at an offset that lies `shift` cells into the band.
  NLM_DEVICE Column<Margin, Cell<N>> column_at(int shift) const {
    const int first = shift + warp() * kRows * kPitch + lane();
    return column<Margin>([&](int z, int y) {
      Cell<N> cell;
      const int index = first + ((z + Margin.z) * kHeight + y + Margin.y) * kPitch;
      for_packs(index, [&]<int Width>(Pack<T, Width>& stored, int plane) {
        const Pack<T, Width> pack = stored;
        each<Width>([&](int w) { cell.at[plane + w] = pack.at[w]; });
      });
      return cell;
    });
  }

 private:
  template <int Plane = 0, class Body> NLM_DEVICE void for_packs(int index, Body body) const {
    if constexpr (Plane < N) {
      constexpr int width = N - Plane >= 4 && 4 * sizeof(T) <= kPackBytes ? 4
                            : N - Plane >= 2                              ? 2
                                                                          : 1;
      body(reinterpret_cast<Pack<T, width>*>(data_ + Plane * kPlane)[index], Plane);
      for_packs<Plane + width>(index, body);
    }
  }

  T* const data_;
};

// Calls visit(o, shift) for the offsets of the band that starts at `first`, leaving out zero.
template <class Visit> NLM_DEVICE void for_band(Int3 first, Int3 reach, Visit visit) {
  const int bottom = lesser(reach.y + 1, first.y + kBand.y);
  const int right = lesser(reach.x + 1, first.x + kBand.x);
  // A run of offsets at a time. The row that holds zero has two.
  NLM_ROLLED
  for (int y = first.y, left = first.x; y < bottom;) {
    const bool meets_zero = !(first.z | y) && left <= 0 && right > 0;
    const int origin = (y - first.y) * kPitch - first.x;
    NLM_ROLLED
    for (int shift = origin + left, end = afresh(origin + (meets_zero ? 0 : right)); shift != end;
         ++shift)
      visit(Int3{first.z, y, shift - origin}, shift);
    y += !meets_zero, left = meets_zero ? 1 : first.x;
  }
}

// The same for the whole window, in row-major order, with fill(its first offset) before each band.
// The strips cover `halo` pixels around the image, and no pair reaches further.
template <int Inset, class Fill, class Visit>
NLM_DEVICE void for_bands(const Arguments& a, const Strip<Inset>& strip, Int3 halo, Fill fill,
                          Visit visit) {
  static_assert(kBand.z == 1);
  const Int3 reach = a.reach;
  const int last_z = lesser(reach.z, a.size.z - 1 + halo.z - strip.corner.z);
  // By a vote, so that the compiler knows that warps stay together.
  const bool has_pixels = __ballot_sync(kAllLanes, strip.first.y < a.size.y + halo.y);
  NLM_ROLLED
  for (int z = greater(-reach.z, -halo.z - strip.corner.z); z <= last_z; ++z) {
    NLM_ROLLED
    for (int top = -reach.y; top <= reach.y; top += kBand.y) {
      // Only bands of one row are narrower than the window, which keeps the order.
      NLM_ROLLED
      for (int left = -reach.x; left <= reach.x; left += kBand.x) {
        __syncthreads();  // the last band has been read
        fill(Int3{z, top, left});
        __syncthreads();
        if (has_pixels) for_band({z, top, left}, reach, visit);
      }
    }
  }
}

// One image's planes of an array. A plane has fewer than 2^31 pixels here.
struct Planes {
  const T* first;
  Int3 size;

  NLM_DEVICE Planes(const T* array, int64_t image, int count, Int3 size, int skipped = 0)
      : first(array ? plane_of(array, image, count, skipped, size) : nullptr), size(size) {}

  NLM_DEVICE const T* at(Int3 p) const { return first + ((p.z * size.y + p.y) * size.x + p.x); }

  // Count of them, as the cell's from `place` on.
  template <int Count = 1, int N> NLM_DEVICE void read(Cell<N>& cell, int place, Int3 p) const {
    const T* value = at(p);
    each<Count>([&](int i) { cell.at[place + i] = *value, value += size.z * size.y * size.x; });
  }

  // For the planes of `valid`, which may be missing.
  NLM_DEVICE bool has(Int3 p) const { return p.inside(size) && (!first || *at(p) > 0); }
};

// Reads a pixel's guides, as zero beyond the padding.
NLM_DEVICE auto guide_reader(const Arguments& a, int64_t image) {
  return [guide = Planes(a.guide, image, kGuides, padded_size(a))](Int3 l) {
    Cell<kGuides> cell{};
    if ((l + kPatch).inside(guide.size)) guide.read<kGuides>(cell, 0, l + kPatch);
    return cell;
  };
}

// Sums over patches, with their taps.
template <Int3 Margin>
NLM_DEVICE auto patch_sums(const Arguments& a, const Column<Margin>& source) {
  if constexpr (kHasTaps)
    return box_sums<kPatch>(source, a.taps_z, a.taps_y, a.taps_x);
  else
    return box_sums<kPatch>(source);
}

// The sum of the guides' squared differences, not yet worked out: adding it to something takes
// only a fused multiply-add for each guide.
struct Squares {
  T differences[kGuides];

  friend NLM_DEVICE T operator+(T sum, const Squares& squares) {
    each<kGuides>([&](int g) { sum += squares.differences[g] * squares.differences[g]; });
    return sum;
  }
  NLM_DEVICE explicit operator T() const { return -T(0) + *this; }
};

template <Int3 Margin>
NLM_DEVICE auto patch_distances(const Arguments& a, const Column<Margin, Cell<kGuides>>& own,
                                const Column<Margin, Cell<kGuides>>& other) {
  const auto squares = column<Margin>([&](int z, int y) {
    Squares cell;
    each<kGuides>([&](int g) { cell.differences[g] = other(z, y).at[g] - own(z, y).at[g]; });
    return cell;
  });
  constexpr bool each_is_added_once = !Margin.z && kRows + 2 * Margin.y <= 4 * kPatch.y + 2;
  if constexpr (each_is_added_once && !kHasTaps)
    return box_sums<kPatch>(squares);
  else
    return patch_sums(a, column<Margin>([&](int z, int y) { return T(squares(z, y)); }));
}

constexpr bool kAggregates = !kAggregate.is_zero();
constexpr T kAggregateShare = T(1) / T((kAggregate + kAggregate + Int3{1, 1, 1}).volume());
