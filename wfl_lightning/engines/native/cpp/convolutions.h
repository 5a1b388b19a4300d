// Convolution as it is defined, in three forms. Each leaves the bias to the block.
#pragma once

#include "matrices.h"
#include "shapes.h"

namespace wfl {

// For any filter, stride and padding.
template <class Input, class Output, class Filter>
class Direct {
 public:
  using In = Input;
  using Out = Output;
  static constexpr int group = 1;
  static constexpr bool keeps_zeros = true;

  void begin_forward(const Step&, const float* weights) {
    for_each_weight<In, Out, Filter>([&](Index position, Index out, Index in, Index tap) {
      filters_[(tap * In::pitch + in) * Out::pitch + out] = weights[position];
    });
  }

  FLATTENED void forward(const float* inputs, float* outputs, int /*samples*/) {
    padded_.read(inputs);
    const float* filters = filters_;
    for (int row = 0; row < Out::rows; row++) {
      const float* line = padded_.at(row * Filter::down, 0);
      cover<Out::columns, Out::pitch, Out::width>([&](auto tile, int column, int out) {
        _Pragma("GCC unroll 1") for (int u = 0; u < Filter::rows; u++) {
          tile.template add_product<pixel_step, 1, Out::pitch>(line + u * line_step + column * pixel_step,
                                                               filters + u * strip * Out::pitch + out, strip);
        }
        tile.write(outputs + Out::at(row, column) + out, Out::pitch);
      });
    }
  }

  template <bool Propagate>
  void begin_backward(const Step&, const float* weights) {
    to_filters_.clear();
    if constexpr (Propagate) {
      transposed_.reserve(size);
      for_each_weight<In, Out, Filter>([&](Index position, Index out, Index in, Index tap) {
        transposed_[out * patch + tap * In::pitch + in] = weights[position];
      });
    }
  }

  FLATTENED void add_weight_gradient(const float* inputs, const float* to_outputs, int /*samples*/) {
    padded_.read(inputs);
    // A small filter goes whole, since one of its rows has too few sums to keep the processor busy.
    constexpr bool whole = patch <= tallest_tile(smaller(Out::pitch / Out::width, registers / 8));
    for (int u = 0; u < (whole ? 1 : Filter::rows); u++) {
      cover<whole ? patch : strip, Out::pitch, Out::width>([&](auto tile, int first, int out) {
        for (int row = 0; row < Out::rows; row++) {
          const float* corner = padded_.at(row * Filter::down + u, 0) + first;
          const float* slopes = to_outputs + Out::at(row, 0) + out;
          _Pragma("GCC unroll 1") for (int column = 0; column < Out::columns; column++) {
            hide(corner);
            tile.add_outer([&](int k) { return corner[k / strip * line_step + k % strip]; }, slopes);
            corner += pixel_step, slopes += Out::pitch;
          }
        }
        tile.add_to(to_filters_ + (u * strip + first) * Out::pitch + out, Out::pitch);
      });
    }
  }

  FLATTENED void input_gradient(const float* to_outputs, float* to_inputs, int /*samples*/) {
    to_padded_.clear();
    for (int row = 0; row < Out::rows; row++) {
      for (int u = 0; u < Filter::rows; u++) {
        cover<Out::columns, strip, In::width>([&](auto tile, int column, int first) {
          tile.template add_product<Out::pitch, 1, patch>(to_outputs + Out::at(row, column),
                                                          transposed_ + u * strip + first, Out::channels);
          tile.add_to(to_padded_.at(row * Filter::down + u, column * Filter::across) + first, pixel_step);
        });
      }
    }
    to_padded_.write(to_inputs);
  }

  void end_backward(float* to_weights) {
    for_each_weight<In, Out, Filter>([&](Index position, Index out, Index in, Index tap) {
      to_weights[position] = to_filters_[(tap * In::pitch + in) * Out::pitch + out];
    });
  }

