// The Wiener filter of each group of patches: with the centred pilot patches as the rows of Z, and
// the noisy ones' residuals as those of R, the corrections are X Z, where
// X (Z Z' + mu) = R Z' - mu. See docs/maths.md. add_patches.cu puts them back.
//
// A block takes a group. A thread owns some of the patches' values while they are read and written,
// and a patch, which is a row of both matrices, while X is solved for.
//
// Constants: kCount, the group's size rounded up to whole packs, and kPitch, which is at least that
// and an odd number of packs, so that the threads' packs lie in different banks.
#include "platform.cuh"

constexpr int kPackValues = kPackBytes / sizeof(T);
constexpr T kSafety = sizeof(T) == 4 ? 1e-6 : 1e-14;
using Packed = Pack<T, kPackValues>;
using Row = T[kCount];

NLM_DEVICE void load(Row& row, const T* from) {
  each<kCount / kPackValues>([&](int p) {
    const Packed pack = reinterpret_cast<const Packed*>(from)[p];
    each<kPackValues>([&](int i) { row[p * kPackValues + i] = pack.at[i]; });
  });
}

NLM_DEVICE void store(T* to, const Row& row) {
  each<kCount / kPackValues>([&](int p) {
    Packed pack;
    each<kPackValues>([&](int i) { pack.at[i] = row[p * kPackValues + i]; });
    reinterpret_cast<Packed*>(to)[p] = pack;
  });
}

// Centres one value of every patch, and returns half its mean residual, which goes into the mean.
NLM_DEVICE T centre(Row& pilot, Row& residual, int count) {
  const T first = pilot[0], share = T(1) / T(count);
  T mean = 0, shift = 0;
  each<kCount>([&](int k) {
    if (k < count) mean += pilot[k] -= first, shift += residual[k];
  });
  mean *= share, shift *= share / 2;
  each<kCount>([&](int k) {
    pilot[k] = k < count ? pilot[k] - mean : T(0);
    residual[k] = k < count ? residual[k] - shift : T(0);
  });
  return shift;
}

// Replaces this thread's row x by x G^-1, by way of G = L D L'. `gram` is its row of G, no pivot of
// which is under `least`. `factor` receives the columns of L D.
NLM_DEVICE void solve(Row& x, Row& gram, T least, T* factor) {
  Row column;
  NLM_UNROLL
  for (int j = 0; j < kCount; ++j) {
    if (thread() < kCount) factor[j * kPitch + thread()] = gram[j];
    __syncthreads();
    load(column, factor + j * kPitch);
    const T inverse = reciprocal(greater(column[j], least));
    const T of_gram = gram[j] * inverse, of_x = x[j] * inverse;
    NLM_UNROLL
    for (int m = 0; m < kCount; ++m)
      if (m > j) gram[m] -= of_gram * column[m], x[m] -= of_x * column[m];
  }
  NLM_UNROLL
  for (int j = kCount - 1; j >= 0; --j) {
    load(column, factor + afresh(j * kPitch));
    NLM_UNROLL
    for (int m = 0; m < kCount; ++m)
      if (m > j) x[j] -= column[m] * x[m];
    x[j] *= reciprocal(greater(column[j], least));
  }
}

NLM_KERNEL {
  if (is_skipped(a.wanted)) return;
  const int area = int(a.patch.volume()), length = a.channels * area,
            k = lesser(thread(), kCount - 1);
  const int64_t image = blockIdx.x / unsigned(a.groups), pixels = a.size.volume();
  // As filters.py reckons them. The first two have a row for each value.
  T* const pilots = shared_memory<T>();
  T* const residuals = pilots + length * kPitch;
  T* const matrix = residuals + length * kPitch;
  T* const diagonal = matrix + kCount * kPitch;
  T* const variances = diagonal + kCount;
  int64_t* const starts = reinterpret_cast<int64_t*>(variances + kCount);
  T* const shifts = reinterpret_cast<T*>(starts + kCount);

  if (thread() < kCount) {
    const int64_t match = a.matches[int64_t(blockIdx.x) * a.count + lesser(k, a.count - 1)];
    const int64_t last = pixels - 1 - flatten(a.patch - Int3{1, 1, 1}, a.size);
    const int64_t start = greater<int64_t>(0, lesser(match, last));
    const int64_t middle = flatten({a.patch.z / 2, a.patch.y / 2, a.patch.x / 2}, a.size);
    starts[k] = start;
    variances[k] = k < a.count ? a.variance[image * pixels + start + middle] : T(0);
  }
  __syncthreads();
  NLM_ROLLED
  for (int i = thread(); i < length; i += kThreads) {
    const Int3 b = unflatten(unsigned(i % area), a.patch);
    const int64_t at = (image * a.channels + i / area) * pixels + flatten(b, a.size);
    Row pilot, residual;
    each<kCount>([&](int j) {
      pilot[j] = a.pilot[at + starts[j]];
      residual[j] = a.noisy[at + starts[j]] - pilot[j];
    });
    shifts[i] = centre(pilot, residual, a.count);
    store(pilots + i * kPitch, pilot), store(residuals + i * kPitch, residual);
  }
  __syncthreads();

  Row gram = {}, x = {}, row;
  T energy = 0;
  NLM_ROLLED
  for (int i = 0; i < length; ++i) {
    const T pilot = pilots[i * kPitch + k], residual = residuals[i * kPitch + k];
    load(row, pilots + i * kPitch);
    each<kCount>([&](int j) { gram[j] += pilot * row[j], x[j] += residual * row[j]; });
    energy += pilot * pilot;
  }
  if (thread() < kCount) diagonal[k] = energy;
  __syncthreads();
  const auto sum_of = [&](const T* values) {
    T sum = 0;
    load(row, values);
    each<kCount>([&](int j) { sum += row[j]; });
    return sum;
  };
  const T mu = sum_of(variances), ridge = mu + kSafety * sum_of(diagonal) + T(1e-30);
  each<kCount>([&](int j) {
    const T on_diagonal = T(j == k);  // as a branch, this would become an index
    gram[j] += on_diagonal * ridge, x[j] -= on_diagonal * mu;
  });
  solve(x, gram, ridge, matrix);
  __syncthreads();  // the factor has been read
  if (thread() < kCount) store(matrix + k * kPitch, x);
  __syncthreads();

  NLM_ROLLED
  for (int i = thread(); i < length; i += kThreads) {
    T* out = a.corrections + int64_t(blockIdx.x) * a.count * length + i;
    Row pilot;
    load(pilot, pilots + i * kPitch);
    NLM_ROLLED
    for (int patch = 0; patch < a.count; ++patch, out += length) {
      T sum = shifts[i];
      load(row, matrix + patch * kPitch);
      each<kCount>([&](int j) { sum += row[j] * pilot[j]; });
      *out = sum;
    }
  }
}
