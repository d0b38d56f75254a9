// For add_patches.cu: a counting sort of the patches by the pixel where they start. A thread takes
// a patch, and those of empty groups are left out.
//
// Constants: kStep. Step 0 counts the patches at each pixel in `firsts`, which the host then turns
// into running sums. Step 1 counts down from those to give each patch a slot in `unordered`, and so
// leaves each pixel's first slot in `firsts`. Threads reach a pixel in any order, so step 2 puts
// its patches in the order of their numbers. An entry of `sorted` is a patch's number and its
// column.
#include "platform.cuh"

NLM_KERNEL {
  const unsigned patch = blockIdx.x * kThreads + threadIdx.x;
  if (patch >= unsigned(a.patches)) return;
  const int64_t start = a.matches[patch], pixels = a.size.volume();
  if (start < 0 || start >= pixels) return;
  int32_t* const first = a.firsts + patch / unsigned(a.patches_of_an_image) * pixels + start;
  if (kStep == 0) atomicAdd(first, 1);
  if (kStep == 1) a.unordered[atomicAdd(first, -1) - 1] = int(patch);
  if (kStep == 2) {
    int slot = first[0];
    for (int i = first[0]; i < first[1]; ++i) slot += a.unordered[i] < int(patch);
    reinterpret_cast<Pack<int32_t, 2>*>(a.sorted)[slot] = {int(patch), int(start) % a.size.x};
  }
}
