// The eigenvalues and eigenvectors of positive semidefinite matrices, a block for each, by
// one-sided Jacobi rotations (Hestenes, 1958): once a symmetric matrix's rows have been turned
// orthogonal, they are its eigenvectors times their eigenvalues.
//
// A team of lanes turns a pair of rows, and all the pairs of a round are turned at once.
// Each vector's sign is as in backends/fallback/eigenvectors.py.
// Constants: kOrder and kRowsAreShared. If they aren't, they lie in the block's part of
// `workspace`.
#include "platform.cuh"

constexpr int kTeam = 8, kTeams = kThreads / kTeam, kMostSweeps = 40;
constexpr T kEpsilon = sizeof(T) == 4 ? 1.2e-7 : 2.3e-16;
// Added to the diagonal, as a share of the trace, so that no row vanishes.
constexpr T kShift = 1e-3;

NLM_DEVICE int team() { return thread() / kTeam; }

// Every lane of the warp has to call these two. A team without work gives a length of zero.
template <class V> NLM_DEVICE V sum_over_team(V value) {
  NLM_UNROLL
  for (int apart = kTeam / 2; apart; apart /= 2) value += __shfl_xor_sync(kAllLanes, value, apart);
  return value;
}

template <class Body> NLM_DEVICE void along(int length, Body body) {
  NLM_ROLLED
  for (int i = thread() % kTeam; i < length; i += kTeam) body(i);
}

// Whether they weren't orthogonal yet.
NLM_DEVICE bool make_orthogonal(T* p, T* q, int n) {
  constexpr int count = ceil_div(kOrder, kTeam);
  T from_p[count], from_q[count], pp = 0, qq = 0, pq = 0;
  each<count>([&](int j) {
    const int i = j * kTeam + thread() % kTeam;
    from_p[j] = i < n ? p[i] : T(0), from_q[j] = i < n ? q[i] : T(0);
    pp += from_p[j] * from_p[j], qq += from_q[j] * from_q[j], pq += from_p[j] * from_q[j];
  });
  pp = sum_over_team(pp), qq = sum_over_team(qq), pq = sum_over_team(pq);
  if (!(pq * pq > T(n) * kEpsilon * kEpsilon * pp * qq)) return false;
  const T half_gap = (qq - pp) / 2, radius = sqrt(half_gap * half_gap + pq * pq);
  const T tangent = pq / (half_gap < 0 ? half_gap - radius : half_gap + radius);
  const T cosine = 1 / sqrt(1 + tangent * tangent), sine = cosine * tangent;
  each<count>([&](int j) {
    const int i = j * kTeam + thread() % kTeam;
    if (i >= n) return;
    p[i] = cosine * from_p[j] - sine * from_q[j], q[i] = sine * from_p[j] + cosine * from_q[j];
  });
  return true;
}

NLM_KERNEL {
  constexpr int n = kOrder;
  const T* const matrix = a.matrices + int64_t(blockIdx.x) * n * n;
  T* const lengths = shared_memory<T>();
  T* const rows = kRowsAreShared ? lengths + n : a.workspace + int64_t(blockIdx.x) * n * n;
  const auto for_own_rows = [&](auto body) {
    NLM_ROLLED
    for (int first = 0; first < n; first += kTeams) {
      const int r = lesser(first + team(), n - 1);
      body(r, rows + r * n, first + team() < n ? n : 0);
    }
  };

  T trace = 0;
  along(n, [&](int i) { trace += matrix[i * n + i]; });
  trace = sum_over_team(trace);
  for_own_rows([&](int r, T* row, int length) {
    along(length, [&](int i) {
      row[i] = (trace > 0 ? matrix[r * n + i] / trace : T(0)) + (i == r ? kShift : T(0));
    });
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
      for (int least = 2 - round % 2; least < n; least += 2 * kTeams) {
        const int apart = least + 2 * team(), p = (round - apart) / 2, q = (round + apart) / 2;
        const bool is_pair = apart < n;
        turned |= make_orthogonal(rows + is_pair * (p < 0 ? p + n : p) * n,
                                  rows + is_pair * (q < n ? q : q - n) * n, is_pair * n);
      }
      has_turned |= __syncthreads_or(turned);
    }
  }

  for_own_rows([&](int r, const T* row, int length) {
    T energy = 0;
    along(length, [&](int i) { energy += row[i] * row[i]; });
    energy = sum_over_team(energy);
    if (length && thread() % kTeam == 0) lengths[r] = sqrt(energy);
  });
  __syncthreads();
  for_own_rows([&](int r, const T* row, int length) {
    int larger = 0;
    along(length,
          [&](int i) { larger += i < r ? !(lengths[i] < lengths[r]) : lengths[i] > lengths[r]; });
    const int64_t place = int64_t(blockIdx.x) * n + sum_over_team(larger);
    if (length && thread() % kTeam == 0) a.values[place] = (lengths[r] - kShift) * trace;
    T lean = 0;
    along(length, [&](int i) { lean += row[i] / T(i + 1); });
    const T divisor = sum_over_team(lean) < 0 ? -lengths[r] : lengths[r];
    along(length, [&](int i) { a.vectors[place * n + i] = row[i] / divisor; });
  });
}
