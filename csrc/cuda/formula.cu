// One element of a formula in each thread. NLM_STEPS, which the prelude defines, is its steps in
// terms of the functions here; ../nlm.h defines them.
//
// Constants: kAxes, kOperands.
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

NLM_KERNEL {
  unsigned rest = blockIdx.x * kThreads + threadIdx.x;
  if (rest >= unsigned(a.count)) return;
  int at[kOperands] = {};
  NLM_UNROLL
  for (int axis = kAxes - 1; axis >= 0; --axis) {
    const auto move = [&](unsigned index) {
      each<kOperands>([&](int o) { at[o] += int(index) * a.strides[o * kAxes + axis]; });
    };
    if (axis == 0 || rest < unsigned(a.size[axis])) {
      move(rest);
      break;
    }
    move(rest % unsigned(a.size[axis]));
    rest /= unsigned(a.size[axis]);
  }
  NLM_STEPS
}
