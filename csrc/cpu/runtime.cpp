#include "runtime.h"

#include <algorithm>
#include <cstring>
#include <exception>
#include <mutex>
#include <new>
#include <stdexcept>
#include <system_error>
#include <thread>
#include <vector>

#ifdef __x86_64__
#include <xmmintrin.h>
#endif

namespace nlm {
namespace {

constexpr std::align_val_t kCacheLine{64};

// Tiny weights times small differences are denormal, which some x86 cores handle very slowly.
struct FlushDenormals {
#ifdef __x86_64__
  const unsigned saved = _mm_getcsr();
  FlushDenormals() { _mm_setcsr(saved | 0x8040); }
  ~FlushDenormals() { _mm_setcsr(saved); }
#endif
};

struct Job {
  TaskQueue queue;
  void (*worker)(TaskQueue&, void*);
  void* closure;
  std::mutex lock{};
  std::exception_ptr failure{};
};

void work(int64_t, int64_t, void* pointer) {
  Job& job = *static_cast<Job*>(pointer);
  [[maybe_unused]] FlushDenormals flush;
  try {
    job.worker(job.queue, job.closure);
  } catch (...) {
    std::lock_guard<std::mutex> guard(job.lock);
    job.failure = std::current_exception();
  }
}

}  // namespace

void reject() { throw std::invalid_argument("an index is out of range"); }

Memory::Memory(size_t bytes) : data(::operator new(bytes, kCacheLine)) {
  std::memset(data, 0, bytes);
}
Memory::~Memory() { ::operator delete(data, kCacheLine); }

int64_t TaskQueue::next() {
  const int64_t task = __atomic_fetch_add(&taken_, 1, __ATOMIC_RELAXED);
  return task < count ? task : -1;
}

void Turns::wait_for(int64_t task) const {
  while (__atomic_load_n(&current_, __ATOMIC_ACQUIRE) != task) std::this_thread::yield();
}
void Turns::pass() { __atomic_fetch_add(&current_, 1, __ATOMIC_RELEASE); }

void run_workers(const nlm_context& context, int64_t tasks, void (*worker)(TaskQueue&, void*),
                 void* closure) {
  Job job{TaskQueue(tasks), worker, closure};
  const int64_t workers = std::min(context.threads, tasks);
  if (workers > 1 && context.pool) {
    if (context.pool(0, workers, 1, work, &job)) throw std::runtime_error("the thread pool failed");
  } else {
    std::vector<std::thread> threads;
    threads.reserve(size_t(std::max<int64_t>(workers, 0)));
    try {
      for (int64_t i = 1; i < workers; ++i) threads.emplace_back(work, 0, 0, &job);
    } catch (const std::system_error&) {
      // The threads that did start empty the queue.
    }
    work(0, 0, &job);
    for (std::thread& thread : threads) thread.join();
  }
  if (job.failure) std::rethrow_exception(job.failure);
}

}  // namespace nlm
