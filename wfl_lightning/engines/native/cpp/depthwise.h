// Convolution of each channel with a filter of its own. The bias is left to the block.
#pragma once

#include "shapes.h"
#include "stage.h"
#include "transpose.h"

namespace wfl {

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

}  // namespace wfl
