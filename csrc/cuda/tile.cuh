// A block's tile of outputs, and its views of the inputs around it.
//
// A block of 32 x 8 threads owns 32 x 16 pixels of one slice. A warp spans a row, so its global
// accesses coalesce and its shared ones hit distinct banks; a thread owns two pixels of a column.
#pragma once

#include "platform.cuh"

namespace nlm::cuda {

constexpr int kWidth = 32, kWarps = 8, kRows = 2, kHeight = kWarps * kRows,
              kThreads = kWidth * kWarps;

NLM_DEVICE int lane() { return int(threadIdx.x) % kWidth; }
NLM_DEVICE int first_row() { return int(threadIdx.x) / kWidth * kRows; }

NLM_INLINE Int3 tile_counts(Int3 size) {
  return {size.z, ceil_div(size.y, kHeight), ceil_div(size.x, kWidth)};
}

// The sides of a tile with a halo.
NLM_INLINE Int3 with_halo(Int3 r) { return {1 + 2 * r.z, kHeight + 2 * r.y, kWidth + 2 * r.x}; }

struct Task {
  int64_t image;
  int part;     // which share of the channels or members
  Int3 corner;  // of the tile
  NLM_DEVICE Task(int64_t index, Int3 size, int parts) {
    const Int3 counts = tile_counts(size), tile = unflatten(index % counts.volume(), counts);
    index /= counts.volume();
    image = index / parts, part = int(index % parts),
    corner = {tile.z, tile.y * kHeight, tile.x * kWidth};
  }
};

// Calls body(y, x) on a rectangle, spread over the block in row-major order.
template <class Body> NLM_DEVICE void for_cells(int height, int width, Body body) {
  const unsigned reciprocal =
      ~0u / unsigned(width) + 1;  // exact for anything that fits in shared memory
  NLM_ROLLED
  for (unsigned i = threadIdx.x; i < unsigned(height * width); i += kThreads) {
    const int y = int(uint64_t(i) * reciprocal >> 32);
    body(y, int(i) - y * width);
  }
}

// Planes in global memory, addressed from the tile's corner. They read as zero outside.
template <class T> struct GlobalPlanes {
  const T* data;
  Int3 size, corner;
  NLM_DEVICE T operator()(int plane, Int3 p) const {
    const Int3 at = corner + p;
    return at.inside(size) ? data[plane * size.volume() + flatten(at, size)] : T(0);
  }
};

// A copy of them, with a halo, in shared memory.
template <class T> struct SharedPlanes {
  const T* corner;
  int pitch, slice, stride;
  NLM_DEVICE T operator()(int plane, Int3 p) const {
    return corner[plane * stride + p.z * slice + p.y * pitch + p.x];
  }
};

// A view of `count` planes. If Staged, they are copied to `room`, which moves past them; the caller
// then waits at a barrier.
template <bool Staged, class T>
NLM_DEVICE auto view(GlobalPlanes<T> source, int count, Int3 halo, T*& room) {
  if constexpr (Staged) {
    const Int3 sides = with_halo(halo);
    const int slice = sides.y * sides.x, stride = sides.z * slice;
    T* const cells = room;
    NLM_ROLLED
    for (int plane = 0; plane < count; ++plane) NLM_ROLLED
    for (int z = 0; z < sides.z; ++z)
      for_cells(sides.y, sides.x, [&](int y, int x) {
        cells[plane * stride + z * slice + y * sides.x + x] = source(plane, Int3{z, y, x} - halo);
      });
    room += count * stride;
    return SharedPlanes<T>{cells + halo.z * slice + halo.y * sides.x + halo.x, sides.x, slice,
                           stride};
  } else {
    return source;
  }
}

// Whether the pixel at p from the corner is in the image and valid.
template <class T> struct Presence {
  const T* valid;
  Int3 size, corner;
  NLM_DEVICE bool operator()(Int3 p) const {
    const Int3 at = corner + p;
    return at.inside(size) && (!valid || valid[flatten(at, size)] > 0);
  }
};

}  // namespace nlm::cuda
