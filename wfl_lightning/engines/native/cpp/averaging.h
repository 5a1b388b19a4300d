// Average pooling, adaptive or not.
#pragma once

#include "stage.h"

namespace wfl {

// Sums over windows that a table lists, each as its top, bottom, left and right ends, and the sum's divisor.
// If every window is a small square, `Side` says so, which unrolls the loops over it. Otherwise it is 0.
template <int Side>
class AveragePool : public Stage {
 public:
  explicit AveragePool(Plan& plan)
      : in_size_(plan.index()), line_(plan.index()), pitch_(plan.index()), windows_(plan) {}

  bool forward(const Step& step, const Ports& ports) override {
    float* out = ports.out;
    for (Index sample = 0; sample < step.samples; sample++) {
      const float* in = ports.in + sample * in_size_;
      for_each_window([&](float share, auto for_each_input) {
        Vector<narrow> sum = {};
        for_each_input([&](Index at) { sum += load<narrow>(in + at); });
        store(out, sum * share);
        out += narrow;
      });
    }
    return true;
  }

  void backward(const Step& step, const Ports& ports) override {
    const float* to_out = ports.to_out;
    for (Index sample = 0; sample < step.samples; sample++) {
      float* to_in = ports.to_in + sample * in_size_;
      clear(to_in, in_size_);
      for_each_window([&](float share, auto for_each_input) {
        const Vector<narrow> slope = load<narrow>(to_out) * share;
        for_each_input([&](Index at) { store(to_in + at, load<narrow>(to_in + at) + slope); });
        to_out += narrow;
      });
    }
  }

 private:
  // Calls visit(share, for_each_input) for each vector of one sample's outputs, in their order.
  template <class Visit>
  INLINE void for_each_window(Visit visit) const {
    const Index line = line_, pitch = pitch_;
    for (const int *window = windows_.begin(), *end = windows_.end(); window < end; window += 5) {
      const int rows = Side ? Side : window[1] - window[0], columns = Side ? Side : window[3] - window[2];
      const Index corner = window[0] * line + window[2] * pitch;
      const float share = 1.0f / window[4];
      for (Index first = corner; first < corner + pitch; first += narrow) {
        visit(share, [&](auto take) {
          _Pragma("GCC unroll 4") for (int row = 0; row < rows; row++) {
            _Pragma("GCC unroll 4") for (int column = 0; column < columns; column++)
                take(first + row * line + column * pitch);
          }
        });
      }
    }
  }

  Index in_size_, line_, pitch_;
  Table windows_;
};

}  // namespace wfl
