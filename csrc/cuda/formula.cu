// A thread takes kItems elements of a formula. NLM_STEPS, which the prelude defines, is its steps
// in terms of the functions here; ../nlm.h defines them.
//
// Constants: kAxes, kItems, kOperands.
#include "platform.cuh"

namespace operation {

NLM_DEVICE T add(T x, T y) { return x + y; }
NLM_DEVICE T subtract(T x, T y) { return x - y; }
NLM_DEVICE T multiply(T x, T y) { return rounded_product(x, y); }
NLM_DEVICE T divide(T x, T y) { return x / y; }
NLM_DEVICE T maximum(T x, T y) { return x > y || x != x ? x : y; }
NLM_DEVICE T minimum(T x, T y) { return x < y || x != x ? x : y; }
NLM_DEVICE T less(T x, T y) { return x < y; }
NLM_DEVICE T at_most(T x, T y) { return x <= y; }
NLM_DEVICE T equal(T x, T y) { return x == y; }
NLM_DEVICE T select(T x, T y, T z) { return x != 0 ? y : z; }
NLM_DEVICE T absolute(T x) { return ::fabs(x); }
NLM_DEVICE T root(T x) { return ::sqrt(x); }
NLM_DEVICE T exp(T x) { return ::exp(x); }
NLM_DEVICE T log(T x) { return ::log(x); }

}  // namespace operation

// Where an element lies in each operand. Only the leading axes have a length of one.
NLM_DEVICE void locate(const Arguments& a, unsigned rest, int (&at)[kOperands]) {
  NLM_UNROLL
  for (int axis = kAxes - 1; axis >= 0; --axis) {
    const auto move = [&](unsigned index) {
      each<kOperands>([&](int o) { at[o] += int(index) * a.strides[o * kAxes + axis]; });
    };
    if (axis == 0 || a.size[axis - 1] == 1) return move(rest);
    move(rest % unsigned(a.size[axis]));
    rest /= unsigned(a.size[axis]);
  }
}

// Past the end a thread repeats the last element, and stores nothing. So no load is behind a
// branch, and those of all its elements can be under way at once.
NLM_KERNEL {
  const unsigned first = blockIdx.x * kItems * kThreads + threadIdx.x, count = unsigned(a.count);
  int places[kItems][kOperands] = {};
  each<kItems>([&](int i) { locate(a, lesser(first + i * kThreads, count - 1), places[i]); });
  each<kItems>([&](int i) {
    const int* at = places[i];
    const bool is_stored = first + i * kThreads < count;
    NLM_STEPS
  });
}
