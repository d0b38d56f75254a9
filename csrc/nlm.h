/* The C interface of the CPU library, and the one declaration of each kernel for every backend.
 *
 * The caller allocates every array, dense and row-major. Axes are depth, height, width; a picture
 * has depth 1. "real" is float, or double when the context says so. Functions return 0, or a status
 * that nlm_error explains.
 *
 * torch_nlm/backends/interface.py reads this file. The comment beside an array must start with its
 * shape, and say "optional" if it may be null. An axis is a member, a number, a sum of those, or a
 * name of its own, which stands for three axes if it ends in "size". If an array `x` has a member
 * `x_is_map`, then its last three axes have length one unless that member is set.
 */
#ifndef NLM_H
#define NLM_H

#include <stdint.h>

#define NLM_INTERFACE_VERSION 11
#define NLM_MAX_PATCH 63
#define NLM_MAX_MEMBERS 8
#define NLM_MAX_STAGES 64
#define NLM_MAX_PASSES 4
#define NLM_MAX_FRACTIONS 32
#define NLM_AXES 5
#define NLM_BLOCK_SIDE 16
#define NLM_BLOCK_MOMENTS 6
#define NLM_LEAST_BLOCK_VARIANCE 1e-30
#define NLM_NO_MATCH (INT64_C(1) << 62)

#if !defined(_WIN32)
#define NLM_EXPORT __attribute__((visibility("default")))
#elif defined(NLM_BUILDING)
#define NLM_EXPORT __declspec(dllexport)
#else
#define NLM_EXPORT __declspec(dllimport)
#endif

