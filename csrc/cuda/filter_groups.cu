// The Wiener filter of each group of patches: with the centred pilot patches as the rows of Z, and
// the noisy ones' residuals as those of R, the corrections are X Z, where
// X (Z Z' + mu) = R Z' - mu. See docs/maths.md. add_patches.cu puts them back.
//
// A team of threads takes a group. A thread owns some of the patches' values while they are read
// and written, and a patch, which is a row of both matrices, while X is solved for. Shared memory
// holds only one value for each thread at a time, so that many blocks fit on a multiprocessor.
//
// Constants: kPatches in a group, kCount, which is that rounded up to whole packs, and kPitch,
// which is at least that and an odd number of packs, so that the threads' packs lie in different
// banks. kTeam is a block, or half of one that is a single warp.
#include "platform.cuh"

constexpr int kPackValues = kPackBytes / sizeof(T);
constexpr T kSafety = sizeof(T) == 4 ? 1e-6 : 1e-14;
using Packed = Pack<T, kPackValues>;
using Row = T[kCount];

NLM_DEVICE int member() { return int(threadIdx.x % kTeam); }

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

// Centres one value of every patch.
NLM_DEVICE void centre(Row& pilot) {
  const T first = pilot[0];
  T mean = 0;
  each<kCount>([&](int k) {
    if (k < kPatches) mean += pilot[k] -= first;
  });
  mean *= T(1) / T(kPatches);
  each<kCount>([&](int k) { pilot[k] = k < kPatches ? pilot[k] - mean : T(0); });
}

// Replaces this thread's row x by x G^-1, by way of G = L D L'. `gram` is its row of G, no pivot of
// which is under `least`. `factor` receives the columns of L D.
NLM_DEVICE void solve(Row& x, Row& gram, T least, T* factor) {
  Row column;
  NLM_UNROLL
  for (int j = 0; j < kCount; ++j) {
    if (member() < kCount) factor[j * kPitch + member()] = gram[j];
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
  const int area = int(a.patch.volume()), length = a.channels * area,
            k = lesser(member(), kCount - 1);
  // A last team without a group of its own repeats the one before, and writes nothing.
  constexpr unsigned teams = kThreads / kTeam;
  const unsigned team = threadIdx.x / kTeam, own_group = blockIdx.x * teams + team;
  const unsigned last_group = a.batch * a.groups - 1, group = lesser(own_group, last_group);
  // An empty group beside another is filtered at some place, and its corrections are never read.
  const auto is_empty = [&](unsigned of_team) {
    const unsigned its_group = lesser(blockIdx.x * teams + of_team, last_group);
    return a.matches[int64_t(its_group) * kPatches] == kNoMatch;
  };
  if (is_empty(0) && is_empty(teams - 1)) return;
  const int64_t image = group / unsigned(a.groups), pixels = a.size.volume();
  const T* const pilots = a.pilot + image * a.channels * pixels;
  const T* const noisy = a.noisy + image * a.channels * pixels;
  // As filters.py reckons them. The first two have a row for each thread.
  T* const matrix = reinterpret_cast<T*>(shared_memory<Packed>() + team * a.packs_of_a_team);
  T* const residuals = matrix + kTeam * kPitch;
  T* const diagonal = residuals + kTeam * kPitch;
  T* const variances = diagonal + kCount;
  int* const starts = reinterpret_cast<int*>(variances + kCount);
  T* const shifts = reinterpret_cast<T*>(starts + kCount);
  const auto place_of = [&](unsigned i) {
    return int(i / unsigned(area) * pixels +
               flatten(unflatten(i % unsigned(area), a.patch), a.size));
  };

  if (member() < kCount) {
    const int64_t match = a.matches[int64_t(group) * kPatches + lesser(k, kPatches - 1)];
    const int64_t last = pixels - 1 - flatten(a.patch - Int3{1, 1, 1}, a.size);
    const int64_t start = greater<int64_t>(0, lesser(match, last));
    const int64_t middle = flatten({a.patch.z / 2, a.patch.y / 2, a.patch.x / 2}, a.size);
    starts[k] = int(start);
    variances[k] = k < kPatches ? a.variance[image * pixels + start + middle] : T(0);
  }
  __syncthreads();

  Row gram = {}, x = {}, row;
  T energy = 0;
  NLM_ROLLED
  for (int first = 0; first < length; first += kTeam) {
    if (first + member() < length) {
      // Half the mean of noisy - pilot goes into the group's mean.
      const int at = place_of(first + member());
      const T *of_pilot = anchored(pilots + at), *of_noisy = anchored(noisy + at);
      Row residual;
      T shift = 0;
      each<kCount>([&](int j) {
        row[j] = of_pilot[starts[j]], residual[j] = of_noisy[starts[j]] - row[j];
        if (j < kPatches) shift += residual[j];
      });
      shifts[first + member()] = shift *= T(0.5) / T(kPatches);
      each<kCount>([&](int j) { residual[j] -= shift; });
      store(residuals + member() * kPitch, residual);
      centre(row);
      store(matrix + member() * kPitch, row);
    }
    __syncthreads();
    NLM_IN_FOURS
    for (int i = 0; i < lesser(kTeam, length - first); ++i) {
      const T pilot = matrix[i * kPitch + k], residual = residuals[i * kPitch + k];
      load(row, matrix + i * kPitch);
      each<kCount>([&](int j) { gram[j] += pilot * row[j], x[j] += residual * row[j]; });
      energy += pilot * pilot;
    }
    if (member() < kCount) diagonal[k] = energy;
    __syncthreads();
  }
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
  if (member() < kCount) store(matrix + k * kPitch, x);
  __syncthreads();

  NLM_ROLLED
  for (int i = member(); i < length && group == own_group; i += kTeam) {
    T* out = a.corrections + int64_t(group) * kPatches * length + i;
    Row pilot;
    const T* of_pilot = anchored(pilots + place_of(i));
    each<kCount>([&](int j) { pilot[j] = of_pilot[starts[j]]; });
    centre(pilot);
    NLM_IN_FOURS
    for (int patch = 0; patch < kPatches; ++patch, out += length) {
      T sum = shifts[i];
      load(row, matrix + patch * kPitch);
      each<kCount>([&](int j) { sum += row[j] * pilot[j]; });
      *out = sum;
    }
  }
}
