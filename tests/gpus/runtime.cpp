// Runs one launch of a kernel that was compiled with shim.h. shim.py sends it on standard input,
// and gets the arrays back on standard output.
//
// Each array, and a block's shared memory, is allocated at exactly its size; shared memory starts
// as NaN. Threads are fibers that run in turn from wait to wait, and blocks alternate the order.
// ThreadSanitizer is told of the fibers and the barriers only, so to it they run at once. This file
// is never instrumented.
#include <ucontext.h>

#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <vector>

#include "shim.h"

extern "C" {
__attribute__((weak)) void* __tsan_get_current_fiber();
__attribute__((weak)) void* __tsan_create_fiber(unsigned flags);
__attribute__((weak)) void __tsan_switch_to_fiber(void* fiber, unsigned flags);
__attribute__((weak)) void __tsan_acquire(void* address);
__attribute__((weak)) void __tsan_release(void* address);
}

namespace {

constexpr unsigned kWarp = 32, kMostThreads = 1024, kWithoutSync = 1;
constexpr size_t kStackBytes = 1 << 18;

struct Fiber {
  void* registers[5];
  void* sanitizer;
  bool started, finished;
  uint64_t barriers, exchanges;
};

// Threads meet in rounds. Two are kept, since one may go on to the next before another has left.
struct Meeting {
  uint64_t arrivals;
  uint64_t values[2][kMostThreads];
};

Fiber scheduler, fibers[kMostThreads];
Meeting of_block, of_warp[kMostThreads / kWarp];
unsigned current, current_block, block_count, thread_count;
uint64_t progress;
unsigned char* shared_memory;
std::vector<char> arguments;
char block_start, block_end, barrier_clocks[2];

[[noreturn]] void fail(const char* message) {
  std::fprintf(stderr, "%s\n", message);
  std::_Exit(1);
}

void acquire(void* clock) {
  if (__tsan_acquire) __tsan_acquire(clock);
}
void release(void* clock) {
  if (__tsan_release) __tsan_release(clock);
}
void announce(const Fiber& next) {
  if (__tsan_switch_to_fiber) __tsan_switch_to_fiber(next.sanitizer, kWithoutSync);
}

// ucontext starts each fiber. The builtins switch between them, without a system call each time.
[[noreturn]] __attribute__((noinline)) void jump(Fiber& to) {
  announce(to);
  __builtin_longjmp(to.registers, 1);
}

__attribute__((noinline)) void yield() {
  if (!__builtin_setjmp(fibers[current].registers)) jump(scheduler);
}

void run_thread() {
  acquire(&block_start);
  shim::run_kernel(arguments.data());
  release(&block_end);
  fibers[current].finished = true, ++progress;
  jump(scheduler);
}

__attribute__((noinline)) void resume() {
  static char* const stacks = static_cast<char*>(std::malloc(thread_count * kStackBytes));
  static ucontext_t context;
  if (__builtin_setjmp(scheduler.registers)) return;
  if (fibers[current].started) jump(fibers[current]);
  fibers[current].started = true;
  getcontext(&context);
  context.uc_stack = {stacks + current * kStackBytes, 0, kStackBytes};
  makecontext(&context, run_thread, 0);
  announce(fibers[current]);
  setcontext(&context);
}

// Everyone's values, once all `count` have given theirs.
const uint64_t* meet(Meeting& meeting, uint64_t& rounds, unsigned count, uint64_t value) {
  uint64_t* const values = meeting.values[rounds++ % 2];
  values[current % count] = value;
  ++meeting.arrivals, ++progress;
  while (meeting.arrivals < rounds * count) yield();
  return values;
}

void run_block(size_t shared_bytes) {
  shared_memory = static_cast<unsigned char*>(std::malloc(shared_bytes));
  std::memset(shared_memory, 0xff, shared_bytes);
  of_block.arrivals = 0;
  for (Meeting& meeting : of_warp) meeting.arrivals = 0;
  for (unsigned t = 0; t < thread_count; ++t) {
    if (__tsan_create_fiber && !fibers[t].sanitizer) fibers[t].sanitizer = __tsan_create_fiber(0);
    fibers[t].started = fibers[t].finished = false, fibers[t].barriers = fibers[t].exchanges = 0;
  }
  release(&block_start);
  for (bool running = true; running;) {
    const uint64_t before = progress;
    running = false;
    for (unsigned i = 0; i < thread_count; ++i) {
      current = current_block % 2 ? thread_count - 1 - i : i;
      if (!fibers[current].finished) running = true, resume();
    }
    if (running && progress == before) fail("a barrier or shuffle that only some threads reach");
  }
  acquire(&block_end);
  std::free(shared_memory);
}

void read(void* data, size_t bytes) {
  if (std::fread(data, 1, bytes, stdin) != bytes) fail("the launch ends too soon");
}

size_t read_number() {
  uint64_t number;
  read(&number, sizeof number);
  return number;
}

}  // namespace

unsigned shim::thread() { return current; }
unsigned shim::block() { return current_block; }
unsigned shim::blocks() { return block_count; }
unsigned char* shim::shared() { return shared_memory; }

bool shim::is_removed(int barrier) {
  return std::atoi(std::getenv("NLM_REMOVED_BARRIER")) == barrier;
}

bool shim::barrier(bool vote) {
  void* const clock = &barrier_clocks[fibers[current].barriers % 2];
  release(clock);
  const uint64_t* votes = meet(of_block, fibers[current].barriers, thread_count, vote);
  acquire(clock);
  for (unsigned t = 0; t < thread_count; ++t) vote |= votes[t];
  return vote;
}

uint64_t shim::exchange(uint64_t value, int lane) {
  return meet(of_warp[current / kWarp], fibers[current].exchanges, kWarp, value)[lane];
}

unsigned shim::ballot(bool vote) {
  const uint64_t* votes = meet(of_warp[current / kWarp], fibers[current].exchanges, kWarp, vote);
  unsigned bits = 0;
  for (unsigned lane = 0; lane < kWarp; ++lane) bits |= unsigned(votes[lane]) << lane;
  return bits;
}

int main() {
  if (__tsan_get_current_fiber) scheduler.sanitizer = __tsan_get_current_fiber();
  block_count = unsigned(read_number()), thread_count = unsigned(read_number());
  const size_t shared_bytes = read_number();
  arguments.resize(read_number());
  read(arguments.data(), arguments.size());
  std::vector<std::vector<char>> arrays(read_number());
  for (std::vector<char>& array : arrays) {
    char* const pointer = &arguments[read_number()];
    array = std::vector<char>(read_number());
    read(array.data(), array.size());
    const char* const address = array.data();
    std::memcpy(pointer, &address, sizeof address);
  }
  for (current_block = 0; current_block < block_count; ++current_block) run_block(shared_bytes);
  for (const std::vector<char>& array : arrays) std::fwrite(array.data(), 1, array.size(), stdout);
}
