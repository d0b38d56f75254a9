// For each reference patch, the most similar patches in a window around it, or in windows around
// given centres. A warp takes one reference at a time. Each lane takes a column of kRows
// candidates, whose patches share most of their values, and neighbouring lanes take neighbouring
// columns, so their reads coalesce.
//
// Constants: kRows, kPatchHeight, kSpan, which divides the patch's width, kHasCentres, kSkipsFlat,
// and those of select.cuh.
#include "select.cuh"

// Adds kSpan columns of the patches' values to the distances. `rows` are left in the window.
NLM_DEVICE void add_columns(T (&sums)[kRows], const T* own, const T* other, int pitch, int rows) {
  T mine[kPatchHeight][kSpan];
  own = anchored(own), other = anchored(other);
  each<kPatchHeight>([&](int y) {
    const T* row = anchored(own + y * pitch);
    each<kSpan>([&](int x) { mine[y][x] = row[x]; });
  });
  each<kRows + kPatchHeight - 1>([&](int y) {
    const T* row = anchored(other + lesser(y, rows + kPatchHeight - 2) * pitch);
    each<kSpan>([&](int x) {
      const T theirs = row[x];
      each<kPatchHeight>([&](int down) {
        const T difference = mine[down][x] - theirs;
        if (0 <= y - down && y - down < kRows) sums[y - down] += difference * difference;
      });
    });
  });
}

// The same in every lane.
NLM_DEVICE bool is_flat(const Arguments& a, int64_t image, Int3 reference) {
  const int64_t pixels = a.size.volume(), start = flatten(reference, a.size);
  const int64_t middle = start + flatten({a.patch.z / 2, a.patch.y / 2, a.patch.x / 2}, a.size);
  const int area = int(a.patch.volume());
  T room = a.flat * a.variance[image * pixels + middle] * T(area);
  NLM_ROLLED
  for (int c = 0; c < a.channels && room > 0; ++c) {
    const T* first = a.pilot + (image * a.channels + c) * pixels + start;
    T sum = 0, squares = 0;
    NLM_ROLLED
    for (int i = lane(); i < area; i += kLanes) {
      const T value = first[flatten(unflatten(unsigned(i), a.patch), a.size)] - *first;
      sum += value, squares += value * value;
    }
    sum = sum_over_lanes(sum);
    room -= sum_over_lanes(squares) - sum * sum * reciprocal(T(area));
  }
  return room > 0;
}

NLM_KERNEL {
  const Int3 sides = MatchWindow(a.size, a.patch, a.search, 0).size;
  // Where it costs nothing, a row of columns takes whole warps, which then write to distinct banks.
  Int3 columns{sides.z, ceil_div(sides.y, kRows), sides.x};
  const int whole = ceil_div(sides.x, kLanes) * kLanes;
  if (columns.z * columns.y * (whole - sides.x) < kLanes) columns.x = whole;
  const int windows = kHasCentres ? a.windows : 1, area = int(sides.volume());
  const int candidates = windows * area, per_window = int(columns.volume());
  const Candidates list(a.workspace, candidates);
  NLM_ROLLED
  for (int64_t row = blockIdx.x; row < int64_t(a.batch) * a.groups; row += gridDim.x) {
    const int64_t image = unsigned(row) / unsigned(a.groups);
    const MatchWindow around(a.size, a.patch, a.search, a.references[row - image * a.groups]);
    if (kSkipsFlat && is_flat(a, image, around.reference)) {
      for (int i = lane(); i < a.count; i += kLanes) a.matches[row * a.count + i] = kNoMatch;
      continue;
    }
    const auto corner_of = [&](int window) {
      if (!kHasCentres) return around.lo;
      return MatchWindow(a.size, a.patch, a.search, a.centres[row * windows + window]).lo;
    };
    const T* pilot = a.pilot + image * a.channels * a.size.volume();
    NLM_ROLLED
    for (int column = lane(); column < windows * per_window; column += kLanes) {
      const int window = kHasCentres ? column / per_window : 0;
      Int3 first = unflatten(unsigned(column - window * per_window), columns);
      if (first.x >= sides.x) continue;
      first.y *= kRows;
      const Int3 lo = corner_of(window), own_place = around.reference - lo;
      const int own_label =
          own_place.inside(sides) ? window * area + int(flatten(own_place, sides)) : -1;
      const int label = window * area + int(flatten(first, sides)), rows = sides.y - first.y;
      T sums[kRows];
      each<kRows>(
          [&](int i) { sums[i] = label + i * sides.x == own_label ? T(0) : T(kOtherPatch); });
      NLM_ROLLED
      for (int c = 0; c < a.channels; ++c) {
        NLM_ROLLED
        for (int z = 0; z < a.patch.z; ++z) {
          const T* slice = pilot + c * a.size.volume() + flatten({z, 0, 0}, a.size);
          const T* own = slice + flatten(around.reference, a.size);
          const T* other = slice + flatten(lo + first, a.size);
          NLM_ROLLED
          for (int x = 0; x < a.patch.x; x += kSpan)
            add_columns(sums, own + x, other + x, a.size.x, rows);
        }
      }
      each<kRows>([&](int i) {
        const int at = label + i * sides.x;
        if (i < rows) list.distances[at] = sums[i], list.labels[at] = at;
      });
    }
    __syncthreads();
    list.keep_smallest(candidates, a.count);
    for (int i = lane(); i < a.count; i += kLanes) {
      const int window = kHasCentres ? list.labels[i] / area : 0;
      const Int3 match =
          corner_of(window) + unflatten(unsigned(list.labels[i] - window * area), sides);
      a.matches[row * a.count + i] = flatten(match, a.size);
    }
    __syncthreads();  // before the next reference overwrites the list
  }
}
