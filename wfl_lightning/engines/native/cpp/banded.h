// Winograd's convolution down the columns only, for a first layer with stride 1. The bias is left to the block.
//
// An image has too few channels to fill a vector, but its rows do. So a band of input rows is spread into points, each
// point is convolved along its row directly, and the results are gathered into 4 rows of outputs.
//
// If a pixel's outputs fill only half a vector, two pixels go abreast, under a filter that is one column wider.
#pragma once

#include "tiles.h"
#include "transforms.h"

namespace wfl {

template <class Input, class Output, class Filter>
class Banded {
 public:
  using In = Input;
  using Out = Output;
  static constexpr int group = 1;
  static constexpr bool keeps_zeros = false;

  void begin_forward(const Step&, const float* weights) {
    for_each_weight<In, Out, Filter>([&](Index position, Index out, Index in, Index tap) {
      for (int pixel = 0; pixel < abreast; pixel++) taps_[place(out, in, tap, pixel)] = weights[position];
    });
    for (Index at = 0; at < filter_step; at += width) {
      spread_line<OfFilter, V>([&](int row) { return load<width>(taps_ + row * filter_step + at); },
                               [&](int point, V value) { store(filters_ + point * filter_step + at, value); });
    }
  }

  FLATTENED void forward(const float* inputs, float* outputs, int /*samples*/) {
    padded_.read(inputs);
    for (int top = 0; top < Out::rows; top += tile_side) {
      spread_inputs(top);
      cover<columns, pitch, width>([&](auto empty, int column, int out) {
        using Part = decltype(empty);
        constexpr int size = Part::rows * Part::columns;
        alignas(V) float products[points][size];
        _Pragma("GCC unroll 1") for (int point = 0; point < points; point++) {
          Part tile;
          tile.template add_product<column_step, 1, pitch>(in_points_ + point * in_step + column * column_step,
                                                           filters_ + point * filter_step + out, strip);
          tile.write(products[point], Part::columns);
        }
        for (int at = 0; at < size; at += width) {
          float* first = outputs + Out::at(top, abreast * (column + at / Part::columns)) + out + at % Part::columns;
          gather_line<OfOutputs, V>([&](int point) { return load<width>(products[point] + at); },
                                    [&](int row, V value) {
                                      if (holds_row(top + row)) store(first + Out::at(row, 0), value);
                                    });
        }
      });
    }
  }

  void restore_zeros(const float* inputs, float* outputs) const {
    recompute_small_outputs<In, Out, Filter>(inputs, taps_, pitch, filter_step, In::pitch * pitch, outputs);
  }

  template <bool Propagate>
  void begin_backward(const Step&, const float* /*weights*/) {
    static_assert(!Propagate);
    to_filters_.clear();
  }

  FLATTENED void add_weight_gradient(const float* inputs, const float* to_outputs, int /*samples*/) {
    padded_.read(inputs);
    for (int top = 0; top < Out::rows; top += tile_side) {
      spread_inputs(top);
      for (Index at = 0; at < Out::at(1, 0); at += width) {
        spread_line<OfOutputs, V>(
            [&](int row) { return holds_row(top + row) ? load<width>(to_outputs + Out::at(top + row, 0) + at) : V{}; },
            [&](int point, V value) { store(out_points_ + point * out_step + at, value); });
      }
      for (int point = 0; point < points; point++) {
        cover<strip, pitch, width>([&](auto tile, int first, int out) {
          tile.template add_product<1, column_step, pitch>(in_points_ + point * in_step + first,
                                                           out_points_ + point * out_step + out, columns);
          tile.add_to(to_filters_ + point * filter_step + first * pitch + out, pitch);
        });
      }
    }
  }

  void end_backward(float* to_weights) {
    for (Index at = 0; at < filter_step; at += width) {
      gather_line<OfFilter, V>([&](int point) { return load<width>(to_filters_ + point * filter_step + at); },
                               [&](int row, V value) { store(to_taps_ + row * filter_step + at, value); });
    }
    for_each_weight<In, Out, Filter>([&](Index position, Index out, Index in, Index tap) {
      to_weights[position] = to_taps_[place(out, in, tap, 0)];
      if (abreast == 2) to_weights[position] += to_taps_[place(out, in, tap, 1)];
    });
  }

 private:
  static_assert(Filter::down == 1 && Filter::across == 1);
  using OfInputs = Transform<Filter::rows, Side::inputs>;
  using OfFilter = Transform<Filter::rows, Side::filter>;
  using OfOutputs = Transform<Filter::rows, Side::outputs>;
  static constexpr int abreast = 2 * Out::pitch == lanes && Out::columns % 2 == 0 ? 2 : 1;
  // Of the pixels that go abreast: how many such a row has, their outputs, and their inputs under a row of the filter.
  static constexpr int columns = Out::columns / abreast, pitch = abreast * Out::pitch,
                       strip = (Filter::columns + abreast - 1) * In::pitch;
  static constexpr int points = OfInputs::points, width = abreast * Out::width, column_step = abreast * In::pitch;
  using V = Vector<width>;
  // The spare columns let a row end in a whole vector.
  using Frame = Padded<In, Filter, round_up(Out::rows, tile_side), Out::columns + lanes>;
  static constexpr Index in_step = round_up((columns - 1) * column_step + strip, lanes);
  static constexpr Index out_step = staggered(Out::at(1, 0)), filter_step = Index{strip} * pitch;

  static constexpr bool holds_row(int row) { return Out::rows % tile_side == 0 || row < Out::rows; }

  // Where a weight lies among the taps, for one of the pixels that go abreast.
  static constexpr Index place(Index out, Index in, Index tap, int pixel) {
    const Index row = tap / Filter::columns, column = tap % Filter::columns + pixel;
    return row * filter_step + (column * In::pitch + in) * pitch + pixel * Out::pitch + out;
  }

  void spread_inputs(int top) {
    for (Index at = 0; at < in_step; at += lanes) {
      spread_line<OfInputs, Vector<lanes>>(
          [&](int row) { return load<lanes>(padded_.at(top + row, 0) + at); },
          [&](int point, Vector<lanes> value) { store(in_points_ + point * in_step + at, value); });
    }
  }

  Frame padded_;
  Buffer taps_{Filter::rows * filter_step}, to_taps_{Filter::rows * filter_step};
  Buffer filters_{points * filter_step}, to_filters_{points * filter_step};
  Buffer in_points_{points * in_step}, out_points_{points * out_step};
};

}  // namespace wfl
