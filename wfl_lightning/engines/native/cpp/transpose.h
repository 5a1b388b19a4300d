// Transposing a matrix, a square at a time in registers.
#pragma once

#include <utility>

#include "vectors.h"

namespace wfl {

// Alternates between the values of two vectors, from lane First on.
template <int First, class V, int... Lane>
INLINE V interleaved(V a, V b, std::integer_sequence<int, Lane...>) {
  return V{(Lane % 2 == 0 ? a : b)[First + Lane / 2]...};
}

// Interleaving the upper rows with the lower ones, log2(Side) times, transposes them.
// If there are fewer than Side rows, the last one is repeated.
template <int Side>
INLINE void transpose_square(const float* from, Index from_step, float* to, Index to_step, int present = Side) {
  constexpr auto all = std::make_integer_sequence<int, Side>();
  Vector<Side> rows[Side], mixed[Side];
  UNROLLED_FOR(int row = 0; row < Side; row++) rows[row] = load<Side>(from + smaller(row, present - 1) * from_step);
  UNROLLED_FOR(int reach = 1; reach < Side; reach *= 2) {
    UNROLLED_FOR(int row = 0; row < Side / 2; row++) {
      mixed[2 * row] = interleaved<0>(rows[row], rows[row + Side / 2], all);
      mixed[2 * row + 1] = interleaved<Side / 2>(rows[row], rows[row + Side / 2], all);
    }
    UNROLLED_FOR(int row = 0; row < Side; row++) rows[row] = mixed[row];
  }
  UNROLLED_FOR(int row = 0; row < Side; row++) store(to + row * to_step, rows[row]);
}

// Writes the rows of `from` as the columns of `to`. Each step leads from one row to the next.
// It takes the largest squares that fit. The last ones overlap their neighbours, so that no edge is left.
template <int Side = lanes>
NOT_INLINED void transpose(const float* from, Index from_step, float* to, Index to_step, int rows, int columns) {
  if constexpr (Side < 4) {
    for (int row = 0; row < rows; row++) {
      for (int column = 0; column < columns; column++) to[column * to_step + row] = from[row * from_step + column];
    }
  } else if (rows < Side || columns < Side) {
    transpose<Side / 2>(from, from_step, to, to_step, rows, columns);
  } else {
    constexpr int band = 16;  // rows that fill a cache line of `to`
    for (int top = 0; top < rows; top += band) {
      for (int left = 0; left < columns; left += Side) {
        for (int next = top; next < smaller(top + band, rows); next += Side) {
          const int row = smaller(next, rows - Side), column = smaller(left, columns - Side);
          transpose_square<Side>(from + row * from_step + column, from_step, to + column * to_step + row, to_step);
        }
      }
    }
  }
}

}  // namespace wfl
