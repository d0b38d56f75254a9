#pragma once
namespace nlm { struct Kernels; }
#include "block.h"
namespace nlm::NLM_ISA { template <class T> void filter_groups(const nlm_context&, const nlm_groups&) {} }
