// The verdicts of nlm_judging. A block takes a tile of one plane, and keeps what its window sums
// are made of in shared memory.
#include "../common/consistency.h"
#include "enlarging.cuh"

constexpr int kRows = kThreads / kLanes, kSide = 2 * kWindowReach + 1;
enum Term { kOfBand, kOfSquare, kOfMissing, kOfKept, kTerms };

NLM_KERNEL {
  constexpr Int3 halo{0, kWindowReach, kWindowReach}, one{0, 1, 1};
  constexpr Int3 inner{1, kRows + kSide - 1, kLanes + kSide - 1}, outer = inner + one + one;
  constexpr Int3 strip{1, inner.y, kLanes};
  const Place place(a.size, kRows, kLanes);
  const auto plane = [&](int kind) { return int64_t(kind) * a.batch * a.channels + place.image; };
  const auto level = [&](int kind, Int3 k) {
    return a.level[plane(kind) * a.size.volume() + flatten(k, a.size)];
  };
  const auto above = [&](const T* all, int kind, Int3 k) {
    return enlarged_at(all, plane(kind), k, a.size);
  };
  // The sums along the rows take the place of the details.
  T *const terms = shared_memory<T>(), *const details = terms + kTerms * inner.volume();
  T* const sums = details;

  NLM_ROLLED
  for (unsigned cell = thread(); cell < outer.volume(); cell += kThreads) {
    const Int3 k = place.corner - halo - one + unflatten(cell, outer);
    const bool is_inside = k.inside(a.size);
    details[cell] = is_inside ? level(kRemoved, k) - above(a.state, kFound, k) : T(0);
    details[outer.volume() + cell] =
        is_inside ? level(kScene, k) - above(a.state, kBackground, k) : T(0);
  }
  __syncthreads();
  NLM_ROLLED
  for (unsigned cell = thread(); cell < inner.volume(); cell += kThreads) {
    const Int3 at = unflatten(cell, inner), k = place.corner - halo + at;
    T own[kTerms]{};
    if (k.inside(a.size)) {
      own[kOfBand] = magnitude(level(kRemoved, k) - above(a.coarser, kRemoved, k));
      own[kOfSquare] = level(kSquare, k);
      each<9>([&](int i) {
        const T weight = T((1 + i / 3 % 2) * (1 + i % 3 % 2)) / 16;
        const int from = int(flatten(at + Int3{0, i / 3, i % 3}, outer));
        own[kOfMissing] += weight * details[from];
        own[kOfKept] += weight * details[outer.volume() + from];
      });
    }
    each<kTerms>([&](int t) { terms[t * inner.volume() + cell] = own[t]; });
  }
  __syncthreads();
  const auto term = [&](int kind, Int3 at) {
    return terms[kind * inner.volume() + flatten(at, inner)];
  };
  NLM_ROLLED
  for (unsigned cell = thread(); cell < strip.volume(); cell += kThreads) {
    T own[kSizes]{};
    each<kSide>([&](int i) {
      const Int3 at = unflatten(cell, strip) + Int3{0, 0, i};
      const T kept = term(kOfKept, at);
      own[kBand] += term(kOfBand, at), own[kMeanSquare] += term(kOfSquare, at);
      own[kClutter] += magnitude(kept), own[kEnergy] += kept * kept;
      own[kOverlap] += term(kOfMissing, at) * kept;
    });
    each<kSizes>([&](int s) { sums[s * strip.volume() + cell] = own[s]; });
  }
  __syncthreads();

  const Int3 at{0, warp(), lane()}, l = place.corner + at;
  if (!l.inside(a.size)) return;
  Evidence<T> e{level(kRemoved, l),
                level(kSquare, l),
                term(kOfMissing, at + halo),
                term(kOfKept, at + halo),
                {},
                above(a.state, kVariance, l),
                above(a.state, kWeight, l)};
  const int count =
      box_length(l.y, kWindowReach, a.size.y) * box_length(l.x, kWindowReach, a.size.x);
  each<kSizes>([&](int s) {
    each<kSide>([&](int i) {
      e.means[s] += sums[s * strip.volume() + flatten(at + Int3{0, i, 0}, strip)];
    });
    e.means[s] /= T(count);
  });
  T verdict[kVerdicts];
  judge<T>(a, e, [](T x) { return T(sqrt(x)); }, verdict);
  each<kVerdicts>(
      [&](int v) { a.verdicts[plane(v) * a.size.volume() + flatten(l, a.size)] = verdict[v]; });
}
