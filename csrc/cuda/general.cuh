// The general kernels of the windowed op take any sizes, at run time, and read global memory.
//
// A block of 32 x 8 threads owns 32 x 16 pixels of one slice. A warp spans a row, so its accesses
// coalesce, and a thread owns two pixels of a column. Positions are from the tile's corner.
#pragma once

#include "window.cuh"

constexpr int kRows = 2, kWidth = kLanes, kHeight = kThreads / kLanes * kRows;
constexpr Int3 kNone{0, 0, 0};

// A thread's pixel i.
NLM_DEVICE Int3 own_pixel(int i) { return {0, warp() * kRows + i, lane()}; }

// Planes of one image, which read as zero outside.
struct Planes {
  const T* data;
  Int3 size, corner;

  // Of an array that has `count` for each image.
  NLM_DEVICE Planes(const T* array, int count, int64_t image, Int3 size, Int3 corner)
      : data(plane_of(array, image, count, 0, size)), size(size), corner(corner) {}

  NLM_DEVICE T operator()(int plane, Int3 p) const {
    const Int3 at = corner + p;
    return at.inside(size) ? data[plane * size.volume() + flatten(at, size)] : T(0);
  }
};

// The squared difference between the guide at p and at p + o.
NLM_DEVICE auto squares(const Planes& guide, int guides, Int3 o) {
  return [&guide, guides, o](Int3 p) {
    T sum = 0;
    NLM_ROLLED
    for (int g = 0; g < guides; ++g) {
      const T difference = guide(g, p + o) - guide(g, p);
      sum += difference * difference;
    }
    return sum;
  };
}