#ifdef __cplusplus
extern "C" {
#endif

enum { NLM_OK = 0, NLM_BAD_ARGUMENT = -1, NLM_OUT_OF_MEMORY = -2, NLM_FAILED = -3 };

/* The signature of torch_parallel_for. */
typedef int32_t (*nlm_parallel_for)(int64_t begin, int64_t end, int64_t grain,
                                    void (*body)(int64_t, int64_t, void*), void* closure);

typedef struct {
  int64_t is_double;
  int64_t threads;
  int64_t instruction_set; /* an index that nlm_instruction_set accepts */
  nlm_parallel_for pool;   /* null starts threads for the call */
} nlm_context;

/* Weighted sums over each pixel l's search window, leaving l itself out:
 *
 *   w(k, l) = exp(-decay(l) * sum over guides g and patch positions b of
 *                 taps(b) * (guide_g(k + b) - guide_g(l + b))^2)
 *
 * then averaged over the `aggregate` box of pairs (k + b, l + b). A pair with a pixel that is
 * outside the image or not valid weighs zero. Members share distances, and differ in decay and
 * search.
 */
typedef struct {
  int64_t batch, channels, guides, members;
  int64_t size[3], patch[3], aggregate[3];
  int64_t footprint[3]; /* sides of the patch that a pixel's features depend on */
  int64_t decay_is_map;
  int64_t search[NLM_MAX_MEMBERS][3];
  double taps[3][NLM_MAX_PATCH];

  const void* values; /* (batch, channels, size) */
  const void* guide;  /* (batch, guides, padded_size): that is size + patch - 1 */
  const void* decay;  /* (batch, members, size) */
  const void* valid;  /* (batch, 1, size) of 0 or 1; optional */

  void* differences; /* (batch, members, channels, size): sum of w * (values(k) - values(l)) */
  void* weight;      /* (batch, members, 1, size): sum of w */
  void* largest;     /* (batch, members, 1, size): the largest w; optional */
  void* nearest;     /* (batch, members, 1, size): its offset_code; with `largest` */

  /* The divergence terms are optional. t = -1/2 d distance(k, l) / d values(l), as in
   * common/divergence.h. `own` is the features times their slope in the centre pixel. `basis` is
   * null when the guide is the values. */
  const void* own;        /* (batch, channels, size) */
  const void* basis;      /* (batch, guides, channels, footprint) */
  void* difference_slope; /* (batch, members, channels, size): as `differences`, with w * t */
  void* weight_slope;     /* (batch, members, channels, size): sum of w * t */

  /* The backward pass takes one member at a time. `grad_values` is through values(k) only, and the
   * caller subtracts grad_differences * weight. */
  const void* grad_differences; /* (batch, channels, size) */
  const void* grad_weight;      /* (batch, 1, size) */
  const void* grad_largest;     /* (batch, 1, size); optional; it reads `nearest` */
  void* grad_values;            /* (batch, channels, size) */
  void* grad_guide;             /* (batch, guides, padded_size) */
  void* grad_decay;             /* (batch, 1, size); optional, for a map */
} nlm_window;

/* features(n, l) = sum over channels c and patch positions b of basis(n, c, b) * image_c(l + b) */
typedef struct {
  int64_t batch, channels, components;
  int64_t size[3], patch[3];
  const void* image;   /* (batch, channels, padded_size): that is size + patch - 1 */
  const void* basis;   /* (batch, components, channels, patch) */
  void* features;      /* (batch, components, size) */
  int64_t is_mirrored; /* then the image has the features' size, and patches are centred on l */
} nlm_projection;

/* warped(l) = image(l + cell * the step of l's cell), between pixels by a line through 2 of them or
 * by the natural cubic spline through 6, along each axis. The border's pixels are repeated. */
typedef struct {
  int64_t batch, channels;
  int64_t cells[2];   /* down and across */
  int64_t cell, taps; /* a cell's side is 1 or 4 */
  const void* image;  /* (batch, channels, height, width): that is cell * cells */
  const void* flow;   /* (batch, 2, cells): the step across, then down, in cells */
  void* warped;       /* (batch, channels, height, width) */
} nlm_warping;

/* A blur with binomial weights on a square, whose side is odd and under 32. The border's pixels are
 * repeated. */
typedef struct {
  int64_t planes, height, width, side;
  const void* image; /* (planes, height, width) */
  void* blurred;     /* (planes, height, width) */
} nlm_blurring;

/* The means over each cell of 4 by 4 pixels of x x, x y, y y, x r, y r and r r. Here x and y are
 * the gradients of `own` per cell's length, by central differences, and r is `own` less what
 * nlm_warping makes of `other` with 2 taps. The border's pixels are repeated. */
typedef struct {
  int64_t batch, height, width;
  int64_t cells[2];
  const void* own;   /* (batch, 1, height, width) */
  const void* other; /* (batch, 1, height, width) */
  const void* flow;  /* (batch, 2, cells) */
  void* products;    /* (batch, 6, cells) */
} nlm_cell_products;

/* An invalid pixel, which is finite, gets the mean of the valid ones within `reach`; failing those,
 * its plane's filler. */
typedef struct {
  int64_t batch, channels;
  int64_t size[3], reach[3];
  const void* image;   /* (batch, channels, size) */
  const void* valid;   /* (batch, 1, size) of 0 or 1 */
  const void* fillers; /* (batch, channels, 1, 1, 1) */
  void* filled;        /* (batch, channels, size) */
} nlm_gaps;

/* Quantiles of the usable values of each row, interpolated linearly, or zero if it has none. NaN
 * counts as the largest value. */
typedef struct {
  int64_t rows, length, count;
  int64_t step; /* only every value this far apart is looked at, from the first */
  double fractions[NLM_MAX_FRACTIONS];
  const void* values; /* (rows, length) */
  const void* usable; /* (rows, length): above zero where a value counts; optional */
  void* quantiles;    /* (rows, count) */
} nlm_quantile_rows;

/* The fast level's pass on each slice. The first `matched` channels are mirrored and projected.
 * With those features as the guide, each member is the average that nlm_window gives for a patch of
 * one pixel, an `aggregate` of 3x3, decay / sigma^2, and a weight of one for the pixel itself. An
 * image whose sigma is zero stays as it is. */
typedef struct {
  int64_t batch, channels, matched, components, members, patch;
  int64_t size[3], search[NLM_MAX_MEMBERS];
  double decay[NLM_MAX_MEMBERS];
  const void* image; /* (batch, channels, size) */
  const void* basis; /* (batch, components, matched, 1, patch, patch) */
  const void* sigma; /* (batch, 1, 1, 1, 1) */
  const void* valid; /* (batch, 1, size) of 0 or 1; optional */
  void* means;       /* (members + 1, batch, channels, size): the last is the others' mean */
} nlm_patch_means;

/* Each pass averages a pixel l with the valid ones k of a window whose pixels lie `spacing` apart:
 *
 *   w(k, l) = exp(-decay / sigma(l)^2 * sum over the first `matched` channels of (k - l)^2)
 *
 * An invalid pixel stays as it is. */
typedef struct {
  int64_t batch, channels, matched, passes, sigma_is_map;
  int64_t size[3], search[NLM_MAX_PASSES][3], spacing[NLM_MAX_PASSES][3];
  double decay[NLM_MAX_PASSES];
  const void* values; /* (batch, channels, size) */
  const void* sigma;  /* (batch, 1, size) */
  const void* valid;  /* (batch, 1, size) of 0 or 1; optional */
  void* means;        /* (passes, batch, channels, size) */
} nlm_pixel_means;

/* The weighted sum of a quality level's members, as pipeline/blending.py defines it. */
typedef struct {
  int64_t batch, channels, output_count, sigma_is_map, is_volume, includes_input;
  int64_t size[3];
  double classes[3];
  const void* image;                    /* (batch, channels, size) */
  const void* pilot;                    /* (batch, channels, size) */
  const void* outputs[NLM_MAX_MEMBERS]; /* (batch, channels, size) */
  const void* sigma;                    /* (batch, 1, size) */
  const void* weights;                  /* (batch, channels, 3, output_count + 2) */
  void* blended;                        /* (batch, channels, size) */
} nlm_blending;

/* The three steps of noise/impulses.py, which defines them and their limits. The first gives how
 * far each sure impulse lies from the middle of its neighbours, and zero elsewhere. */
typedef struct {
  int64_t batch, channels, knots, factor_is_map;
  int64_t size[3];
  double spreads, by_skew, spread_of_noise, alike;
  double spill[2], beyond[2];
  const void* image;      /* (batch, channels, size) */
  const void* brightness; /* (batch, channels, knots) */
  const void* variance;   /* (batch, channels, knots) */
  const void* skew;       /* (batch, channels) */
  const void* factor;     /* (batch, channels, size): on the noise's deviation */
  const void* valid;      /* (batch, 1, size) of 0 or 1; optional */
  void* sizes;            /* (batch, channels, size) */
} nlm_impulses;

/* For cells of 8x8 pixels: their number, the sum of their sizes' logarithms, and how many of them
 * have another a few pixels further along an axis. */
typedef struct {
  int64_t batch, channels;
  int64_t size[3];
  const void* sizes; /* (batch, channels, size) */
  void* tallies;     /* (3, batch, channels, cells_size) */
} nlm_impulse_tallies;

/* The image without the sure impulses and the likely ones. If it `is_repeated`, the image is this
 * step's own result, and only crowded places are searched. */
typedef struct {
  int64_t batch, channels, knots, factor_is_map, is_repeated;
  int64_t size[3];
  double by_skew, spread_of_noise, alike, fewest, crowded, regular, least_size;
  double spill[2], beyond[2], more_spill[2];
  const void* image;      /* (batch, channels, size) */
  const void* brightness; /* (batch, channels, knots) */
  const void* variance;   /* (batch, channels, knots) */
  const void* skew;       /* (batch, channels) */
  const void* factor;     /* (batch, channels, size): on the noise's deviation */
  const void* valid;      /* (batch, 1, size) of 0 or 1; optional */
  const void* sizes;      /* (batch, channels, size) */
  const void* tallies;    /* (3, batch, channels, cells_size) */
  void* replaced;         /* (batch, channels, size) */
} nlm_replacing;

/* What noise/measures.py defines, for square blocks less their means. A block is
 * transformed by each of three matrices on both axes, and transposed. That gives four planes: the
 * first result's squares and its sizes, and the squares of the other two. The first measures are
 * means over lists of places in those planes. The steps and the moments follow. */
typedef struct {
  int64_t count, means;
  const void* blocks;    /* (count, NLM_BLOCK_SIDE, NLM_BLOCK_SIDE) */
  const void* cosines;   /* (3, NLM_BLOCK_SIDE, NLM_BLOCK_SIDE): of 1, 2 and 4 diagonal blocks */
  const int64_t* ends;   /* (means): where each list ends; none is empty */
  const int64_t* places; /* (length): the lists, one after another */
  void* measures;        /* (means + NLM_BLOCK_MOMENTS, count) */
} nlm_block_measures;

/* Slices at half their height and width, rounded up, as methods/pyramid.py defines it. */
typedef struct {
  int64_t planes;
  int64_t size[3];
  const void* image; /* (planes, size) */
  void* halved;      /* (planes, half_size) */
} nlm_halving;

/* The reverse: slices enlarged bilinearly to `size`, of which `half_size` is the half. */
typedef struct {
  int64_t planes;
  int64_t size[3];
  const void* image; /* (planes, half_size) */
  void* enlarged;    /* (planes, size) */
} nlm_enlarging;

/* What is faint in one band of a picture and in those that are coarser, or the picture without it,
 * as methods/pyramid.py defines it. With a limit of zero the band has no part, and
 * the result may be the picture's own array. Without `smaller`, the band is what a 3x3 mean
 * removes. */
typedef struct {
  int64_t batch, channels, variance_is_map, subtracts;
  int64_t size[3];
  double limit, by_blur; /* an image's limit is limit * exp(by_blur * blur^2) */
  const void* picture;   /* (batch, channels, size) */
  const void* smaller;   /* (batch, channels, half_size): the picture, halved; optional */
  const void* coarser;   /* (batch, channels, half_size): what is faint in that; optional */
  const void* variance;  /* (batch, 1, size) */
  const void* blur;      /* (batch, 1, 1, 1, 1); optional */
  void* result;          /* (batch, channels, size) */
} nlm_band;

/* The three steps of methods/consistency.py on pictures, which defines them and their limits.
 * common/consistency.h names the planes. The first step halves the moments of what was removed. */
typedef struct {
  int64_t batch, channels;
  int64_t size[3];
  const void* noisy;    /* (batch, channels, size) */
  const void* denoised; /* (batch, channels, size) */
  const void* scene;    /* (batch, channels, size) */
  const void* valid;    /* (batch, 1, size) of 0 or 1; optional */
  void* moments;        /* (4, batch, channels, half_size) */
} nlm_moments;

/* Each pixel of a level is judged against the window of 11x11 around it. */
typedef struct {
  int64_t batch, channels, has_contrast, is_first, has_many_channels;
  int64_t size[3];
  double per_band, in_blurred, excess, nearest, kept_weight, per_missing, sharpening;
  double isolated[2], well_kept[2], stands_out[2], correlated[2];
  const void* level;   /* (4, batch, channels, size): moments */
  const void* coarser; /* (4, batch, channels, half_size): the moments of the level above */
  const void* state;   /* (4, batch, channels, half_size): what that level hands on */
  void* verdicts;      /* (5, batch, channels, size) */
} nlm_judging;

/* What stands out is put back, which gives the state that this level hands on. */
typedef struct {
  int64_t batch, channels, is_first, has_many_channels, is_change;
  int64_t size[3];
  double widening, inherited, sharpening, reshaping, by_kept_detail;
  double pooled[2];
  const void* level;    /* (4, batch, channels, size): moments */
  const void* coarser;  /* (4, batch, channels, half_size): the moments of the level above */
  const void* state;    /* (4, batch, channels, half_size): what that level hands on */
  const void* verdicts; /* (5, batch, channels, size) */
  void* finer;          /* (4, batch, channels, size) */
} nlm_restoring;

/* What a step makes of its inputs x, y and z. A comparison gives 1 or 0. */
typedef enum {
  NLM_LOAD,   /* an element of an operand */
  NLM_STORE,  /* writes x there */
  NLM_NUMBER, /* a constant */
  NLM_ADD,
  NLM_SUBTRACT,
  NLM_MULTIPLY,
  NLM_DIVIDE,
  NLM_MAXIMUM, /* NaN if either is */
  NLM_MINIMUM, /* likewise */
  NLM_LESS,
  NLM_AT_MOST,
  NLM_EQUAL,
  NLM_SELECT, /* z if x is zero, else y */
  NLM_ABSOLUTE,
  NLM_ROOT,
  NLM_EXP,
  NLM_LOG
} nlm_operation;

typedef struct {
  int64_t operation;
  int64_t inputs[3];       /* earlier steps that aren't stores; zero where unused */
  int64_t operand, offset; /* of a load or a store; the offset is added to the element's place */
  double number;
} nlm_step;

/* Steps that are taken for every element of `size`. Operands need not be dense, but no element
 * that is stored may be loaded, or stored twice. */
typedef struct {
  int64_t step_count, operand_count;
  int64_t size[NLM_AXES];
  const nlm_step* steps;
  const int64_t* strides; /* NLM_AXES for each operand, in elements */
  void* const* operands;  /* of reals */
} nlm_formula;

/* Search among the `points` of each image, which are sorted on their first feature. A query starts
 * from the keep[0] others nearest to it in that feature. After feature s is added to the distances,
 * the keep[s] closest stay; features past the last stage are added without dropping any. Ties go
 * to the lower index, and matches come out in index order. */
typedef struct {
  int64_t batch, features, points, first, queries, stages;
  int64_t keep[NLM_MAX_STAGES];
  const void* coordinates; /* (batch, features, points) */
  const int64_t* start;    /* (batch, queries): where the keep[0] + 1 starting points begin */
  int64_t* matches;        /* (batch, queries, kept): that is keep[stages - 1] */
  void* distances;         /* (batch, queries, kept): sums of squares */
} nlm_search;

/* Groups of similar patches. A patch is named by the flat index of its first pixel. */
typedef struct {
  int64_t batch, channels, groups, count;
  int64_t size[3], patch[3];
  int64_t search[3];         /* moved inward at borders, so that it keeps its size */
  const void* pilot;         /* (batch, channels, size) */
  const int64_t* references; /* (groups) */
  int64_t* matches;          /* (batch, groups, count): in index order, the reference among them */

  /* The Wiener filter of each group, over all channels jointly. */
  const void* noisy;    /* (batch, channels, size) */
  const void* variance; /* (batch, 1, size): of the noise */
  void* total;  /* (batch, channels, size): weighted corrections to the pilot are added to it */
  void* weight; /* (batch, 1, size): and their weights to this */

  /* Optional: a reference is compared with a search window around each of its centres, in place of
   * the one around itself. Matches come window by window. It is among them if a window holds it. */
  const int64_t* centres; /* (batch, groups, windows) */
  int64_t windows;

  /* A reference is flat if the variances of its channels add up to less than so many times the
   * noise's at its middle. Its group is then empty: every match is NLM_NO_MATCH, and the filter
   * passes it over. Matching needs `variance` only if this is above zero. */
  double flat;
} nlm_groups;

/* Each kernel is exported as nlm_<name>. csrc/cpu defines <name><T> and <name>_ok for it. */
#define NLM_KERNELS(X)                    \
  X(window_forward, nlm_window)           \
  X(window_backward, nlm_window)          \
  X(project, nlm_projection)              \
  X(warp, nlm_warping)                    \
  X(blur, nlm_blurring)                   \
  X(gradient_products, nlm_cell_products) \
  X(fill_gaps, nlm_gaps)                  \
  X(quantiles, nlm_quantile_rows)         \
  X(average_patches, nlm_patch_means)     \
  X(average_pixels, nlm_pixel_means)      \
  X(blend, nlm_blending)                  \
  X(find_impulses, nlm_impulses)          \
  X(count_impulses, nlm_impulse_tallies)  \
  X(replace_impulses, nlm_replacing)      \
  X(measure_blocks, nlm_block_measures)   \
  X(halve, nlm_halving)                   \
  X(enlarge, nlm_enlarging)               \
  X(fade_band, nlm_band)                  \
  X(halve_moments, nlm_moments)           \
  X(judge_level, nlm_judging)             \
  X(restore_level, nlm_restoring)         \
  X(evaluate, nlm_formula)                \
  X(pruned_search, nlm_search)            \
  X(match_patches, nlm_groups)            \
  X(filter_groups, nlm_groups)

#define NLM_DECLARE(name, Problem) NLM_EXPORT int nlm_##name(const nlm_context*, const Problem*);
NLM_KERNELS(NLM_DECLARE)

NLM_EXPORT int64_t nlm_interface_version(void);
NLM_EXPORT const char* nlm_error(int status);

/* Instruction sets are numbered from the baseline up; null for one that can't run here. */
NLM_EXPORT const char* nlm_instruction_set(int64_t index);

#ifdef __cplusplus
}
#endif
#endif