 private:
  using Frame = Padded<In, Filter, Out::rows, Out::columns>;
  // The inputs under one row of the filter lie side by side.
  static constexpr int strip = Filter::columns * In::pitch, patch = Filter::rows * strip;
  static constexpr Index pixel_step = Filter::across * In::pitch, line_step = Frame::Shape::at(1, 0);
  static constexpr Index size = Index{patch} * Out::pitch;

  Frame padded_, to_padded_;
  Buffer filters_{size}, to_filters_{size}, transposed_;
};

// Each channel has a filter of its own.
template <class Input, class Output, class Filter>
class Depthwise {
 public:
  using In = Input;
  using Out = Output;
  static constexpr int group = 1;
  static constexpr bool keeps_zeros = true;

  void begin_forward(const Step&, const float* weights) {
    transpose(weights, taps, filters_, pitch, Out::channels, taps);
  }

  FLATTENED void forward(const float* inputs, float* outputs, int /*samples*/) {
    padded_.read(inputs);
    const float *frame = padded_.at(0, 0), *filters = filters_;
    for_each_output([&](int channel, Index corner, Index at) {
      V sum = {};
      UNROLLED_FOR(int tap = 0; tap < taps; tap++) {
        sum += load<width>(frame + corner + offset(tap)) * load<width>(filters + tap * pitch + channel);
      }
      store(outputs + at, sum);
    });
  }

  template <bool Propagate>
  void begin_backward(const Step&, const float* /*weights*/) {
    to_filters_.clear();
  }

  FLATTENED void add_weight_gradient(const float* inputs, const float* to_outputs, int /*samples*/) {
    padded_.read(inputs);
    for (int row = 0; row < Out::rows; row++) {
      for (int channel = 0; channel < pitch; channel += width) {
        V sums[taps] = {};
        for (int column = 0; column < Out::columns; column++) {
          const V slope = load<width>(to_outputs + Out::at(row, column) + channel);
          const float* corner = padded_.at(row * Filter::down, column * Filter::across) + channel;
          hide(corner);
          UNROLLED_FOR(int tap = 0; tap < taps; tap++) sums[tap] += slope * load<width>(corner + offset(tap));
        }
        float* to = to_filters_ + channel;
        UNROLLED_FOR(int tap = 0; tap < taps; tap++) store(to + tap * pitch, load<width>(to + tap * pitch) + sums[tap]);
      }
    }
  }

  FLATTENED void input_gradient(const float* to_outputs, float* to_inputs, int /*samples*/) {
    to_padded_.clear();
    float* frame = to_padded_.at(0, 0);
    const float* filters = filters_;
    for_each_output([&](int channel, Index corner, Index at) {
      const V slope = load<width>(to_outputs + at);
      UNROLLED_FOR(int tap = 0; tap < taps; tap++) {
        float* to = frame + corner + offset(tap);
        store(to, load<width>(to) + slope * load<width>(filters + tap * pitch + channel));
      }
    });
    to_padded_.write(to_inputs);
  }

  void end_backward(float* to_weights) { transpose(to_filters_, pitch, to_weights, taps, taps, Out::channels); }

 private:
  static_assert(In::pitch == Out::pitch);
  static constexpr int taps = Filter::rows * Filter::columns, pitch = Out::pitch, width = Out::width;
  using V = Vector<width>;
  using Frame = Padded<In, Filter, Out::rows, Out::columns>;

  static constexpr Index offset(int tap) { return Frame::Shape::at(tap / Filter::columns, tap % Filter::columns); }

  // Calls visit(channel, where its patch starts in the frame, its position) for each vector of outputs.
  template <class Visit>
  static INLINE void for_each_output(Visit visit) {
    for (int row = 0; row < Out::rows; row++) {
      for (int column = 0; column < Out::columns; column++) {
        _Pragma("GCC unroll 1") for (int channel = 0; channel < pitch; channel += width) {
          visit(channel, Frame::Shape::at(row * Filter::down, column * Filter::across) + channel,
                Out::at(row, column) + channel);
        }
      }
    }
  }

