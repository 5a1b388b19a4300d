// Poolings over windows that a table lists, so that they may differ in size.
#pragma once

#include "stage.h"

namespace wfl {

// Each window has its top, bottom, left and right ends, and what a mean over it divides by.
// If every window is a small square, `Side` says so, which unrolls the loops over it. Otherwise it is 0.
template <int Side>
class Windows {
 public:
  explicit Windows(Plan& plan) : in_size(plan.index()), line_(plan.index()), pitch_(plan.index()), table_(plan) {}

  // Calls visit(position among the outputs, 1 / divisor, for_each_input) for each vector of a sample's outputs.
  template <class Visit>
  INLINE void for_each(Index sample, Visit visit) const {
    const Index line = line_, pitch = pitch_, start = sample * in_size;
    Index out = sample * (table_.size() / numbers) * pitch;
    for (const int *window = table_.begin(), *end = table_.end(); window < end; window += numbers) {
      const int rows = Side ? Side : window[1] - window[0], columns = Side ? Side : window[3] - window[2];
      const Index corner = start + window[0] * line + window[2] * pitch;
      const float share = 1.0f / window[4];
      for (Index first = corner; first < corner + pitch; first += narrow, out += narrow) {
        visit(out, share, [&](auto take) {
          _Pragma("GCC unroll 4") for (int row = 0; row < rows; row++) {
            _Pragma("GCC unroll 4") for (int column = 0; column < columns; column++)
                take(first + row * line + column * pitch);
          }
        });
      }
    }
  }

  const Index in_size;  // of one sample

 private:
  static constexpr int numbers = 5;
  Index line_, pitch_;
  Table table_;
};

template <int Side>
class AveragePool : public Stage {
 public:
  explicit AveragePool(Plan& plan) : windows_(plan) {}

  bool forward(const Step& step, const Ports& ports) override {
    const float* in = ports.in;
    float* means = ports.out;
    for (Index sample = 0; sample < step.samples; sample++) {
      windows_.for_each(sample, [&](Index out, float share, auto for_each_input) {
        Vector<narrow> sum = {};
        for_each_input([&](Index at) { sum += load<narrow>(in + at); });
        store(means + out, sum * share);
      });
    }
    return true;
  }

  void backward(const Step& step, const Ports& ports) override {
    const float* to_out = ports.to_out;
    float* to_in = ports.to_in;
    for (Index sample = 0; sample < step.samples; sample++) {
      clear(to_in + sample * windows_.in_size, windows_.in_size);
      windows_.for_each(sample, [&](Index out, float share, auto for_each_input) {
        const Vector<narrow> slope = load<narrow>(to_out + out) * share;
        for_each_input([&](Index at) { store(to_in + at, load<narrow>(to_in + at) + slope); });
      });
    }
  }

 private:
  Windows<Side> windows_;
};

// Equal maxima share the gradient, or else the first of them gets it.
class Maximum : public Stage {
 public:
  explicit Maximum(Plan& plan) : windows_(plan), shares_ties_(plan.flag()) {}

  bool forward(const Step& step, const Ports& ports) override {
    for (Index sample = 0; sample < step.samples; sample++) {
      windows_.for_each(sample, [&](Index out, float, auto for_each_input) {
        V peak = V{} - __builtin_inff();
        for_each_input([&](Index at) {
          const V value = load<narrow>(ports.in + at);
          peak = peak > value ? peak : value;
        });
        store(ports.out + out, peak);
      });
    }
    return moderate(ports.in, step.samples * windows_.in_size);
  }

  void backward(const Step& step, const Ports& ports) override {
    clear(ports.to_in, step.samples * windows_.in_size);
    for (Index sample = 0; sample < step.samples; sample++) {
      windows_.for_each(sample, [&](Index out, float, auto for_each_input) {
        const V peak = load<narrow>(ports.out + out);
        V slope = load<narrow>(ports.to_out + out);
        if (shares_ties_) {
          V ties = {};
          for_each_input([&](Index at) { ties = load<narrow>(ports.in + at) == peak ? ties + 1 : ties; });
          slope /= ties;
        }
        for_each_input([&](Index at) {
          const V given = load<narrow>(ports.in + at) == peak ? slope : V{};
          store(ports.to_in + at, load<narrow>(ports.to_in + at) + given);
          if (!shares_ties_) slope -= given;
        });
      });
    }
  }

 private:
  using V = Vector<narrow>;
  Windows<0> windows_;
  bool shares_ties_;
};

}  // namespace wfl
