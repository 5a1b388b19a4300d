// Max and mean poolings.
#pragma once

#include "shapes.h"

namespace wfl {

// Max pooling of one sample's finite maps, before the block scales them.
// A window's winner is its place there, counted row by row. The first of equal values wins, as in PyTorch.
template <class In, class Output, class Pool>
struct Pooling {
  using Out = Output;

  // Finds the value in each window that will be the largest once it is multiplied by its channel's sign.
  static INLINE void forward(const float* maps, const float* signs, float* peaks, float* winners) {
    for_each_window([&](int channel, Index pooled, auto for_each_value) {
      const V sign = load<width>(signs + channel);
      V peak = V{} - __builtin_inff(), winner = {};
      for_each_value([&](Index at, float place) {
        const V value = sign * load<width>(maps + at);
        winner = value > peak ? V{} + place : winner;
        peak = peak > value ? peak : value;
      });
      store(peaks + pooled, sign * peak);
      store(winners + pooled, winner);
    });
  }

  // A channel whose sign is zero ties in every window, and `forward` has lost its values.
  static void take_first(const float* maps, float* peaks) {
    for (int row = 0; row < Out::rows; row++) {
      for (int column = 0; column < Out::columns; column++) {
        const int top = larger(row * Pool::down - Pool::top, 0), left = larger(column * Pool::across - Pool::left, 0);
        peaks[Out::at(row, column)] = maps[In::at(top, left)];
      }
    }
  }

  // Gives each vector of values the gradient background(position, channel), and adds each peak's to its winner.
  template <class Background>
  static INLINE void backward(const float* winners, const float* to_peaks, float* to_maps, Background background) {
    for (int row = 0; row < In::rows; row++) {
      const int first = tiled && row < Out::rows * Pool::rows ? Out::columns * Pool::columns : 0;
      for (Index pixel = In::at(row, first); pixel < In::at(row + 1, 0); pixel += In::pitch) {
        _Pragma("GCC unroll 4") for (int channel = 0; channel < In::pitch; channel += width) {
          store(to_maps + pixel + channel, background(pixel + channel, channel));
        }
      }
    }
    for_each_window([&](int channel, Index pooled, auto for_each_value) {
      prefetch_next_page(winners + pooled);
      const V winner = load<width>(winners + pooled), slope = load<width>(to_peaks + pooled);
      for_each_value([&](Index at, float place) {
        const V before = tiled ? background(at, channel) : load<width>(to_maps + at);
        store(to_maps + at, winner == place ? before + slope : before);
      });
    });
  }

 private:
  static constexpr int width = In::width;
  using V = Vector<width>;
  static constexpr bool overhangs =
      Pool::top > 0 || Pool::left > 0 ||
      !In::holds((Out::rows - 1) * Pool::down + Pool::rows - 1, (Out::columns - 1) * Pool::across + Pool::columns - 1);
  // Windows that lie edge to edge need only one pass.
  static constexpr bool tiled = !overhangs && Pool::rows == Pool::down && Pool::columns == Pool::across;

  // Calls visit(channel, position among the peaks, for_each_value) for each vector of channels in each window.
  template <class Visit>
  static INLINE void for_each_window(Visit visit) {
    for (int row = 0; row < Out::rows; row++) {
      for (int column = 0; column < Out::columns; column++) {
        const int top = row * Pool::down - Pool::top, left = column * Pool::across - Pool::left;
        for (int channel = 0; channel < In::pitch; channel += width) {
          visit(channel, Out::at(row, column) + channel, [&](auto take) {
            _Pragma("GCC unroll 4") for (int u = 0; u < Pool::rows; u++) {
              _Pragma("GCC unroll 4") for (int v = 0; v < Pool::columns; v++) {
                if (overhangs && !In::holds(top + u, left + v)) continue;
                take(In::at(top, left) + In::at(u, v) + channel, static_cast<float>(u * Pool::columns + v));
              }
            }
          });
        }
      }
    }
  }
};

// Poolings that are stages of their own take their windows from a table, so those may differ in size.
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
