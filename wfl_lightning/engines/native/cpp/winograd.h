// Winograd's convolution, for filters of 3×3, 5×5, 1×3 and 1×5 with stride 1. The bias is left to the block.
//
// A tile of 4×4 outputs takes 36 or 64 products for each pair of channels, in place of 144 or 400. At each point they
// form a matrix product, (tiles × input channels) by (input channels × output channels). The gradients run the
// transposes of the same steps.
#pragma once

#include "matrices.h"
#include "transforms.h"

namespace wfl {

// Samples go in groups of at least `Tiles` tiles, which pay for reading the filters.
template <class Input, class Output, class Filter, int Tiles>
class Winograd {
 public:
  using In = Input;
  using Out = Output;

 private:
  static_assert(Filter::down == 1 && Filter::across == 1 && In::pitch % In::width == 0);
  template <Side Which>
  using Down = Transform<Filter::rows, Which>;
  template <Side Which>
  using Across = Transform<Filter::columns, Which>;
  static constexpr int taps = Filter::rows * Filter::columns;
  static constexpr int points = Down<Side::inputs>::points * Across<Side::inputs>::points;
  static constexpr int tile_rows = Down<Side::outputs>::values, tiles_down = divide_up(Out::rows, tile_rows);
  static constexpr int tiles_across = divide_up(Out::columns, tile_side), tiles = tiles_down * tiles_across;

 public:
  static constexpr int group = divide_up(Tiles, tiles);
  static constexpr bool keeps_zeros = false;

  void begin_forward(const Step& step, const float* weights) {
    borrow(*step.scratch);
    if (Out::channels < Out::pitch) clear(taps_, taps_size);
    transpose(weights, In::channels * taps, taps_, out_row, Out::channels, In::channels * taps);
    spread_filters<In, Out>();
  }

  FLATTENED void forward(const float* inputs, float* outputs, int samples) {
    spread_inputs(inputs, samples);
    multiply_points<In, Out, in_step, out_step>(in_points_, out_points_, samples);
    for (int sample = 0; sample < samples; sample++, outputs += Out::size) {
      for_each_tile<Out>(sample, [&](int top, int left, int channel, Index at) {
        float* corner = outputs + Out::at(top, left) + channel;
        gather_tile<Side::outputs, Out>(out_points_ + at, out_step, [&](int row, int column, auto value) {
          if (is_output(top + row, left + column)) store(corner + Out::at(row, column), value);
        });
      });
    }
  }

  void restore_zeros(const float* inputs, float* outputs) const {
    recompute_small_outputs<In, Out, Filter>(inputs, taps_, taps * out_row, Filter::columns * out_row, out_row,
                                             outputs);
  }

  // The filters' points make way for their transposes.
  template <bool Propagate>
  void begin_backward(const Step& step, const float* weights) {
    borrow(*step.scratch);
    to_filters_ = step.scratch->to_filters.reserve(points * filter_step);
    begun_ = false;
    if constexpr (Propagate) {
      if (In::channels < In::pitch) clear(taps_, taps_size);
      for (Index out = 0; out < Out::channels; out++) {
        transpose(weights + out * In::channels * taps, taps, taps_ + out * taps * in_row, in_row, In::channels, taps);
      }
      spread_filters<Out, In>();
    }
  }

  FLATTENED void add_weight_gradient(const float* inputs, const float* to_outputs, int samples) {
    spread_inputs(inputs, samples);
    for (int sample = 0; sample < samples; sample++, to_outputs += Out::size) {
      for_each_tile<Out>(sample, [&](int top, int left, int channel, Index at) {
        spread_tile<Side::outputs, Out>(out_points_ + at, out_step, [&](int row, int column) {
          if (!is_output(top + row, left + column)) return Vector<Out::width>{};
          return load<Out::width>(to_outputs + Out::at(top + row, left + column) + channel);
        });
      });
    }
    if (!begun_ && !large) clear(to_filters_, points * filter_step);
    for (int point = 0; point < points; point++) {
      const float *in = in_points_ + point * in_step, *out = out_points_ + point * out_step;
      float* to = to_filters_ + point * filter_step;
      if constexpr (large) {
        multiply(*scratch_, {in, 1, In::pitch}, {out, Out::pitch, 1}, to, Out::pitch, In::channels, samples * tiles,
                 Out::pitch, begun_);
      } else {
        cover<In::channels, Out::pitch, Out::width>([&](auto tile, int row, int column) {
          tile.template add_product<1, In::pitch, Out::pitch>(in + row, out + column, samples * tiles);
          tile.add_to(to + row * Out::pitch + column, Out::pitch);
        });
      }
    }
    begun_ = true;
  }

  // Uses the points that add_weight_gradient has just spread from the same gradient.
  FLATTENED void input_gradient(const float* /*to_outputs*/, float* to_inputs, int samples) {
    multiply_points<Out, In, out_step, in_step>(out_points_, in_points_, samples);
    for (int sample = 0; sample < samples; sample++) {
      to_padded_.clear();
      for_each_tile<In>(sample, [&](int top, int left, int channel, Index at) {
        float* corner = to_padded_.at(top, left) + channel;
        gather_tile<Side::inputs, In>(in_points_ + at, in_step, [&](int row, int column, auto value) {
          float* pixel = corner + Frame::Shape::at(row, column);
          store(pixel, load<In::width>(pixel) + value);
        });
      });
      to_padded_.write(to_inputs + sample * In::size);
    }
  }

