// The quantiles of each row. The compiler vectorises the passes over a row's keys.
#pragma once

#include "../common/quantiles.h"
#include "block.h"

namespace nlm::NLM_ISA {

inline bool quantiles_ok(const nlm_quantile_rows& p) {
  if (p.count < 1 || p.count > NLM_MAX_FRACTIONS) return false;
  for (int f = 0; f < p.count; ++f)
    if (!(p.fractions[f] >= 0 && p.fractions[f] <= 1)) return false;
  return p.rows > 0 && p.step > 0 && p.step <= INT32_MAX && p.length > 0 && p.length <= INT32_MAX &&
         p.values && p.quantiles;
}

template <class T> void quantiles(const nlm_context& context, const nlm_quantile_rows& p) {
  using Key = typename Ranking<T>::Key;
  constexpr int64_t values_in_a_task = 1 << 14;
  const int64_t length = ceil_div(p.length, p.step), band = ceil_div(values_in_a_task, length);
  in_parallel(context, ceil_div(p.rows, band), [&](TaskQueue& queue) {
    const Memory memory(size_t(length) * sizeof(Key));
    Key* const keys = static_cast<Key*>(memory.data);
    const auto reduce = [=](Key result, auto term, auto join) {
      for (int64_t i = 0; i < length; ++i) result = join(result, term(keys[i]));
      return result;
    };
    const T *values = static_cast<const T*>(p.values), *usable = static_cast<const T*>(p.usable);
    for (int64_t task; (task = queue.next()) >= 0;)
      for (int64_t row = task * band; row < lesser((task + 1) * band, p.rows); ++row) {
        for (int64_t i = 0; i < length; ++i)
          keys[i] = Ranking<T>::key_of(values, usable, row * p.length + i * p.step);
        T* const out = static_cast<T*>(p.quantiles) + row * p.count;
        for (int f = 0; f < p.count; ++f) out[f] = Ranking<T>::quantile(p.fractions[f], reduce);
      }
  });
}

}  // namespace nlm::NLM_ISA
