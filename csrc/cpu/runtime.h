// What the kernels need from code compiled for the baseline: threads, memory and dispatch.
//
// Kernels use no standard containers or algorithms. The linker keeps one copy of each such
// template, and could hand the AVX-512 one to a processor that lacks it.
#pragma once

#include <stddef.h>

#include "../nlm.h"

namespace nlm {

struct Kernels {
#define NLM_MEMBER(name, Problem) void (*name)(const nlm_context&, const Problem&);
  NLM_KERNELS(NLM_MEMBER)
};

// Ends the call with NLM_BAD_ARGUMENT.
[[noreturn]] void reject();

// Zeroed memory on a cache-line boundary. Throws std::bad_alloc.
class Memory {
 public:
  explicit Memory(size_t bytes);
  Memory(const Memory&) = delete;
  Memory& operator=(const Memory&) = delete;
  ~Memory();
  void* const data;
};

// Hands out task numbers until they run out, then -1.
class TaskQueue {
 public:
  explicit TaskQueue(int64_t count) : count(count) {}
  int64_t next();
  const int64_t count;

 private:
  int64_t taken_ = 0;
};

// Lets tasks, which threads took in order, do one step in that order.
class Turns {
 public:
  void wait_for(int64_t task) const;
  void pass();

 private:
  int64_t current_ = 0;
};

// Runs worker(queue, closure) on each of the context's threads, with denormals flushed to zero.
void run_workers(const nlm_context&, int64_t tasks, void (*worker)(TaskQueue&, void*),
                 void* closure);

template <class Worker> void in_parallel(const nlm_context& context, int64_t tasks, Worker worker) {
  run_workers(
      context, tasks, [](TaskQueue& queue, void* w) { (*static_cast<Worker*>(w))(queue); },
      &worker);
}

}  // namespace nlm
