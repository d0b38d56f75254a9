// What the noise is read from in square blocks. A warp takes one, and is a block of threads.
// Constants: kSide.
#include "platform.cuh"

constexpr int kArea = kSide * kSide, kEach = kArea / kLanes;
constexpr double kLeastVariance = 1e-30;  // NLM_LEAST_BLOCK_VARIANCE
// The first four are those that `places` counts through.
enum Plane { kWhole, kSizes, kQuarters, kCells, kDetail, kTurned };

NLM_DEVICE T* plane(int which) { return shared_memory<T>() + which * kArea; }
NLM_DEVICE T size_of(T x) { return x < 0 ? -x : x; }

// Of a row of `in` and one of the matrix, which is zero outside its parts.
template <int Part> NLM_DEVICE T product(const T* in, int row, const T* cosines, int frequency) {
  const int start = frequency / Part * Part;
  T sum = 0;
  each<Part>(
      [&](int x) { sum += in[row * kSide + start + x] * cosines[frequency * kSide + start + x]; });
  return sum;
}

// Along the rows, and then down the columns. Leaves the coefficients' squares.
template <int Part> NLM_DEVICE void transform(const T* cosines, Plane out) {
  T* turned = plane(kTurned + (out == kQuarters));  // while other lanes may still read the last
  NLM_ROLLED
  for (int i = lane(); i < kArea; i += kLanes)
    turned[i] = product<Part>(plane(kDetail), i % kSide, cosines, i / kSide);
  __syncthreads();
  NLM_ROLLED
  for (int i = lane(); i < kArea; i += kLanes) {
    const T coefficient = product<Part>(turned, i / kSide, cosines, i % kSide);
    plane(out)[i] = coefficient * coefficient;
    if (out == kWhole) plane(kSizes)[i] = size_of(coefficient);
  }
}

NLM_KERNEL {
  const int64_t block = blockIdx.x;
  T* measures = a.measures + block;
  const auto write_mean = [&](int row, T own, int count) {
    const T mean = sum_over_lanes(own) / T(count);
    if (lane() == 0) measures[int64_t(a.means + row) * a.count] = mean;
  };

  T detail[kEach], total = 0, squares = 0;
  each<kEach>([&](int i) { total += detail[i] = a.blocks[block * kArea + i * kLanes + lane()]; });
  const T mean = sum_over_lanes(total) / kArea;
  each<kEach>([&](int i) {
    plane(kDetail)[i * kLanes + lane()] = detail[i] -= mean;
    squares += detail[i] * detail[i];
  });
  __syncthreads();

  const T scale = 1 / sqrt(sum_over_lanes(squares) / kArea + T(kLeastVariance));
  T changing = 0, steps = 0, step_squares = 0, cubes = 0, signed_squares = 0, sizes = 0;
  each<kEach>([&](int i) {
    const int at = i * kLanes + lane();
    const T across = at % kSide ? detail[i] - plane(kDetail)[at - 1] : 0;
    const T down = at >= kSide ? detail[i] - plane(kDetail)[at - kSide] : 0;
    changing += T(across != 0) + T(down != 0);
    steps += size_of(across) + size_of(down);
    step_squares += across * across + down * down;
    const T standard = detail[i] * scale, size = size_of(standard);
    cubes += standard * standard * standard;
    signed_squares += standard * size;
    sizes += size;
  });
  constexpr int kPairs = 2 * kSide * (kSide - 1);
  write_mean(0, changing, kPairs), write_mean(1, steps, kPairs),
      write_mean(2, step_squares, kPairs);
  write_mean(3, cubes, kArea), write_mean(4, signed_squares, kArea), write_mean(5, sizes, kArea);

  transform<kSide>(a.cosines, kWhole);
  transform<kSide / 2>(a.cosines + kArea, kQuarters);
  transform<kSide / 4>(a.cosines + 2 * kArea, kCells);
  __syncthreads();

  for (int row = lane(); row < a.means; row += kLanes) {
    const int start = row ? int(a.ends[row - 1]) : 0, end = int(a.ends[row]);
    T sum = 0;
    NLM_ROLLED
    for (int i = start; i < end; ++i) sum += plane(kWhole)[a.places[i]];
    measures[int64_t(row) * a.count] = sum / T(end - start);
  }
}
