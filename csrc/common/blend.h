// The parts of nlm_blending that are the same for one real number and for a vector of them.
#pragma once

#include "geometry.h"

namespace nlm {

constexpr int kClasses = 3;
constexpr double kMostEnergy = 1e8, kLeastEnergy = 1e-6;

template <class T, class V> NLM_INLINE V detail_energy(V detail, V sigma) {
  const V ratio = detail / at_least<T>(sigma, T(kLeastSigma));
  return at_most<T>(ratio * ratio, T(kMostEnergy));
}

// Adds up the members' steps, each under its weight in every class.
template <class T, class V> class Mixture {
 public:
  NLM_INLINE Mixture(V base, const T* weights, int members)
      : base_(base), weights_(weights), members_(members) {}

  NLM_INLINE void add(V member) {
    for (int k = 0; k < kClasses; ++k) sums_[k] += weights_[k * members_] * (member - base_);
    ++weights_;
  }

  // `classes` has the level at the middle of each.
  NLM_INLINE V at(V level, const T* classes) const {
    V result = base_ + sums_[0];
    for (int k = 1; k < kClasses; ++k) {
      const V above = (level - classes[k - 1]) * (1 / (classes[k] - classes[k - 1]));
      result += at_most<T>(at_least<T>(above, 0), 1) * (sums_[k] - sums_[k - 1]);
    }
    return result;
  }

 private:
  const V base_;
  const T* weights_;
  const int members_;
  V sums_[kClasses] = {};
};

}  // namespace nlm