  Frame padded_, to_padded_;
  Buffer filters_{taps * pitch}, to_filters_{taps * pitch};
};

// One matrix product over copied patches. It takes groups and dilation, and filters that outgrow the cache.
template <class Input, class Output, class Filter, int Groups, int RowGap, int ColumnGap>
class Unfolded {
 public:
  using In = Input;
  using Out = Output;
  // Enough patches to pay for reading the filters.
  static constexpr int group = divide_up(384, Out::pixels);
  static constexpr bool keeps_zeros = true;

  // Puts each filter's channels last, as they are in a patch.
  void begin_forward(const Step& step, const float* weights) {
    scratch_ = step.scratch;
    filters_ = scratch_->filters.reserve(size);
    patches_ = scratch_->inputs.reserve(Index{group} * Out::pixels * patch_step);
    for (Index at = 0; at < size; at += patch) transpose(weights + at, taps, filters_ + at, ins, ins, taps);
  }

  void forward(const float* inputs, float* outputs, int samples) {
    if (Out::channels < Out::pitch) clear(outputs, samples * Out::size);
    for (Index part = 0; part < Groups; part++) {
      unfold(inputs + part * ins, samples);
      multiply(*scratch_, {patches_, patch_step, 1}, {filters_ + part * outs * patch, 1, patch}, outputs + part * outs,
               Out::pitch, samples * Out::pixels, patch, outs);
    }
  }

  template <bool Propagate>
  void begin_backward(const Step& step, const float* weights) {
    begin_forward(step, weights);
    to_filters_ = scratch_->to_filters.reserve(size);
    begun_ = false;
  }

  void add_weight_gradient(const float* inputs, const float* to_outputs, int samples) {
    for (Index part = 0; part < Groups; part++) {
      unfold(inputs + part * ins, samples);
      multiply(*scratch_, {to_outputs + part * outs, 1, Out::pitch}, {patches_, patch_step, 1},
               to_filters_ + part * outs * patch, patch, outs, samples * Out::pixels, patch, begun_);
    }
    begun_ = true;
  }

  void input_gradient(const float* to_outputs, float* to_inputs, int samples) {
    clear(to_inputs, samples * In::size);
    for (Index part = 0; part < Groups; part++) {
      multiply(*scratch_, {to_outputs + part * outs, Out::pitch, 1}, {filters_ + part * outs * patch, patch, 1},
               patches_, patch_step, samples * Out::pixels, outs, patch);
      for_each_tap(samples, [&](float* slopes, bool inside, Index at) {
        if (inside) add(slopes, to_inputs + part * ins + at, ins);
      });
    }
  }

  void end_backward(float* to_weights) {
    for (Index at = 0; at < size; at += patch) transpose(to_filters_ + at, ins, to_weights + at, taps, taps, ins);
  }

 private:
  static constexpr int ins = In::channels / Groups, outs = Out::channels / Groups;
  static constexpr int taps = Filter::rows * Filter::columns, patch = taps * ins;
  static constexpr Index size = Index{patch} * Out::channels, patch_step = staggered(patch);

  // Calls visit(its place in the patches, whether it lies inside the maps, its position there).
  template <class Visit>
  INLINE void for_each_tap(int samples, Visit visit) const {
    for (Index number = 0; number < Index{samples} * Out::pixels; number++) {
      const int pixel = static_cast<int>(number % Out::pixels);
      for (int tap = 0; tap < taps; tap++) {
        const int row = pixel / Out::columns * Filter::down + tap / Filter::columns * RowGap - Filter::top;
        const int column = pixel % Out::columns * Filter::across + tap % Filter::columns * ColumnGap - Filter::left;
        visit(patches_ + number * patch_step + tap * ins, In::holds(row, column),
              number / Out::pixels * In::size + In::at(row, column));
      }
    }
  }

  NOT_INLINED void unfold(const float* inputs, int samples) const {
    for_each_tap(samples,
                 [&](float* to, bool inside, Index at) { inside ? copy(inputs + at, to, ins) : clear(to, ins); });
  }

  Scratch* scratch_ = nullptr;
  float *filters_ = nullptr, *to_filters_ = nullptr, *patches_ = nullptr;
  bool begun_ = false;
};

}  // namespace wfl
