// Projection of every patch on a basis. A thread keeps kComponents components of a column of kRows
// pixels in registers, and each value that it loads serves all the rows whose patches hold it.
//
// Constants: kRows, kComponents and kPatchHeight. Blocks run through the tiles, then the parts of
// the basis, then the images.
#include "platform.cuh"

NLM_KERNEL {
  const Int3 padded = a.size + a.patch - Int3{1, 1, 1};
  const Place place(a.size, kThreads / kLanes * kRows, kLanes);
  const unsigned parts = unsigned(a.components / kComponents);
  const int64_t image = unsigned(place.image) / parts, first_row = place.image * kComponents;
  const Int3 first = place.corner + Int3{0, warp() * kRows, lane()};
  if (!first.inside(a.size)) return;

  const int64_t length = a.channels * a.patch.volume();
  const int rows_left = padded.y - first.y;
  T sums[kComponents][kRows] = {};
  NLM_ROLLED
  for (int slice = 0; slice < a.channels * a.patch.z; ++slice) {
    const int64_t channel = image * a.channels + slice / a.patch.z;
    const T* top = a.image + channel * padded.volume() +
                   flatten(first + Int3{slice % a.patch.z, 0, 0}, padded);
    const T* basis = a.basis + first_row * length + slice * kPatchHeight * a.patch.x;
    NLM_ROLLED
    for (int x = 0; x < a.patch.x; ++x) {
      T column[kRows + kPatchHeight - 1];
      each<kRows + kPatchHeight - 1>(
          [&](int y) { column[y] = y < rows_left ? top[int64_t(y) * padded.x + x] : T(0); });
      each<kComponents>([&](int n) {
        each<kPatchHeight>([&](int y) {
          const T entry = basis[n * length + y * a.patch.x + x];
          each<kRows>([&](int i) { sums[n][i] += entry * column[y + i]; });
        });
      });
    }
  }
  each<kRows>([&](int i) {
    if (first.y + i >= a.size.y) return;
    T* out = a.features + first_row * a.size.volume() + flatten(first + Int3{0, i, 0}, a.size);
    each<kComponents>([&](int n) { out[n * a.size.volume()] = sums[n][i]; });
  });
}
