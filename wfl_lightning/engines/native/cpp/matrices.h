// Matrix multiplication of any size, blocked for the cache after Goto and van de Geijn (2008).
//
// Each sum is taken in the order of its terms, so the blocking does not change the result.
#pragma once

#include "stage.h"
#include "tiles.h"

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

constexpr int panel = 2 * lanes, height = registers > 16 ? 10 : 6;
// The floats of the right factor that are held at a time, in the second-level cache.
constexpr int held = 48 * 1024, least_depth = 192;
// The right factor is read where it lies if this few rows meet it, and so is a left one whose columns are this near.
constexpr int few_rows = 32, near = 64;

// Copies the right factor into panels of whole vectors, each contiguous. What lies beyond its columns is not used.
inline void pack(Matrix right, int depth, int columns, float* panels) {
  const int whole = columns - columns % panel;
  if (right.column_step != 1 && depth >= lanes) {
    for (int first = 0; first < columns; first += lanes) {
      float* to = panels + Index{first - first % panel} * depth + first % panel;
      for (int next = 0; next < depth; next += lanes) {
        const int k = smaller(next, depth - lanes);
        transpose_square<lanes>(right.from(k, first).values, right.column_step, to + k * panel, panel, columns - first);
      }
    }
    return;
  }
  for (int k = 0; columns % lanes != 0 && k < depth; k++) {
    store(panels + Index{whole} * depth + k * panel + (columns - whole) / lanes * lanes, Vector<lanes>{});
  }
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

struct Panels {
  const float *whole, *edge;  // the edge, which is narrower, is always packed
  Index row_step, step;       // of the whole ones
};

inline Panels as_panels(Matrix right, int left_rows, int depth, int columns, float* room) {
  const int whole = columns - columns % panel;
  float* edge = room + Index{whole} * depth;
  if (right.column_step != 1 || left_rows > few_rows) {
    pack(right, depth, columns, room);
    return {room, edge, panel, Index{panel} * depth};
  }
  if (whole < columns) pack(right.from(0, whole), depth, columns - whole, edge);
  return {right.values, edge, right.row_step, panel};
}

struct Strip {
  Matrix left;
  const Panels& right;
  float* product;
  Index product_step;
  int depth, columns;
  bool adds;
  Upcoming& upcoming;
};

template <int Rows, int Vectors>
NOT_INLINED void fill_tiles(const Strip& strip, const float* first, Index right_step, float* to, Index to_step,
                            int tiles) {
  constexpr int half = Rows / 2;
  const Index row_step = strip.left.row_step, column_step = strip.left.column_step;
  for (; tiles > 0; tiles--, to += panel, first += strip.right.step) {
    Tile<Rows, Vectors, lanes> tile;
    if (strip.adds) tile.read(to, to_step);
    const float *left = strip.left.values, *right = first;
    for (int rest = strip.depth; rest > 0; rest -= Upcoming::at_a_time) {
      strip.upcoming.fetch_some();
      for (int k = smaller(rest, Upcoming::at_a_time); k > 0; k--, left += column_step, right += right_step) {
        const float* lower = left + half * row_step;  // the halves share their offsets, which saves registers
        hide(left), hide(lower);
        const auto factor = [&](int row) { return row < half ? left[row * row_step] : lower[(row - half) * row_step]; };
        tile.add_outer(factor, right);
      }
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
  const Panels& right = strip.right;
  if (whole > 0)
    fill_tiles<Rows, 2>(strip, right.whole, right.row_step, strip.product, strip.product_step, whole / panel);
  if (rest == 0) return;
  float* corner = strip.product + whole;
  if (rest == lanes) return fill_tiles<Rows, 1>(strip, right.edge, panel, corner, strip.product_step, 1);
  float edge[Rows][panel];
  if (strip.adds) clear(edge[0], Rows * panel);
  for (int row = 0; strip.adds && row < rows; row++) copy(corner + row * strip.product_step, edge[row], rest);
  (rest > lanes ? fill_tiles<Rows, 2> : fill_tiles<Rows, 1>)(strip, right.edge, panel, edge[0], panel, 1);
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
  float* room = scratch.panels.reserve(Index{block_depth} * block_width);
  float* gathered = scratch.strip.reserve(Index{block_depth} * height);
  for (int column = 0; column < columns; column += block_width) {
    for (int k = 0; k < depth; k += block_depth) {
      const int terms = smaller(block_depth, depth - k), width = smaller(block_width, columns - column);
      const Panels panels = as_panels(right.from(k, column), rows, terms, width, room);
      for (int row = 0, count = 0; row < rows; row += count) {
        const int rest = rows - row;  // the last two strips share what is left, since a low one is slow
        count = rest <= height ? rest : smaller(height, divide_up(rest, 2));
        Matrix part = left.from(row, k);
        if (part.column_step > near) {
          transpose(part.values, part.column_step, gathered, terms, terms, count);
          part = {gathered, terms, 1};
        }
        float* corner = product + row * product_step + column;
        fill_strip<height>({part, panels, corner, product_step, terms, width, adds || k > 0, scratch.upcoming}, count);
      }
    }
  }
}

}  // namespace wfl
