// Sums over the rows of `matrix`, or of `matrix - minus`, with the roundings of torch on one thread.
#include <stdint.h>

#include <vector>

namespace {

// Torch sums doubles in four vectors of four lanes. That makes 16 running sums, each of every 16th term.
constexpr int lanes = 4, chains = 4 * lanes;

struct Chains {
  double sums[chains] = {};

  template <class Term>
  void add_terms(Term term, int64_t first_turn, int64_t end_turn, const float* soon) {
    for (int64_t turn = first_turn; turn < end_turn; turn++) {
      __builtin_prefetch(soon + turn * chains);
      for (int chain = 0; chain < chains; chain++) sums[chain] += term(turn * chains + chain);
    }
  }

  void take_over(Chains& other) {
    for (int chain = 0; chain < chains; chain++) sums[chain] += other.sums[chain];
    other = {};
  }
};

// Sums up to 2^23 terms as a cascade: once a level has added 16 values, the next level takes over its sums.
// Meanwhile it fetches as many floats from `soon` on.
template <class Term>
double cascade_sum(Term term, int64_t count, const float* soon) {
  constexpr int depth = 4, span = 16;
  Chains levels[depth];
  const int64_t turns = count / chains, spans = turns / span;
  for (int64_t done = 1; done <= spans; done++) {
    Chains lowest;
    lowest.add_terms(term, (done - 1) * span, done * span, soon);
    levels[1].take_over(lowest);
    if (done % span == 0) levels[2].take_over(levels[1]);
    if (done % (span * span) == 0) levels[3].take_over(levels[2]);
  }
  levels[0].add_terms(term, spans * span, turns, soon);
  for (int level = 1; level < depth; level++) levels[0].take_over(levels[level]);

  double *sums = levels[0].sums, total = 0;
  const int64_t in_vectors = count - count % lanes;
  for (int64_t at = turns * chains; at < in_vectors; at++) sums[at % lanes] += term(at);
  for (int chain = lanes; chain < chains; chain++) sums[chain % lanes] += sums[chain];
  for (int64_t at = in_vectors; at < count; at++) total += term(at);
  for (int lane = 0; lane < lanes; lane++) total += sums[lane];
  return total;
}

constexpr int group = 4;

// Adds the next group of `rows` in their order. Those with no weight are left out.
template <class Entry>
void add_rows(Entry entry, const double* weights, int64_t rows, double* __restrict total, int64_t count) {
  if (rows >= group && weights[0] != 0 && weights[1] != 0 && weights[2] != 0 && weights[3] != 0) {
    const double first = weights[0], second = weights[1], third = weights[2], fourth = weights[3];
    for (int64_t at = 0; at < count; at++) {
      const double half = __builtin_fma(second, entry(1, at), __builtin_fma(first, entry(0, at), total[at]));
      total[at] = __builtin_fma(fourth, entry(3, at), __builtin_fma(third, entry(2, at), half));
    }
    return;
  }
  for (int64_t row = 0; row < rows && row < group; row++) {
    const double weight = weights[row];
    if (weight == 0) continue;
    for (int64_t at = 0; at < count; at++) total[at] = __builtin_fma(weight, entry(row, at), total[at]);
  }
}

// Calls work(value), where value(at) is an entry of the matrix or of the difference.
template <class Work>
void with_values(const float* matrix, const float* minus, Work work) {
  if (minus) return work([=](int64_t at) -> double { return matrix[at] - minus[at]; });
  work([=](int64_t at) -> double { return matrix[at]; });
}

}  // namespace

#pragma GCC visibility push(default)
extern "C" {

// A long row is summed in parts of `part_size`, and then their sums are.
void wfl_squared_norms(const float* matrix, const float* minus, int64_t rows, int64_t length, int64_t part_size,
                       double* norms) {
  constexpr int64_t ahead = 4096;
  std::vector<double> parts((length + part_size - 1) / part_size);
  with_values(matrix, minus, [&](auto value) {
    for (int64_t row = 0; row < rows; row++) {
      for (int64_t first = 0; first < length; first += part_size) {
        const int64_t start = row * length + first, count = length - first < part_size ? length - first : part_size;
        const auto square = [=](int64_t at) { return value(start + at) * value(start + at); };
        parts[first / part_size] = cascade_sum(square, count, matrix + start + ahead);
      }
      norms[row] = cascade_sum([&](int64_t at) { return parts[at]; }, parts.size(), matrix);
    }
  });
}

// Adds the weighted rows to `total`.
void wfl_weighted_rows(const float* matrix, const float* minus, int64_t rows, int64_t length, const double* weights,
                       double* total) {
  constexpr int64_t cached = 32768;
  with_values(matrix, minus, [&](auto value) {
    for (int64_t first = 0; first < length; first += cached) {
      const int64_t count = length - first < cached ? length - first : cached;
      for (int64_t row = 0; row < rows; row += group) {
        const auto entry = [=](int64_t offset, int64_t at) { return value((row + offset) * length + first + at); };
        add_rows(entry, weights + row, rows - row, total + first, count);
      }
    }
  });
}
}
#pragma GCC visibility pop