  FLATTENED void end_backward(float* to_weights) {
    for (Index in = 0; in < In::channels; in++) {
      for (int out = 0; out < Out::pitch; out += Out::width) {
        float* first = taps_ + in * taps * out_row + out;
        gather_tile<Side::filter, Out>(
            to_filters_ + in * Out::pitch + out, filter_step,
            [&](int row, int column, auto value) { store(first + (row * Filter::columns + column) * out_row, value); });
      }
    }
    transpose(taps_, out_row, to_weights, In::channels * taps, In::channels * taps, Out::channels);
  }

 private:
  using Frame = Padded<In, Filter, tiles_down * tile_rows, tiles_across * tile_side>;

  // One point's filters then outgrow the first-level cache.
  static constexpr bool large = In::pitch * Out::pitch > 128 * 64;
  static constexpr Index filter_step = staggered(Index{In::pitch} * Out::pitch);
  static constexpr Index in_step = staggered(Index{group} * tiles * In::pitch);
  static constexpr Index out_step = staggered(Index{group} * tiles * Out::pitch);
  // The taps lie as [channel][tap][other channel], in rows of these lengths.
  static constexpr Index in_row = staggered(In::pitch), out_row = staggered(Out::pitch);
  static constexpr Index taps_size = Index{taps} * larger(In::channels * out_row, Out::channels* in_row);

  void borrow(Scratch& scratch) {
    scratch_ = &scratch;
    taps_ = scratch.taps.reserve(taps_size);
    filters_ = scratch.filters.reserve(points * filter_step);
    in_points_ = scratch.inputs.reserve(points * in_step);
    out_points_ = scratch.outputs.reserve(points * out_step);
  }

  static constexpr bool is_output(int row, int column) {
    return (Out::rows % tile_rows == 0 && Out::columns % tile_side == 0) || Out::holds(row, column);
  }

  template <Side Which, class Shape, class Read>
  static INLINE void spread_tile(float* to, Index step, Read read) {
    spread<Down<Which>, Across<Which>, Shape::width>(read, to, step);
  }

  template <Side Which, class Shape, class Write>
  static INLINE void gather_tile(const float* from, Index step, Write write) {
    gather<Down<Which>, Across<Which>, Shape::width>(from, step, write);
  }

  // Calls visit(top, left, channel, position among the points) for each vector of channels in each tile.
  template <class Shape, class Visit>
  static INLINE void for_each_tile(int sample, Visit visit) {
    for (int tile = 0; tile < tiles; tile++) {
      for (int channel = 0; channel < Shape::pitch; channel += Shape::width) {
        visit(tile / tiles_across * tile_rows, tile % tiles_across * tile_side, channel,
              (Index{sample} * tiles + tile) * Shape::pitch + channel);
      }
    }
  }

  template <class From, class To, Index FromStep, Index ToStep>
  FLATTENED void multiply_points(const float* from, float* to, int samples) const {
    const float* filters = filters_;
    for (int point = 0; point < points; point++, from += FromStep, filters += filter_step, to += ToStep) {
      if constexpr (large) {
        multiply(*scratch_, {from, From::pitch, 1}, {filters, To::pitch, 1}, to, To::pitch, samples * tiles,
                 From::channels, To::pitch);
      } else {
        cover<group * tiles, To::pitch, To::width>([&](auto tile, Index row, int column) {
          if (row >= samples * tiles) return;
          tile.template add_product<From::pitch, 1, To::pitch>(from + row * From::pitch, filters + column,
                                                               From::channels);
          tile.write(to + row * To::pitch + column, To::pitch);
        });
      }
    }
  }

  template <class From, class To>
  FLATTENED void spread_filters() {
    constexpr Index row_step = staggered(To::pitch);
    for (Index from = 0; from < From::channels; from++) {
      _Pragma("GCC unroll 1") for (int to = 0; to < To::pitch; to += To::width) {
        const float* first = taps_ + from * taps * row_step + to;
        spread_tile<Side::filter, To>(filters_ + from * To::pitch + to, filter_step, [&](int row, int column) {
          return load<To::width>(first + (row * Filter::columns + column) * row_step);
        });
      }
    }
  }

  FLATTENED void spread_inputs(const float* inputs, int samples) {
    for (int sample = 0; sample < samples; sample++) {
      padded_.read(inputs + sample * In::size);
      for_each_tile<In>(sample, [&](int top, int left, int channel, Index at) {
        prefetch<tile_rows * tile_side * In::width>(inputs, In::size + at * tile_rows * tile_side);  // the next sample
        const float* corner = padded_.at(top, left) + channel;
        spread_tile<Side::inputs, In>(in_points_ + at, in_step, [&](int row, int column) {
          return load<In::width>(corner + Frame::Shape::at(row, column));
        });
      });
    }
  }

  Frame padded_, to_padded_;
  Scratch* scratch_ = nullptr;
  float *taps_ = nullptr, *filters_ = nullptr, *to_filters_ = nullptr, *in_points_ = nullptr, *out_points_ = nullptr;
  bool begun_ = false;
};

}  // namespace wfl
