// Runs a formula's steps on one chunk of elements after another, so that all that lies between
// its loads and its stores stays in the cache.
#pragma once

#include "block.h"
#include "elementary.h"

namespace nlm::NLM_ISA {

constexpr int kChunkBytes = 2048;
// A task is so many steps of whole chunks, which is worth waking a thread for.
constexpr int64_t kStepsInTask = 1024;
// Loops take so many vectors at a time.
constexpr int kUnrolled = 4;
template <class T> constexpr int kRun = kUnrolled * kLanes<T>;
constexpr int kLastAxis = NLM_AXES - 1;

// Part of a long line along the last axis, or several short lines.
struct Chunk {
  int64_t line, start;
  int lines, length;
  NLM_INLINE int count() const { return lines * length; }
};

struct Chunks {
  int64_t lines = 1, length, per_line, count;
  int lines_in_one, longest;

  Chunks(const nlm_formula& p, int capacity) : length(p.size[kLastAxis]) {
    for (int axis = 0; axis < kLastAxis; ++axis) lines *= p.size[axis];
    longest = int(lesser<int64_t>(length, capacity));
    lines_in_one = int(lesser<int64_t>(lines, capacity / longest));
    per_line = ceil_div<int64_t>(length, longest);
    count = ceil_div<int64_t>(lines, lines_in_one) * per_line;
  }

