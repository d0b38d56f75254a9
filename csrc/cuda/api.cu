// The C interface on CUDA. No call allocates, copies or waits, so all can be captured in a graph.
#include "../common/arguments.h"
#include "match_patches.cuh"
#include "project.cuh"
#include "pruned_search.cuh"
#include "window_backward.cuh"
#include "window_forward.cuh"

using namespace nlm;
using namespace nlm::cuda;

namespace {

template <class Problem> using Launch = void (*)(Launcher&, const Problem&);

template <class Problem>
int run(const nlm_context& context, const Problem& problem, bool ok, Launch<Problem> single,
        Launch<Problem> twice) {
  if (!ok) return NLM_BAD_ARGUMENT;
  Launcher launcher(context);
  if (!launcher.status) (context.is_double ? twice : single)(launcher, problem);
  return launcher.status;
}

}  // namespace

int64_t nlm_interface_version() { return NLM_INTERFACE_VERSION; }

const char* nlm_error(int status) {
  if (status == int(cudaErrorInsufficientDriver))
    return "there is no NVIDIA driver, or it is too old for the CUDA version of this build";
  return status > 0 ? cudaGetErrorString(cudaError_t(status)) : status_text(status);
}

int nlm_check_device(const nlm_context* c) {
  Launcher launcher(*c);
  cudaFuncAttributes attributes;
  // This fails if the library holds no code for the device's architecture.
  if (!launcher.status) launcher.ok(cudaFuncGetAttributes(&attributes, project<float, true>));
  return launcher.status;
}

int nlm_window_forward(const nlm_context* c, const nlm_window* p) {
  return run(*c, *p, forward_ok(*p), launch_window_forward<float>, launch_window_forward<double>);
}
int nlm_window_backward(const nlm_context* c, const nlm_window* p) {
  return run(*c, *p, backward_ok(*p), launch_window_backward<float>,
             launch_window_backward<double>);
}
int nlm_project(const nlm_context* c, const nlm_projection* p) {
  return run(*c, *p, projection_ok(*p), launch_project<float>, launch_project<double>);
}
int nlm_pruned_search(const nlm_context* c, const nlm_search* p) {
  return run(*c, *p, search_ok(*p), launch_pruned_search<float>, launch_pruned_search<double>);
}
int nlm_match_patches(const nlm_context* c, const nlm_groups* p) {
  return run(*c, *p, match_ok(*p), launch_match_patches<float>, launch_match_patches<double>);
}

int64_t nlm_search_workspace(const nlm_context* c, const nlm_search* p) {
  return search_layout(Launcher(*c), *p, c->is_double ? 8 : 4).workspace();
}
int64_t nlm_match_workspace(const nlm_context* c, const nlm_groups* p) {
  return match_layout(Launcher(*c), *p, c->is_double ? 8 : 4).workspace();
}
