// The exponential and the logarithm of vectors, to within a few units of the last place.
#pragma once

#include "simd.h"

namespace nlm::NLM_ISA {

constexpr int kMantissaBits = 23, kExponentBias = 127;
// The logarithm of two in two parts, of which the first times any exponent is exact.
constexpr float kLn2High = 0.693359375f, kLn2Low = float(1 / kLog2E - kLn2High);

NLM_INLINE Vec<float> power_of_two(Vec<int32_t> exponent) {
  return reinterpret_cast<Vec<float>>((exponent + kExponentBias) << kMantissaBits);
}

NLM_INLINE Vec<float> exponential(Vec<float> x) {
  constexpr float beyond_range = 100, rounder = 3 << (kMantissaBits - 1);
  Vec<float> held = x < beyond_range ? x : splat(beyond_range);
  held = held > -beyond_range ? held : splat(-beyond_range);
  const Vec<float> doublings = in_register<float>(held * float(kLog2E) + rounder) - rounder;
  const Vec<float> rest = held - doublings * kLn2High - doublings * kLn2Low;
  Vec<float> series = splat(1.0f);
  NLM_UNROLL
  for (int k = 7; k > 0; --k) series = 1 + series * (rest * (1.0f / float(k)));
  // In two factors, so that the product overflows or vanishes as it should.
  const auto whole = __builtin_convertvector(doublings, Vec<int32_t>), half = whole >> 1;
  return x == x ? series * power_of_two(half) * power_of_two(whole - half) : x;
}

NLM_INLINE Vec<float> logarithm(Vec<float> x) {
  constexpr int32_t root_half = 0x3f3504f3, mantissa_mask = (1 << kMantissaBits) - 1;
  // x is two to the `exponent` times a number between the roots of a half and of two.
  const Vec<int32_t> bits = (reinterpret_cast<Vec<int32_t>>(x) & INT32_MAX) - root_half;
  const auto exponent = __builtin_convertvector(bits >> kMantissaBits, Vec<float>);
  const auto near_one = reinterpret_cast<Vec<float>>((bits & mantissa_mask) + root_half);
  const Vec<float> s = (near_one - 1) / (near_one + 1);
  Vec<float> series = {};  // of 2 atanh(s) / s
  NLM_UNROLL
  for (int k = 9; k > 0; k -= 2) series = series * (s * s) + 2.0f / float(k);
  const Vec<float> found = s * series + exponent * kLn2Low + exponent * kLn2High;
  const Vec<float> otherwise = x == 0 ? splat(-__builtin_inff()) : splat(__builtin_nanf(""));
  return x > 0 ? (x < __builtin_inff() ? found : x) : otherwise;
}

NLM_INLINE Vec<double> exponential(Vec<double> x) {
  for (int i = 0; i < kLanes<double>; ++i) x[i] = __builtin_exp(x[i]);
  return x;
}

NLM_INLINE Vec<double> logarithm(Vec<double> x) {
  for (int i = 0; i < kLanes<double>; ++i) x[i] = __builtin_log(x[i]);
  return x;
}

}  // namespace nlm::NLM_ISA
