// The Toom-Cook transforms behind Winograd's convolution, for 4 outputs of a filter with 3 or 5 taps.
//
// With them a correlation is gather<outputs>(spread<filter>(g) × spread<inputs>(d)): one product for each point at
// which the polynomials are evaluated. See Lavin and Gray, "Fast Algorithms for Convolutional Neural Networks", 2016.
#pragma once

#include "shapes.h"

namespace wfl {

constexpr int tile_side = 4;

enum class Side { inputs, filter, outputs };

// A matrix with a row for each point: zero, then pairs +p and -p, then infinity.
template <int Taps, Side Which>
struct Transform {
  static_assert(Taps == 3 || Taps == 5);
  static constexpr int points = tile_side + Taps - 1, last = points - 1;
  static constexpr int values = Which == Side::inputs ? points : Which == Side::filter ? Taps : tile_side;
  float entries[points][values] = {};

  // Points near 1 and their reciprocals lose the least to rounding.
  static constexpr double point(int index) {
    constexpr double six[] = {0, 1.5, -1.5, 0.625, -0.625}, eight[] = {0, 1, -1, 2, -2, 0.5, -0.5};
    return Taps == 3 ? six[index] : eight[index];
  }

  constexpr Transform() {
    for (int row = 0; row < points; row++) {
      // The polynomial whose roots are the other finite points, and its value at this one.
      double polynomial[points] = {1}, value = 1;
      for (int other = 0; other < last; other++) {
        if (other == row) continue;
        for (int k = last; k >= 0; k--) polynomial[k] = (k > 0 ? polynomial[k - 1] : 0) - point(other) * polynomial[k];
        if (row < last) value *= point(row) - point(other);
      }
      double power = Which == Side::filter ? 1 / value : 1;
      for (int k = 0; k < values; k++) {
        entries[row][k] = static_cast<float>(Which == Side::inputs ? polynomial[k]
                                             : row < last          ? power
                                                                   : k == values - 1);
        if (row < last) power *= point(row);
      }
    }
  }
};

// Along an axis with one tap, as in a 1-D convolution, there is nothing to transform.
template <Side Which>
struct Transform<1, Which> {
  static constexpr int points = 1, values = 1;
};

template <class T>
constexpr T matrix{};

// Sums start from -0, which the compiler may drop, and skip the zeros of the matrix.
template <class V>
INLINE void add_term(V& sum, float factor, V value) {
  if (factor != 0) sum += factor * value;
}

// Multiplies by the matrix. The rows of +p and -p differ only in the sign of their odd entries.
template <class T, class V, class Read, class Write>
INLINE void spread_line(Read read, Write write) {
  V values[T::values], first = -V{}, last = -V{};
  UNROLLED_FOR(int k = 0; k < T::values; k++) {
    values[k] = read(k);
    add_term(first, matrix<T>.entries[0][k], values[k]);
    add_term(last, matrix<T>.entries[T::last][k], values[k]);
  }
  write(0, first);
  UNROLLED_FOR(int row = 1; row < T::last; row += 2) {
    V even = -V{}, odd = -V{};
    UNROLLED_FOR(int k = 0; k < T::values; k++) add_term(k % 2 ? odd : even, matrix<T>.entries[row][k], values[k]);
    write(row, even + odd);
    write(row + 1, even - odd);
  }
  write(T::last, last);
}

// Multiplies by the transposed matrix.
template <class T, class V, class Read, class Write>
INLINE void gather_line(Read read, Write write) {
  V values[T::values];
  const V first = read(0), last = read(T::last);
  UNROLLED_FOR(int k = 0; k < T::values; k++) {
    values[k] = -V{};
    add_term(values[k], matrix<T>.entries[0][k], first);
    add_term(values[k], matrix<T>.entries[T::last][k], last);
  }
  UNROLLED_FOR(int row = 1; row < T::last; row += 2) {
    const V plus = read(row), minus = read(row + 1), even = plus + minus, odd = plus - minus;
    UNROLLED_FOR(int k = 0; k < T::values; k++) add_term(values[k], matrix<T>.entries[row][k], k % 2 ? odd : even);
  }
  UNROLLED_FOR(int k = 0; k < T::values; k++) write(k, values[k]);
}

// Takes the rectangle of values read(row, column) to a rectangle of points, which lie `step` apart.
template <class Down, class Across, int Width, class Read>
INLINE void spread(Read read, float* points, Index step) {
  using V = Vector<Width>;
  V half[Down::points][Across::values];
  UNROLLED_FOR(int column = 0; column < Across::values; column++) {
    if constexpr (Down::points == 1) {
      half[0][column] = read(0, column);
    } else {
      spread_line<Down, V>([&](int row) { return read(row, column); },
                           [&](int row, V value) { half[row][column] = value; });
    }
  }
  UNROLLED_FOR(int row = 0; row < Down::points; row++, points += Across::points * step) {
    spread_line<Across, V>([&](int k) { return half[row][k]; },
                           [&](int k, V value) { store(points + k * step, value); });
  }
}

// The transpose of `spread`, which hands its results to write(row, column, value).
template <class Down, class Across, int Width, class Write>
INLINE void gather(const float* points, Index step, Write write) {
  using V = Vector<Width>;
  V half[Down::points][Across::values];
  UNROLLED_FOR(int row = 0; row < Down::points; row++, points += Across::points * step) {
    gather_line<Across, V>([&](int k) { return load<Width>(points + k * step); },
                           [&](int k, V value) { half[row][k] = value; });
  }
  UNROLLED_FOR(int column = 0; column < Across::values; column++) {
    if constexpr (Down::points == 1) {
      write(0, column, half[0][column]);
    } else {
      gather_line<Down, V>([&](int row) { return half[row][column]; },
                           [&](int row, V value) { write(row, column, value); });
    }
  }
}

// Winograd's output for a patch of zeros carries the rounding errors of its neighbours. Where nothing shifts it, that
// would open a ReLU which PyTorch leaves shut. So outputs near zero are computed again, as they are defined.
// For one sample and stride 1. The weights lie in rows along the output channels, so far apart.
template <class In, class Out, class Filter>
NOT_INLINED void recompute_small_outputs(const float* inputs, const float* weights, Index channel_step, Index row_step,
                                         Index column_step, float* outputs) {
  constexpr int width = Out::width;
  using V = Vector<width>;
  V largest = {};
  for (Index at = 0; at < Out::size; at += width) {
    const V size = magnitude(load<width>(outputs + at));
    largest = size > largest ? size : largest;
  }
  float rounding = 0;
  for (int lane = 0; lane < width; lane++) rounding = largest[lane] > rounding ? largest[lane] : rounding;
  rounding *= 3e-5f;

  for (Index at = 0; at < Out::size; at += width) {
    const V size = magnitude(load<width>(outputs + at));
    if (sum_of_lanes(size < rounding ? size : V{}) == 0) continue;
    const int pixel = static_cast<int>(at / Out::pitch);
    V sums[Filter::columns] = {};
    for (int u = 0; u < Filter::rows; u++) {
      for (int v = 0; v < Filter::columns; v++) {
        const int row = pixel / Out::columns + u - Filter::top, column = pixel % Out::columns + v - Filter::left;
        if (!In::holds(row, column)) continue;
        const float* taps = weights + u * row_step + v * column_step + at % Out::pitch;
        for (int in = 0; in < In::channels; in++) {
          sums[v] += inputs[In::at(row, column) + in] * load<width>(taps + in * channel_step);
        }
      }
    }
    for (int v = 1; v < Filter::columns; v++) sums[0] += sums[v];
    store(outputs + at, sums[0]);
  }
}

}  // namespace wfl