  Chunk operator[](int64_t i) const {
    const int64_t line = i / per_line * lines_in_one, start = i % per_line * longest;
    return {line, start, int(lesser<int64_t>(lines_in_one, lines - line)),
            int(lesser<int64_t>(longest, length - start))};
  }
};

// Gives each step a slot for its result, which no step that is still needed has. Returns how many.
inline int assign_slots(const nlm_formula& p, int* slots) {
  const Array<int64_t> last_use(p.step_count);
  const Array<int> vacant(p.step_count);
  for (int64_t s = 0; s < p.step_count; ++s)
    for (int i = 0; i < inputs_of(p.steps[s]); ++i) last_use[p.steps[s].inputs[i]] = s;
  int count = 0, vacancies = 0;
  for (int64_t s = 0; s < p.step_count; ++s) {
    if (p.steps[s].operation != NLM_STORE) slots[s] = vacancies ? vacant[--vacancies] : count++;
    for (int i = 0; i < inputs_of(p.steps[s]); ++i) {
      const int64_t input = p.steps[s].inputs[i];
      if (last_use[input] == s) vacant[vacancies++] = slots[input], last_use[input] = 0;
    }
  }
  return count;
}

template <class T> class Evaluator {
 public:
  Evaluator(const nlm_formula& p, const Chunks& chunks, const int* slots, int slot_count)
      : p_(p),
        slots_(slots),
        pitch_(ceil_div(chunks.lines_in_one * chunks.longest, kRun<T>) * kRun<T> + kLanes<T>),
        most_lines_(chunks.lines_in_one),
        cells_(int64_t(slot_count) * pitch_),
        runs_(p.step_count * kRun<T>),
        results_(p.step_count),
        line_starts_(p.operand_count * most_lines_),
        spreads_(p.operand_count),
        has_moved_(p.operand_count) {}

  void run(Chunk chunk) {
    chunk_ = chunk;
    locate();
    for (int64_t s = 0; s < p_.step_count; ++s)
      results_[s] = stands(s) ? Result{results_[s].values, false, false} : take(s);
    is_first_ = false;
  }

 private:
  using V = Vec<T>;
  // A result that is the same all over the chunk is kept as one run of vectors, which its step
  // has to itself. It serves later chunks too, until something that it rests on is new.
  struct Result {
    const T* values;
    bool varies, is_new = true;
  };
  struct Room {
    T *cells, *run;
  };
  enum class Spread { kUniform, kDense, kScattered };

  // Finds where each operand has the chunk's lines.
  void locate() {
    int64_t index[kLastAxis], rest = chunk_.line;
    for (int axis = kLastAxis - 1; axis >= 0; --axis) {
      index[axis] = rest ? rest % p_.size[axis] : 0;
      rest = rest ? rest / p_.size[axis] : 0;
    }
    for (int line = 0; line < chunk_.lines; ++line) {
      for (int64_t o = 0; o < p_.operand_count; ++o) {
        const int64_t* strides = p_.strides + o * NLM_AXES;
        int64_t at = chunk_.start * strides[kLastAxis];
        for (int axis = 0; axis < kLastAxis; ++axis) at += index[axis] * strides[axis];
        if (line == 0) has_moved_[o] = is_first_ || line_starts_[o * most_lines_] != at;
        line_starts_[o * most_lines_ + line] = at;
      }
      for (int axis = kLastAxis - 1; axis >= 0 && ++index[axis] == p_.size[axis]; --axis)
        index[axis] = 0;
    }
    for (int64_t o = 0; o < p_.operand_count; ++o) spreads_[o] = spread_of(o);
  }

  Spread spread_of(int64_t operand) const {
    const int64_t stride = stride_of(operand), *starts = &line_starts_[operand * most_lines_];
    for (int line = 1; line < chunk_.lines; ++line)
      if (starts[line] != starts[0] + stride * line * chunk_.length) return Spread::kScattered;
    return stride == 0 ? Spread::kUniform : stride == 1 ? Spread::kDense : Spread::kScattered;
  }

  NLM_INLINE int64_t stride_of(int64_t operand) const {
    return p_.strides[operand * NLM_AXES + kLastAxis];
  }
  NLM_INLINE T* line_of(const nlm_step& step, int line) const {
    return static_cast<T*>(p_.operands[step.operand]) + step.offset +
           line_starts_[step.operand * most_lines_ + line];
  }

  // Whether a step's last result still holds.
  NLM_INLINE bool stands(int64_t s) const {
    const nlm_step& step = p_.steps[s];
    if (is_first_ || results_[s].varies || step.operation == NLM_STORE) return false;
    if (step.operation == NLM_LOAD)
      return spreads_[step.operand] == Spread::kUniform && !has_moved_[step.operand];
    for (int i = 0; i < inputs_of(step); ++i)
      if (results_[step.inputs[i]].is_new) return false;
    return true;
  }

  NLM_INLINE Result uniform(T value, T* out) const {
    NLM_EACH(u, Count<kUnrolled>{}) store(out + u * kLanes<T>, splat(value));
    return {out, false};
  }

  NLM_INLINE void copy_line(const T* from, int64_t from_stride, T* to, int64_t to_stride) const {
    const int length = chunk_.length;
    int x = 0;
    if (to_stride == 1 && from_stride == 1)
      for (; x + kLanes<T> <= length; x += kLanes<T>) store(to + x, load(from + x));
    if (to_stride == 1 && from_stride == 0)
      for (; x + kLanes<T> <= length; x += kLanes<T>) store(to + x, splat(*from));
    for (; x < length; ++x) to[x * to_stride] = from[x * from_stride];
  }

  Result read(const nlm_step& step, Room room) const {
    const Spread spread = spreads_[step.operand];
    if (spread == Spread::kUniform) return uniform(*line_of(step, 0), room.run);
    if (spread == Spread::kDense && chunk_.count() % kRun<T> == 0) return {line_of(step, 0), true};
    for (int line = 0; line < chunk_.lines; ++line)
      copy_line(line_of(step, line), stride_of(step.operand), room.cells + line * chunk_.length, 1);
    return {room.cells, true};
  }

  void write(const nlm_step& step, Result from) const {
    for (int line = 0; line < chunk_.lines; ++line)
      copy_line(from.values + from.varies * line * chunk_.length, from.varies, line_of(step, line),
                stride_of(step.operand));
  }

  template <class Function, class... Inputs>
  NLM_INLINE Result map(Room room, Function function, Inputs... inputs) const {
    const bool varies = (inputs.varies || ...);
    T* out = varies ? room.cells : room.run;
    const int64_t count = varies ? chunk_.count() : 1;
    for (int64_t x = 0; x < count; x += kRun<T>) {
      V run[kUnrolled];
      NLM_EACH(u, Count<kUnrolled>{}) run[u] = function(load(inputs.values + u * kLanes<T>)...);
      store_all(out + x, run);
      ((inputs.values += inputs.varies * kRun<T>), ...);
    }
    return {out, varies};
  }

  NLM_INLINE Result take(int64_t s) {
    const nlm_step& step = p_.steps[s];
    const Room out{cells_.data() + int64_t(slots_[s]) * pitch_, runs_.data() + s * kRun<T>};
    if (step.operation == NLM_LOAD) return read(step, out);
    if (step.operation == NLM_NUMBER) return uniform(T(step.number), out.run);
    const Result a = results_[step.inputs[0]], b = results_[step.inputs[1]];
    const V one = splat(T(1)), zero = {};
    switch (step.operation) {
      case NLM_STORE:
        return write(step, a), a;
      case NLM_ADD:
        return map(out, [](V x, V y) { return x + y; }, a, b);
      case NLM_SUBTRACT:
        return map(out, [](V x, V y) { return x - y; }, a, b);
      case NLM_MULTIPLY:
        return map(out, [](V x, V y) { return x * y; }, a, b);
      case NLM_DIVIDE:
        return map(out, [](V x, V y) { return x / y; }, a, b);
      case NLM_MAXIMUM:
        return map(out, [](V x, V y) { return x == x ? (x > y ? x : y) : x; }, a, b);
      case NLM_MINIMUM:
        return map(out, [](V x, V y) { return x == x ? (x < y ? x : y) : x; }, a, b);
      case NLM_LESS:
        return map(out, [=](V x, V y) { return x < y ? one : zero; }, a, b);
      case NLM_AT_MOST:
        return map(out, [=](V x, V y) { return x <= y ? one : zero; }, a, b);
      case NLM_EQUAL:
        return map(out, [=](V x, V y) { return x == y ? one : zero; }, a, b);
      case NLM_SELECT:
        return map(
            out, [](V x, V y, V z) { return x != 0 ? y : z; }, a, b, results_[step.inputs[2]]);
      case NLM_ABSOLUTE:
        return map(out, [=](V x) { return x <= 0 ? zero - x : x; }, a);
      case NLM_ROOT:
        return map(out, [](V x) { return square_root<T>(x); }, a);
      case NLM_EXP:
        return map(out, [](V x) { return exponential(x); }, a);
      default:
        return map(out, [](V x) { return logarithm(x); }, a);
    }
  }

  const nlm_formula& p_;
  const int* slots_;
  const int pitch_, most_lines_;
  Array<T> cells_, runs_;
  Array<Result> results_;
  Array<int64_t> line_starts_;
  Array<Spread> spreads_;
  Array<bool> has_moved_;
  Chunk chunk_{};
  bool is_first_ = true;
};

inline bool step_ok(const nlm_formula& p, int64_t place) {
  const nlm_step& step = p.steps[place];
  if (step.operation < NLM_LOAD || step.operation > NLM_LOG) return false;
  for (int i = 0; i < 3; ++i) {
    const int64_t input = step.inputs[i];
    const bool is_result = input >= 0 && input < place && p.steps[input].operation != NLM_STORE;
    if (i < inputs_of(step) ? !is_result : input != 0) return false;
  }
  return step.operand >= 0 && step.operand < p.operand_count && p.operands[step.operand];
}

inline bool evaluate_ok(const nlm_formula& p) {
  if (p.step_count < 1 || !p.steps || !p.strides || !p.operands) return false;
  for (int axis = 0; axis < NLM_AXES; ++axis)
    if (p.size[axis] < 1) return false;
  for (int64_t place = 0; place < p.step_count; ++place)
    if (!step_ok(p, place)) return false;
  return true;
}

template <class T> void evaluate(const nlm_context& context, const nlm_formula& p) {
  const Chunks chunks(p, kChunkBytes / sizeof(T));
  const Array<int> slots(p.step_count);
  const int slot_count = assign_slots(p, slots.data());
  const int64_t in_task = ceil_div(kStepsInTask, p.step_count);
  in_parallel(context, ceil_div(chunks.count, in_task), [&](TaskQueue& queue) {
    Evaluator<T> evaluator(p, chunks, slots.data(), slot_count);
    for (int64_t task; (task = queue.next()) >= 0;)
      for (int64_t i = task * in_task; i < lesser(chunks.count, (task + 1) * in_task); ++i)
        evaluator.run(chunks[i]);
  });
}

}  // namespace nlm::NLM_ISA
