// The eigenvalues and eigenvectors of positive semidefinite matrices, a block for each, by
// one-sided Jacobi rotations (Hestenes, 1958): once a symmetric matrix's rows have been turned
// orthogonal, they are its eigenvectors times their eigenvalues.
//
// A warp turns one pair of rows at a time. `rows` holds the matrices, and is overwritten.
#include "platform.cuh"

constexpr int kWarps = kThreads / kLanes, kMostSweeps = 40;
constexpr T kEpsilon = sizeof(T) == 4 ? 1.2e-7 : 2.3e-16;
// Added to the diagonal, as a share of the trace, so that no row vanishes.
constexpr T kShift = 1e-3;

NLM_DEVICE T dot(const T* p, const T* q, int n) {
  T sum = 0;
  NLM_ROLLED
  for (int i = lane(); i < n; i += kLanes) sum += p[i] * q[i];
  return sum_over_lanes(sum);
}

// Whether they weren't orthogonal yet.
NLM_DEVICE bool make_orthogonal(T* p, T* q, int n) {
  const T pp = dot(p, p, n), qq = dot(q, q, n), pq = dot(p, q, n);
  if (!(pq * pq > T(n) * kEpsilon * kEpsilon * pp * qq)) return false;
  const T half_gap = (qq - pp) / 2, radius = sqrt(half_gap * half_gap + pq * pq);
  const T tangent = pq / (half_gap < 0 ? half_gap - radius : half_gap + radius);
  const T cosine = 1 / sqrt(1 + tangent * tangent), sine = cosine * tangent;
  NLM_ROLLED
  for (int i = lane(); i < n; i += kLanes) {
    const T from_p = p[i], from_q = q[i];
    p[i] = cosine * from_p - sine * from_q, q[i] = sine * from_p + cosine * from_q;
  }
  return true;
}

NLM_KERNEL {
  const int n = a.order;
  T* const rows = a.rows + int64_t(blockIdx.x) * n * n;
  T* const lengths = shared_memory<T>();
  const auto for_own_rows = [&](auto body) {
    NLM_ROLLED
    for (int r = warp(); r < n; r += kWarps) body(r, rows + r * n);
  };

  T trace = 0;
  NLM_ROLLED
  for (int i = lane(); i < n; i += kLanes) trace += rows[i * n + i];
  trace = sum_over_lanes(trace);
  __syncthreads();  // the diagonal has been read
  for_own_rows([&](int r, T* row) {
    NLM_ROLLED
    for (int i = lane(); i < n; i += kLanes)
      row[i] = (trace > 0 ? row[i] / trace : T(0)) + (i == r ? kShift : T(0));
  });
  __syncthreads();

  // In round s, rows whose numbers add up to s modulo n are paired. A sweep meets every pair once.
  bool has_turned = true;
  NLM_ROLLED
  for (int sweep = 0; sweep < kMostSweeps && has_turned; ++sweep) {
    has_turned = false;
    NLM_ROLLED
    for (int round = 0; round < n; ++round) {
      bool turned = false;
      NLM_ROLLED
      for (int apart = 1 + !(round % 2) + 2 * warp(); apart < n; apart += 2 * kWarps) {
        const int p = ((round - apart) / 2 + n) % n, q = (round + apart) / 2 % n;
        turned |= make_orthogonal(rows + p * n, rows + q * n, n);
      }
      has_turned |= __syncthreads_or(turned);
    }
  }

  for_own_rows([&](int r, const T* row) {
    const T length = sqrt(dot(row, row, n));
    if (lane() == 0) lengths[r] = length;
  });
  __syncthreads();
  for_own_rows([&](int r, const T* row) {
    int larger = 0;
    NLM_ROLLED
    for (int i = lane(); i < n; i += kLanes)
      larger += i < r ? !(lengths[i] < lengths[r]) : lengths[i] > lengths[r];
    const int64_t place = int64_t(blockIdx.x) * n + sum_over_lanes(larger);
    if (lane() == 0) a.values[place] = (lengths[r] - kShift) * trace;
    NLM_ROLLED
    for (int i = lane(); i < n; i += kLanes) a.vectors[place * n + i] = row[i] / lengths[r];
  });
}
