// Runs every kernel through the C interface alone, on exactly sized arrays, and prints what comes
// out. It is linked with the library under sanitizers, or for another processor.
// Its tests compare the numbers with those of the library that the oracle has checked.
#include <cstdio>
#include <cstdlib>
#include <vector>

#include "../../csrc/nlm.h"

#ifndef NLM_CHECK_SET
#define NLM_CHECK_SET 0
#endif

namespace {

template <class T> struct Check {
  nlm_context context{sizeof(T) == 8, 3, NLM_CHECK_SET, nullptr};
  uint32_t state = 1;

  std::vector<T> random(int64_t count, double scale = 1) {
    std::vector<T> values(count);
    for (T& v : values) v = T(scale * ((state = state * 1664525u + 1013904223u) >> 24) / 256);
    return values;
  }

  // Sixteen sums, each with weights of its own, so that an error anywhere shows.
  template <class V> static void print(const char* name, const std::vector<V>& values) {
    std::printf("%s%zu", name, sizeof(T));
    for (size_t k = 0; k < 16; ++k) {
      double sum = 0;
      for (size_t i = k; i < values.size(); i += 16) sum += double(values[i]) * double(1 + i % 7);
      std::printf(" %.12g", sum / (1 + double(values.size()) / 16));
    }
    std::printf("\n");
  }

  static void require(int status) {
    if (status) std::fprintf(stderr, "%s\n", nlm_error(status)), std::exit(1);
  }

  void window(int depth, int channels, int patch, int aggregate, int members, bool map,
              bool projected) {
    nlm_window p{};
    const int deep = depth > 1 ? 3 : 1;
    p.batch = 1, p.channels = channels, p.guides = projected ? 4 : channels, p.members = members,
    p.decay_is_map = map;
    const int64_t size[3] = {depth, depth > 1 ? 3 : 18, 35};
    int64_t pixels = 1, padded = 1, area = 1;
    for (int a = 0; a < 3; ++a) {
      p.size[a] = size[a], p.footprint[a] = a ? patch : deep,
      p.patch[a] = projected ? 1 : p.footprint[a];
      p.aggregate[a] = a || depth > 1 ? aggregate : 1;
      for (int m = 0; m < members; ++m) p.search[m][a] = a == 2 ? 5 - 2 * m : a ? 3 : deep;
      for (int i = 0; i < p.patch[a]; ++i) p.taps[a][i] = 1;
      pixels *= size[a], padded *= size[a] + p.patch[a] - 1, area *= p.footprint[a];
    }
    const auto values = random(channels * pixels), guide = random(p.guides * padded),
               grad_differences = random(channels * pixels);
    const auto decay = random(members * (map ? pixels : 1), 0.3),
               basis = random(p.guides * channels * area);
    auto valid = random(pixels);
    std::vector<T> centres(values.size());
    for (int64_t i = 0; i < channels * pixels; ++i) {
      const int64_t c = i / pixels, l = i % pixels, row = l / size[2];
      const int64_t z = row / size[1] + p.patch[0] / 2, y = row % size[1] + p.patch[1] / 2;
      const int64_t at = (z * (size[1] + p.patch[1] - 1) + y) * (size[2] + p.patch[2] - 1) +
                         l % size[2] + p.patch[2] / 2;
      if (!projected) centres[i] = guide[c * padded + at];
      for (int64_t g = 0; projected && g < p.guides; ++g)
        centres[i] += basis[(g * channels + c) * area + area / 2] * guide[g * padded + at];
    }
    for (T& v : valid) v = v > 0.1;
    std::vector<T> differences(members * channels * pixels), weight(members * pixels),
        largest(weight), nearest(weight), a(differences), b(differences);
    p.values = values.data(), p.guide = guide.data(), p.decay = decay.data(),
    p.valid = map ? valid.data() : nullptr;
    p.differences = differences.data(), p.weight = weight.data(), p.largest = largest.data(),
    p.nearest = nearest.data();
    if (aggregate == 1)
      p.own = centres.data(), p.basis = projected ? basis.data() : nullptr,
      p.difference_slope = a.data(), p.weight_slope = b.data();
    require(nlm_window_forward(&context, &p));
    print("differences", differences), print("weight", weight), print("largest", largest),
        print("difference_slope", a), print("weight_slope", b);

    const auto grad_weight = random(pixels);
    std::vector<T> grad_values(values.size()), grad_guide(guide.size()), grad_decay(pixels);
    p.members = 1, p.grad_differences = grad_differences.data(), p.grad_weight = grad_weight.data();
    p.grad_values = grad_values.data(), p.grad_guide = grad_guide.data(),
    p.grad_decay = map ? grad_decay.data() : nullptr;
    require(nlm_window_backward(&context, &p));
    print("grad_values", grad_values), print("grad_guide", grad_guide),
        print("grad_decay", grad_decay);
  }

  void project() {
    const auto image = random(2 * 2 * 21 * 37), basis = random(2 * 9 * 2 * 15);
    std::vector<T> features(2 * 9 * 19 * 33);
    nlm_projection p{
        2, 2, 9, {1, 19, 33}, {1, 3, 5}, image.data(), basis.data(), features.data(), false};
    require(nlm_project(&context, &p));
    print("features", features);
    const auto unpadded = random(2 * 2 * 19 * 33);
    p.image = unpadded.data(), p.is_mirrored = true;
    require(nlm_project(&context, &p));
    print("mirrored", features);
  }

  // The steps of the one call, on two slices of four channels.
  void steps() {
    constexpr int64_t kPixels = 2 * 19 * 37, kValues = 4 * kPixels, kHalved = 4 * 2 * 10 * 19;
    const auto image = random(kValues), basis = random(5 * 3 * 9, 0.1), map = random(kPixels);
    const std::vector<T> sigma{T(0.3)};
    auto valid = random(kPixels);
    for (T& v : valid) v = v > 0.1;

    std::vector<T> members(3 * kValues), smoothed(2 * kValues), result(kValues);
    const nlm_patch_means patches{1,
                                  4,
                                  3,
                                  5,
                                  2,
                                  3,
                                  {2, 19, 37},
                                  {5, 3},
                                  {0.2, 0.1},
                                  image.data(),
                                  basis.data(),
                                  sigma.data(),
                                  valid.data(),
                                  members.data()};
    require(nlm_average_patches(&context, &patches));
    print("patch_means", members);

    const nlm_pixel_means pixels{1,
                                 4,
                                 3,
                                 2,
                                 true,
                                 {2, 19, 37},
                                 {{3, 3, 3}, {1, 5, 5}},
                                 {{1, 1, 1}, {1, 6, 6}},
                                 {0.2, 0.1},
                                 image.data(),
                                 map.data(),
                                 valid.data(),
                                 smoothed.data()};
    require(nlm_average_pixels(&context, &pixels));
    print("pixel_means", smoothed);

    const auto weights = random(4 * 3 * 4, 0.3);
    const nlm_blending blending{1,
                                4,
                                2,
                                true,
                                true,
                                false,
                                {2, 19, 37},
                                {-5, -2, 1},
                                image.data(),
                                &members[2 * kValues],
                                {members.data(), smoothed.data()},
                                map.data(),
                                weights.data(),
                                result.data()};
    require(nlm_blend(&context, &blending));
    print("blended", result);

    std::vector<T> brightness, halved(kHalved);
    for (int k = 0; k < 4 * 5; ++k) brightness.push_back(T(k % 5) / 4);
    const auto variance = random(4 * 5, 0.02), skew = random(4);
    const T factor[] = {1, 1, 1, 1};
    std::vector<T> spiky = image, sizes(kValues), tallies(3 * 4 * 2 * 3 * 5);
    for (int64_t i = 0; i < kValues; i += 41) spiky[i] += 30;
    const nlm_impulses sure{1,
                            4,
                            5,
                            false,
                            {2, 19, 37},
                            3.5,
                            0.5,
                            2,
                            0.5,
                            {0.11, 0.05},
                            {5, 3},
                            spiky.data(),
                            brightness.data(),
                            variance.data(),
                            skew.data(),
                            factor,
                            valid.data(),
                            sizes.data()};
    require(nlm_find_impulses(&context, &sure));
    const nlm_impulse_tallies counting{1, 4, {2, 19, 37}, sizes.data(), tallies.data()};
    require(nlm_count_impulses(&context, &counting));
    const nlm_replacing likely{1,
                               4,
                               5,
                               false,
                               false,
                               {2, 19, 37},
                               0.5,
                               2,
                               0.5,
                               2.5,
                               0.3,
                               0.4,
                               0.4,
                               {0.11, 0.05},
                               {3, 0.3},
                               {1.5, 0.15},
                               spiky.data(),
                               brightness.data(),
                               variance.data(),
                               skew.data(),
                               factor,
                               valid.data(),
                               sizes.data(),
                               tallies.data(),
                               result.data()};
    require(nlm_replace_impulses(&context, &likely));
    print("replaced", result);

    std::vector<T> coarser(4 * kHalved), verdicts(5 * kValues), finer(4 * kValues);
    const nlm_moments moments{
        1, 4, {2, 19, 37}, image.data(), result.data(), spiky.data(), valid.data(), coarser.data()};
    require(nlm_halve_moments(&context, &moments));
    print("moments", coarser);
    const auto level = random(4 * kValues), state = random(4 * kHalved);
    const nlm_judging judging{1,
                              4,
                              true,
                              true,
                              false,
                              {2, 19, 37},
                              10,
                              0.01,
                              2.5,
                              0.8,
                              2.5,
                              4,
                              0.4,
                              {1, 2},
                              {4, 7},
                              {1, 3},
                              {2, 4},
                              level.data(),
                              coarser.data(),
                              state.data(),
                              verdicts.data()};
    require(nlm_judge_level(&context, &judging));
    const nlm_restoring restoring{
        1,           4, false, false,  false,        {2, 19, 37},    0.35,         1.5,
        1,           2, 6,     {1, 2}, level.data(), coarser.data(), state.data(), verdicts.data(),
        finer.data()};
    require(nlm_restore_level(&context, &restoring));
    print("finer", finer);

    const auto cosines = random(3 * 16 * 16);
    const std::vector<int64_t> ends{2, 5}, places{0, 300, 1023, 600, 7};
    std::vector<T> measures((2 + NLM_BLOCK_MOMENTS) * 19);
    const nlm_block_measures blocks{
        19, 2, image.data(), cosines.data(), ends.data(), places.data(), measures.data()};
    require(nlm_measure_blocks(&context, &blocks));
    print("measures", measures);

    const nlm_halving halving{4, {2, 19, 37}, image.data(), halved.data()};
    require(nlm_halve(&context, &halving));
    print("halved", halved);
    const nlm_enlarging enlarging{4, {2, 19, 37}, halved.data(), result.data()};
    require(nlm_enlarge(&context, &enlarging));
    print("enlarged", result);

    nlm_band band{1,
                  4,
                  true,
                  true,
                  {2, 19, 37},
                  0.5,
                  -1,
                  image.data(),
                  halved.data(),
                  halved.data(),
                  map.data(),
                  sigma.data(),
                  result.data()};
    require(nlm_fade_band(&context, &band));
    print("faded", result);
    band.smaller = band.coarser = nullptr;
    require(nlm_fade_band(&context, &band));
    print("faded_finest", result);
  }

  void search() {
    const auto coordinates = random(4 * 80);
    const std::vector<int64_t> start(6, 3);
    std::vector<int64_t> matches(6 * 5);
    std::vector<T> distances(matches.size());
    const nlm_search p{1,
                       4,
                       80,
                       20,
                       6,
                       3,
                       {70, 35, 5},
                       coordinates.data(),
                       start.data(),
                       matches.data(),
                       distances.data()};
    require(nlm_pruned_search(&context, &p));
    print("found", matches), print("distances", distances);
  }

  void warp() {
    const auto image = random(2 * 20 * 28);
    auto flow = random(2 * 5 * 7);
    for (T& step : flow) step = 6 * step - 3;
    std::vector<T> warped(image.size());
    const nlm_warping p{1, 2, {5, 7}, 4, 6, image.data(), flow.data(), warped.data()};
    require(nlm_warp(&context, &p));
    print("warped", warped);
  }

  void motion() {
    const auto own = random(20 * 28), other = random(own.size());
    auto flow = random(2 * 5 * 7);
    for (T& step : flow) step = 6 * step - 3;
    std::vector<T> blurred(own.size()), products(6 * 5 * 7);
    const nlm_blurring blur{2, 10, 28, 9, own.data(), blurred.data()};
    require(nlm_blur(&context, &blur));
    print("blurred", blurred);
    const nlm_cell_products p{1,          20,           28,          {5, 7},
                              own.data(), other.data(), flow.data(), products.data()};
    require(nlm_gradient_products(&context, &p));
    print("products", products);
  }

  void gaps() {
    auto image = random(2 * 3 * 4 * 70), valid = random(3 * 4 * 70);
    for (T& v : valid) v = v > 0.9;
    for (size_t i = 0; i < image.size(); ++i) image[i] *= valid[i % valid.size()];
    const auto fillers = random(2);
    std::vector<T> filled(image.size());
    const nlm_gaps p{
        1, 2, {3, 4, 70}, {1, 0, 2}, image.data(), valid.data(), fillers.data(), filled.data()};
    require(nlm_fill_gaps(&context, &p));
    print("filled", filled);
  }

  void quantiles() {
    auto values = random(3 * 70), usable = random(values.size());
    for (T& u : usable) u = u > 0.3;
    std::vector<T> found(3 * 3);
    const nlm_quantile_rows p{3, 70, 3, 2, {0, 0.4, 1}, values.data(), usable.data(), found.data()};
    require(nlm_quantiles(&context, &p));
    print("quantiles", found);
  }

  void groups() {
    const auto pilot = random(2 * 30 * 41), noisy = random(pilot.size());
    const std::vector<int64_t> references{0, 20, 37, 15 * 41 + 9, 27 * 41, 27 * 41 + 37};
    std::vector<int64_t> matches(references.size() * 9);
    std::vector<T> variance(30 * 41, T(0.1)), total(pilot.size()), weight(variance.size());
    nlm_groups p{1,
                 2,
                 6,
                 9,
                 {1, 30, 41},
                 {1, 3, 4},
                 {1, 9, 7},
                 pilot.data(),
                 references.data(),
                 matches.data(),
                 noisy.data(),
                 variance.data(),
                 total.data(),
                 weight.data(),
                 nullptr,
                 0,
                 0};
    require(nlm_match_patches(&context, &p));
    print("matches", matches);
    require(nlm_filter_groups(&context, &p));
    print("filtered", total), print("filter_weight", weight);
    p.flat = 1.5;
    require(nlm_match_patches(&context, &p));
    require(nlm_filter_groups(&context, &p));
    print("filtered_with_gaps", total);
    p.flat = 0;
    // Some lie outside the picture.
    const std::vector<int64_t> centres{-5, 900, 20, 700, 0, 1229, 624, 5000, 3, 1107, 1144, 40};
    p.centres = centres.data(), p.windows = 2;
    require(nlm_match_patches(&context, &p));
    print("followed", matches);
  }

  // Every operation on a picture and a column that is repeated across it, stored transposed.
  void formula() {
    constexpr int64_t kRows = 37, kColumns = 45, kPixels = kRows * kColumns;
    auto picture = random(kPixels), column = random(kRows);
    std::vector<nlm_step> steps{{NLM_LOAD, {}, 0, 0, 0},
                                {NLM_LOAD, {}, 1, 0, 0},
                                {NLM_NUMBER, {}, 0, 0, 0.5},
                                {NLM_ADD, {0, 2}, 0, 0, 0},
                                {NLM_ADD, {1, 2}, 0, 0, 0}};
    int64_t stored = 0;
    for (int64_t operation = NLM_ADD; operation <= NLM_LOG; ++operation) {
      const int64_t place = int64_t(steps.size());
      const int64_t y = operation <= NLM_SELECT ? 4 : 0, z = operation == NLM_SELECT ? 2 : 0;
      steps.push_back({operation, {3, y, z}, 0, 0, 0});
      steps.push_back({NLM_STORE, {place}, 2, kPixels * stored++, 0});
    }
    std::vector<T> results(stored * kPixels);
    const int64_t strides[3][NLM_AXES] = {
        {0, 0, 0, kColumns, 1}, {0, 0, 0, 1, 0}, {0, 0, 0, 1, kRows}};
    void* const operands[] = {picture.data(), column.data(), results.data()};
    const nlm_formula p{int64_t(steps.size()), 3,          {1, 1, 1, kRows, kColumns},
                        steps.data(),          strides[0], operands};
    require(nlm_evaluate(&context, &p));
    print("formula", results);
  }

  void all() {
    window(1, 1, 7, 1, 1, false, false);
    window(1, 4, 3, 3, 2, true, false);
    window(1, 2, 5, 1, 2, false, true);
    window(2, 1, 3, 3, 1, false, false);
    project(), steps(), warp(), motion(), gaps(), quantiles(), search(), groups(), formula();
  }
};

}  // namespace

int main() {
  Check<float>().all();
  Check<double>().all();
}
