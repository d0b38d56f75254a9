// For add_patches.cu: how many of an image's patches start at or before each pixel. A thread takes
// a pixel, and bisects the `sorted` starts.
#include "platform.cuh"

NLM_KERNEL {
  const Place place(a.size, kThreads / kLanes, kLanes);
  const Int3 l = place.corner + Int3{0, warp(), lane()};
  if (!l.inside(a.size)) return;
  const int64_t *sorted = anchored(a.sorted + place.image * a.patches), at = flatten(l, a.size);
  int count = 0;
  NLM_ROLLED
  for (int beyond = a.patches; count < beyond;) {
    const int middle = count + (beyond - count) / 2;
    if (sorted[middle] <= at)
      count = middle + 1;
    else
      beyond = middle;
  }
  a.ends[place.image * a.size.volume() + at] = count;
}
