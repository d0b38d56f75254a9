// For each reference patch, the most similar patches in a window around it. A warp takes one
// reference at a time. Each lane takes a column of kRows candidates, whose patches share most of
// their values, and neighbouring lanes take neighbouring columns, so their reads coalesce.
//
// Constants: kRows, kPatchHeight and kListIsShared.
#include "select.cuh"

// Adds one column of the patches' values to the distances. `rows` are left in the window.
NLM_DEVICE void add_column(T (&sums)[kRows], const T* own, const T* other, int pitch, int rows) {
  T mine[kPatchHeight], theirs[kRows + kPatchHeight - 1];
  each<kPatchHeight>([&](int y) { mine[y] = own[int64_t(y) * pitch]; });
  each<kRows + kPatchHeight - 1>(
      [&](int y) { theirs[y] = y < rows + kPatchHeight - 1 ? other[int64_t(y) * pitch] : T(0); });
  each<kRows>([&](int i) {
    each<kPatchHeight>([&](int y) {
      const T difference = mine[y] - theirs[i + y];
      sums[i] += difference * difference;
    });
  });
}

NLM_KERNEL {
  if (is_skipped(a.wanted)) return;
  const Int3 sides = MatchWindow(a.size, a.patch, a.search, 0).size;
  // Where it costs nothing, a row of columns takes whole warps, which then write to distinct banks.
  Int3 columns{sides.z, ceil_div(sides.y, kRows), sides.x};
  const int whole = ceil_div(sides.x, kLanes) * kLanes;
  if (columns.z * columns.y * (whole - sides.x) < kLanes) columns.x = whole;
  const int candidates = int(sides.volume());
  const Candidates list(a.workspace, candidates);
  NLM_ROLLED
  for (int64_t row = blockIdx.x; row < int64_t(a.batch) * a.groups; row += gridDim.x) {
    const MatchWindow window(a.size, a.patch, a.search, a.references[row % a.groups]);
    const T* pilot = a.pilot + row / a.groups * a.channels * a.size.volume();
    const int own_label = int(flatten(window.reference - window.lo, sides));
    NLM_ROLLED
    for (int column = lane(); column < int(columns.volume()); column += kLanes) {
      Int3 first = unflatten(unsigned(column), columns);
      if (first.x >= sides.x) continue;
      first.y *= kRows;
      const int label = int(flatten(first, sides)), rows = sides.y - first.y;
      T sums[kRows];
      each<kRows>(
          [&](int i) { sums[i] = label + i * sides.x == own_label ? T(0) : T(kOtherPatch); });
      NLM_ROLLED
      for (int c = 0; c < a.channels; ++c) {
        NLM_ROLLED
        for (int z = 0; z < a.patch.z; ++z) {
          const T* slice = pilot + c * a.size.volume() + flatten({z, 0, 0}, a.size);
          const T* own = slice + flatten(window.reference, a.size);
          const T* other = slice + flatten(window.lo + first, a.size);
          NLM_ROLLED
          for (int x = 0; x < a.patch.x; ++x) add_column(sums, own + x, other + x, a.size.x, rows);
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
      const Int3 match = window.lo + unflatten(unsigned(list.labels[i]), sides);
      a.matches[row * a.count + i] = flatten(match, a.size);
    }
    __syncthreads();  // before the next reference overwrites the list
  }
}
