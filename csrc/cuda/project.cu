// Projection of every patch on a basis. A thread keeps kComponents components of a column of kRows
// pixels in registers, and each value that it loads serves all the rows whose patches hold it.
//
// Constants: kRows, kComponents, kPatchHeight, kPatchWidth and kIsMirrored. Blocks run through the
// tiles, then the parts of the basis, then the images.
#include "platform.cuh"

NLM_KERNEL {
  const Int3 given = kIsMirrored ? a.size : a.size + a.patch - Int3{1, 1, 1};
  const auto shown = [](int i, int side, int n) {
    return kIsMirrored ? fold(i - side / 2, n) : lesser(i, n - 1);
  };
  const Place place(a.size, kThreads / kLanes * kRows, kLanes);
  const unsigned parts = unsigned(a.components / kComponents);
  const int64_t image = unsigned(place.image) / parts, first_row = place.image * kComponents;
  const Int3 first = place.corner + Int3{0, warp() * kRows, lane()};
  if (!first.inside(a.size)) return;

  const int length = a.channels * int(a.patch.volume());
  const T* own_basis = a.basis + image * a.basis_step + (first_row - image * a.components) * length;
  int rows[kRows + kPatchHeight - 1];
  each<kRows + kPatchHeight - 1>(
      [&](int y) { rows[y] = shown(first.y + y, kPatchHeight, given.y) * given.x; });
  T sums[kComponents][kRows] = {};
  NLM_ROLLED
  for (int slice = 0; slice < a.channels * a.patch.z; ++slice) {
    const int64_t channel = image * a.channels + slice / a.patch.z;
    const int z = shown(first.z + slice % a.patch.z, a.patch.z, given.z);
    const T* plane = a.image + channel * given.volume() + flatten({z, 0, 0}, given);
    const T* entries[kComponents];
    each<kComponents>([&](int n) {
      entries[n] = anchored(own_basis + (n * length + slice * kPatchHeight * kPatchWidth));
    });
    NLM_ROLLED
    for (int x = 0; x < kPatchWidth; ++x) {
      const T* top = anchored(plane + shown(first.x + x, kPatchWidth, given.x));
      T column[kRows + kPatchHeight - 1];
      each<kRows + kPatchHeight - 1>([&](int y) { column[y] = top[rows[y]]; });
      each<kComponents>([&](int n) {
        each<kPatchHeight>([&](int y) {
          const T entry = entries[n][y * kPatchWidth];
          each<kRows>([&](int i) { sums[n][i] += entry * column[y + i]; });
        });
        ++entries[n];
      });
    }
  }
  each<kRows>([&](int i) {
    if (first.y + i >= a.size.y) return;
    T* out = a.features + first_row * a.size.volume() + flatten(first + Int3{0, i, 0}, a.size);
    each<kComponents>([&](int n) { out[n * a.size.volume()] = sums[n][i]; });
  });
}
