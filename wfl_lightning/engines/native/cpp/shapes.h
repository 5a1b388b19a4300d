// The shapes of convolutions and poolings, which are known when compiling.
#pragma once

#include "stage.h"

namespace wfl {

// One sample's feature maps, channels last. Each pixel is padded up to `pitch`, so that it holds whole vectors.
// Whoever writes maps writes the padding too, with finite values that mean nothing.
template <int Channels, int Rows, int Columns, int Pitch>
struct Maps {
  static constexpr int channels = Channels, rows = Rows, columns = Columns, pitch = Pitch;
  static constexpr int pixels = Rows * Columns, width = Pitch % lanes == 0 ? lanes : narrow;
  static constexpr Index size = Index{pixels} * Pitch;

  static constexpr Index at(int row, int column) { return (Index{row} * Columns + column) * Pitch; }
  static constexpr bool holds(int row, int column) { return 0 <= row && row < Rows && 0 <= column && column < Columns; }
};

// How a filter or a pooling slides. The padding below and to the right follows from the size of the output.
template <int Rows, int Columns, int Down, int Across, int Top, int Left>
struct Window {
  static constexpr int rows = Rows, columns = Columns, down = Down, across = Across, top = Top, left = Left;
};

// A copy of one sample within a border of zeros, large enough for Rows × Columns positions of the window.
template <class In, class Filter, int Rows, int Columns>
class Padded {
 public:
  using Shape = Maps<In::channels, larger(Filter::top + In::rows, (Rows - 1) * Filter::down + Filter::rows),
                     larger(Filter::left + In::columns, (Columns - 1) * Filter::across + Filter::columns), In::pitch>;

  void read(const float* sample) {
    for (int row = 0; row < In::rows; row++) copy_row(sample + In::at(row, 0), at(Filter::top + row, Filter::left));
  }

  void write(float* sample) const {
    for (int row = 0; row < In::rows; row++) copy_row(at(Filter::top + row, Filter::left), sample + In::at(row, 0));
  }

  void clear() { values_.clear(); }
  float* at(int row, int column) const { return values_ + Shape::at(row, column); }

 private:
  static INLINE void copy_row(const float* from, float* to) {
    constexpr int length = In::columns * In::pitch, whole = length - length % lanes;
    UNROLLED_FOR(int at = 0; at < whole; at += lanes) store(to + at, load<lanes>(from + at));
    std::memcpy(to + whole, from + whole, (length - whole) * sizeof(float));
  }

  Buffer values_{Shape::size};
};

// Calls visit(position in PyTorch's weight, output channel, input channel, tap), with the taps counted row by row.
template <class In, class Out, class Filter, class Visit>
INLINE void for_each_weight(Visit visit) {
  Index position = 0;
  for (Index out = 0; out < Out::channels; out++) {
    for (Index in = 0; in < In::channels; in++) {
      for (Index tap = 0; tap < Filter::rows * Filter::columns; tap++) visit(position++, out, in, tap);
    }
  }
}

}  // namespace wfl
