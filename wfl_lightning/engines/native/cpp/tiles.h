// Work on small matrices in registers: the inner loops of every convolution and dense layer.
#pragma once

#include <utility>

#include "vectors.h"

namespace wfl {

// A part of a product. The left factor is read one value at a time, so it may have any layout, such as the overlapping
// patches of an image. The right factor and the product are read in vectors along their rows.
template <int Rows, int Vectors, int Width>
class Tile {
 public:
  static constexpr int rows = Rows, columns = Vectors * Width;

  INLINE Tile() {
    UNROLLED_FOR(int row = 0; row < Rows; row++) {
      UNROLLED_FOR(int part = 0; part < Vectors; part++) sums_[row][part] = Vector<Width>{};
    }
  }

  INLINE void read(const float* from, Index row_step) {
    UNROLLED_FOR(int row = 0; row < Rows; row++) {
      UNROLLED_FOR(int part = 0; part < Vectors; part++) {
        sums_[row][part] = load<Width>(from + row * row_step + part * Width);
      }
    }
  }

  // Adds the outer product of the column left(0), left(1), ... and the row at `right`.
  template <class Left>
  INLINE void add_outer(Left left, const float* right) {
    Vector<Width> parts[Vectors];
    UNROLLED_FOR(int part = 0; part < Vectors; part++) parts[part] = load<Width>(right + part * Width);
    UNROLLED_FOR(int row = 0; row < Rows; row++) {
      const float factor = left(row);
      UNROLLED_FOR(int part = 0; part < Vectors; part++) sums_[row][part] += factor * parts[part];
    }
  }

  // Adds the sum over k < depth of left[row × RowStep + k × LeftStep] × right[k × RightStep + column].
  template <Index RowStep, Index LeftStep, Index RightStep>
  INLINE void add_product(const float* left, const float* right, int depth) {
    _Pragma("GCC unroll 1") for (int k = 0; k < depth; k++, left += LeftStep, right += RightStep) {
      hide(left);
      add_outer([&](int row) { return left[row * RowStep]; }, right);
    }
  }

  INLINE void write(float* to, Index row_step) const {
    UNROLLED_FOR(int row = 0; row < Rows; row++) {
      UNROLLED_FOR(int part = 0; part < Vectors; part++) store(to + row * row_step + part * Width, sums_[row][part]);
    }
  }

  // The rows may overlap.
  INLINE void add_to(float* to, Index row_step) const {
    UNROLLED_FOR(int row = 0; row < Rows; row++) {
      UNROLLED_FOR(int part = 0; part < Vectors; part++) {
        float* at = to + row * row_step + part * Width;
        store(at, load<Width>(at) + sums_[row][part]);
      }
    }
  }

 private:
  Vector<Width> sums_[Rows][Vectors];
};

// The rows of the tallest tile that leaves registers for its factors.
constexpr int tallest_tile(int vectors) { return smaller((registers - vectors - 2) / vectors, 16); }

// Calls fill(tile, row, column) with empty tiles that cover columns First and up of a Rows × Columns product.
template <int Rows, int Columns, int Width = lanes, int First = 0, class Fill>
INLINE void cover(Fill fill) {
  constexpr int vectors = smaller((Columns - First) / Width, registers / 8);
  if constexpr (vectors > 0) {
    constexpr int span = vectors * Width, end = Columns - (Columns - First) % span;
    constexpr int height = divide_up(Rows, divide_up(Rows, tallest_tile(vectors))), rest = Rows % height;
    for (int column = First; column < end; column += span) {
      _Pragma("GCC unroll 1") for (int row = 0; row < Rows - rest; row += height) {
        fill(Tile<height, vectors, Width>(), row, column);
      }
      if constexpr (rest > 0) fill(Tile<rest, vectors, Width>(), Rows - rest, column);
    }
    cover<Rows, Columns, Width, end>(fill);
  } else if constexpr (First < Columns) {
    cover<Rows, Columns, Width / 2, First>(fill);
  }
}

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
