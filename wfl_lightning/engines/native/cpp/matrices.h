// Matrix multiplication of any size, blocked for the cache after Goto and van de Geijn (2008).
//
// Each sum is taken in the order of its terms, so the blocking does not change the result.
#pragma once

#include "stage.h"
#include "tile.h"
#include "transpose.h"

namespace wfl {

// One of the two steps is 1.
struct Matrix {
  const float* values;
  Index row_step, column_step;

  Matrix from(Index row, Index column) const {
    return {values + row * row_step + column * column_step, row_step, column_step};
  }
  Matrix transposed() const { return {values, column_step, row_step}; }
};

namespace blocked {

constexpr int panel = 2 * lanes, height = registers > 16 ? 8 : 6;
// The floats of the right factor that are held at a time, in the second-level cache.
constexpr int held = 48 * 1024, least_depth = 192;

// Copies the right factor into panels of whole vectors, each contiguous.
inline void pack(Matrix right, int depth, int columns, float* panels) {
  const int whole = columns - columns % panel;
  if (whole < columns) clear(panels + Index{whole} * depth, Index{panel} * depth);
  if (right.column_step != 1) {
    for (int first = 0; first < columns; first += panel) {
      transpose(right.from(0, first).values, right.column_step, panels + Index{first} * depth, panel,
                smaller(panel, columns - first), depth);
    }
    return;
  }
  for (int k = 0; k < depth; k++) {
    const float* row = right.from(k, 0).values;
    float* to = panels + k * panel;
    for (int first = 0; first < whole; first += panel, to += Index{panel} * depth) {
      store(to, load<lanes>(row + first));
      store(to + lanes, load<lanes>(row + first + lanes));
    }
    copy_few(row + whole, to, columns - whole);
  }
}

struct Strip {
  const float *left, *panels;
  float* product;
  Index left_step, product_step;
  int depth, columns;
  bool adds;
};

template <int Rows, int Vectors>
NOT_INLINED void fill_tiles(const Strip& strip, const float* right, float* to, Index to_step, int tiles) {
  const Index left_step = strip.left_step;
  const int depth = strip.depth;
  for (; tiles > 0; tiles--, to += panel) {
    Tile<Rows, Vectors, lanes> tile;
    if (strip.adds) tile.read(to, to_step);
    const float* left = strip.left;
    _Pragma("GCC unroll 2") for (int k = 0; k < depth; k++, left++, right += panel) {
      hide(left);
      tile.add_outer([&](int row) { return left[row * left_step]; }, right);
    }
    tile.write(to, to_step);
  }
}

template <int Rows>
void fill_strip(const Strip& strip, int rows) {
  if constexpr (Rows > 1) {
    if (rows < Rows) return fill_strip<Rows - 1>(strip, rows);
  }
  const int rest = strip.columns % panel, whole = strip.columns - rest;
  fill_tiles<Rows, 2>(strip, strip.panels, strip.product, strip.product_step, whole / panel);
  if (rest == 0) return;
  float edge[Rows][panel];
  if (strip.adds) clear(edge[0], Rows * panel);
  float* corner = strip.product + whole;
  for (int row = 0; strip.adds && row < rows; row++) copy(corner + row * strip.product_step, edge[row], rest);
  (rest > lanes ? fill_tiles<Rows, 2> : fill_tiles<Rows, 1>)(strip, strip.panels + Index{whole} * strip.depth, edge[0],
                                                             panel, 1);
  for (int row = 0; row < rows; row++) copy_few(edge[row], corner + row * strip.product_step, rest);
}

}  // namespace blocked

// Writes (rows × depth) × (depth × columns) to `product`, or adds it.
NOT_INLINED inline void multiply(Scratch& scratch, Matrix left, Matrix right, float* product, Index product_step,
                                 int rows, int depth, int columns, bool adds = false) {
  using namespace blocked;
  const int deepest = larger(least_depth, held / round_up(columns, panel));
  const int block_depth = divide_up(depth, divide_up(depth, deepest));
  const int widest = larger(held / block_depth / panel, 1) * panel;
  const int block_width = round_up(divide_up(columns, divide_up(columns, widest)), panel);
  float* panels = scratch.panels.reserve(Index{block_depth} * block_width);
  float* gathered = scratch.strip.reserve(Index{block_depth} * height);
  for (int column = 0; column < columns; column += block_width) {
    for (int k = 0; k < depth; k += block_depth) {
      const int terms = smaller(block_depth, depth - k), width = smaller(block_width, columns - column);
      pack(right.from(k, column), terms, width, panels);
      for (int row = 0, count = 0; row < rows; row += count) {
        const int rest = rows - row;  // the last two strips share what is left, since a low one is slow
        count = rest <= height ? rest : smaller(height, divide_up(rest, 2));
        Matrix part = left.from(row, k);
        if (part.column_step != 1) {
          transpose(part.values, part.column_step, gathered, terms, terms, count);
          part = {gathered, terms, 1};
        }
        fill_strip<height>({part.values, panels, product + row * product_step + column, part.row_step, product_step,
                            terms, width, adds || k > 0},
                           count);
      }
    }
  }
}

}  // namespace wfl
