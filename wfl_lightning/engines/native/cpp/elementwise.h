// The stages that do little arithmetic for each value. Their sizes come from the plan, and are those of one sample.
#pragma once

#include "activations.h"

namespace wfl {

// Writes compute(read) for `count` values, where read(from) gives the vector at the same place in another array.
template <class Compute>
INLINE void fill(float* to, Index count, Compute compute) {
  Index at = 0;
  for (; at + lanes <= count; at += lanes) {
    store(to + at, compute([&](const float* from) { return load<lanes>(from + at); }));
  }
  for (; at < count; at++) to[at] = compute([&](const float* from) { return Vector<lanes>{} + from[at]; })[0];
}

template <Function F>
class Pointwise : public Stage {
 public:
  explicit Pointwise(Plan& plan) : size_(plan.index()), function_(plan) {}

  bool forward(const Step& step, const Ports& ports) override {
    const Activation<F> function = function_;
    fill(ports.out, step.samples * size_, [&](auto read) { return function.value(read(ports.in)); });
    return moderate(ports.in, step.samples * size_);
  }

  void backward(const Step& step, const Ports& ports) override {
    const Activation<F> function = function_;
    fill(ports.to_in, step.samples * size_,
         [&](auto read) { return function.back(read(ports.to_out), read(ports.in), read(ports.out)); });
  }

 private:
  Index size_;
  Activation<F> function_;
};

class Sum : public Stage {
 public:
  explicit Sum(Plan& plan) : size_(plan.index()) {}

  bool forward(const Step& step, const Ports& ports) override {
    copy(ports.in, ports.out, step.samples * size_);
    add(ports.other, ports.out, step.samples * size_);
    return true;
  }

  void backward(const Step& step, const Ports& ports) override {
    if (ports.to_in) copy(ports.to_out, ports.to_in, step.samples * size_);
    if (ports.to_other) copy(ports.to_out, ports.to_other, step.samples * size_);
  }

 private:
  Index size_;
};

// The other factor has a value for each of the first's, or one for each channel, which then repeats for every pixel.
class Product : public Stage {
 public:
  explicit Product(Plan& plan) : size_(plan.index()), other_size_(plan.index()) {}

  bool forward(const Step& step, const Ports& ports) override {
    scale(step, ports.in, ports.other, ports.out);
    return true;
  }

  void backward(const Step& step, const Ports& ports) override {
    if (ports.to_in) scale(step, ports.to_out, ports.other, ports.to_in);
    if (!ports.to_other) return;
    clear(ports.to_other, step.samples * other_size_);
    for_each_vector(step, [&](Index at, Index other) {
      const auto share = load<narrow>(ports.to_out + at) * load<narrow>(ports.in + at);
      store(ports.to_other + other, load<narrow>(ports.to_other + other) + share);
    });
  }

 private:
  template <class Visit>
  INLINE void for_each_vector(const Step& step, Visit visit) const {
    const Index size = size_, period = other_size_;
    for (Index sample = 0; sample < step.samples; sample++) {
      for (Index first = sample * size; first < (sample + 1) * size; first += period) {
        for (Index at = 0; at < period; at += narrow) visit(first + at, sample * period + at);
      }
    }
  }

  void scale(const Step& step, const float* from, const float* factors, float* to) const {
    for_each_vector(
        step, [&](Index at, Index other) { store(to + at, load<narrow>(from + at) * load<narrow>(factors + other)); });
  }

  Index size_, other_size_;
};

enum class Way { plus, minus, times, over, prelu };

// Combines each value x with the entry w of a stored tensor that a table names. Padding has a negative entry there.
template <Way How>
class WithStored : public Stage {
 public:
  explicit WithStored(Plan& plan) : tensor_(plan), entries_(plan.index()), table_(plan), laid_out_(table_.size()) {}

  bool forward(const Step& step, const Ports& ports) override {
    const Index size = table_.size();
    const float* stored = tensor_.values(step);
    for (Index at = 0; at < size; at++) laid_out_[at] = table_[at] < 0 ? 1 : stored[table_[at]];
    for (Index first = 0; first < step.samples * size; first += size) {
      fill(ports.out + first, size, [&](auto read) { return value(read(ports.in + first), read(laid_out_)); });
    }
    return moderate(stored, entries_) && moderate(ports.out, step.samples * size);
  }

  void backward(const Step& step, const Ports& ports) override {
    const Index size = table_.size();
    float* shares = step.scratch->maps.reserve(size);  // of the tensor's gradient, summed over the samples
    clear(shares, size);
    for (Index first = 0; first < step.samples * size; first += size) {
      const float *in = ports.in + first, *to_out = ports.to_out + first;
      if (tensor_.learns()) {
        fill(shares, size,
             [&](auto read) { return read(shares) + to_stored(read(to_out), read(in), read(laid_out_)); });
      }
      if (ports.to_in) {
        fill(ports.to_in + first, size, [&](auto read) { return to_value(read(to_out), read(in), read(laid_out_)); });
      }
    }
    Array<double> sums(entries_);
    for (Index at = 0; at < size; at++) {
      if (table_[at] >= 0) sums[table_[at]] += shares[at];
    }
    for (Index entry = 0; entry < entries_; entry++) tensor_.give(step, entry, sums[entry]);
  }

 private:
  using V = Vector<lanes>;

  static INLINE V value(V x, V w) {
    if constexpr (How == Way::plus) return x + w;
    if constexpr (How == Way::minus) return x - w;
    if constexpr (How == Way::times) return x * w;
    if constexpr (How == Way::over) return x / w;
    if constexpr (How == Way::prelu) return x > 0 ? x : x * w;
  }

  static INLINE V to_value(V slope, [[maybe_unused]] V x, [[maybe_unused]] V w) {
    if constexpr (How == Way::plus || How == Way::minus) return slope;
    if constexpr (How == Way::times) return slope * w;
    if constexpr (How == Way::over) return slope / w;
    if constexpr (How == Way::prelu) return x > 0 ? slope : slope * w;
  }

  static INLINE V to_stored(V slope, [[maybe_unused]] V x, [[maybe_unused]] V w) {
    if constexpr (How == Way::plus) return slope;
    if constexpr (How == Way::minus) return -slope;
    if constexpr (How == Way::times) return slope * x;
    if constexpr (How == Way::over) return -slope * x / (w * w);
    if constexpr (How == Way::prelu) return x > 0 ? V{} : slope * x;
  }

  Stored tensor_;
  Index entries_;
  Table table_;
  Buffer laid_out_;  // the entry for each of a sample's values
};

// Over a sample's features. It gives probabilities, or their logarithms.
class Softmax : public Stage {
 public:
  explicit Softmax(Plan& plan) : features_(plan.count()), pitch_(plan.count()), logarithmic_(plan.flag()) {}

  bool forward(const Step& step, const Ports& ports) override {
    clear(ports.out, step.samples * pitch_);
    for (Index first = 0; first < step.samples * pitch_; first += pitch_) {
      const float* in = ports.in + first;
      float *out = ports.out + first, top = in[0];
      for (int k = 1; k < features_; k++) top = in[k] > top ? in[k] : top;
      double total = 0;
      for (int k = 0; k < features_; k++) total += out[k] = __builtin_expf(in[k] - top);
      const double log_total = __builtin_log(total);
      for (int k = 0; k < features_; k++) {
        out[k] = static_cast<float>(logarithmic_ ? in[k] - top - log_total : out[k] / total);
      }
    }
    return moderate(ports.in, step.samples * pitch_);
  }

  void backward(const Step& step, const Ports& ports) override {
    clear(ports.to_in, step.samples * pitch_);
    for (Index first = 0; first < step.samples * pitch_; first += pitch_) {
      const float *out = ports.out + first, *to_out = ports.to_out + first;
      double total = 0;
      for (int k = 0; k < features_; k++) total += logarithmic_ ? to_out[k] : to_out[k] * out[k];
      for (int k = 0; k < features_; k++) {
        const double slope = logarithmic_ ? to_out[k] - total * __builtin_expf(out[k]) : (to_out[k] - total) * out[k];
        ports.to_in[first + k] = static_cast<float>(slope);
      }
    }
  }

 private:
  int features_;
  Index pitch_;
  bool logarithmic_;
};

class LogSumExp : public Stage {
 public:
  explicit LogSumExp(Plan& plan) : features_(plan.count()), in_pitch_(plan.index()), out_pitch_(plan.index()) {}

  bool forward(const Step& step, const Ports& ports) override {
    clear(ports.out, step.samples * out_pitch_);
    for (Index sample = 0; sample < step.samples; sample++) {
      const float* in = ports.in + sample * in_pitch_;
      float top = in[0];
      for (int k = 1; k < features_; k++) top = in[k] > top ? in[k] : top;
      double total = 0;
      for (int k = 0; k < features_; k++) total += __builtin_expf(in[k] - top);
      ports.out[sample * out_pitch_] = static_cast<float>(top + __builtin_log(total));
    }
    return moderate(ports.in, step.samples * in_pitch_);
  }

  void backward(const Step& step, const Ports& ports) override {
    clear(ports.to_in, step.samples * in_pitch_);
    for (Index sample = 0; sample < step.samples; sample++) {
      const float out = ports.out[sample * out_pitch_], to_out = ports.to_out[sample * out_pitch_];
      for (Index at = sample * in_pitch_; at < sample * in_pitch_ + features_; at++) {
        ports.to_in[at] = to_out * __builtin_expf(ports.in[at] - out);
      }
    }
  }

 private:
  int features_;
  Index in_pitch_, out_pitch_;
};

// Of values with no padding among them. It declines those so near zero that their slope could overflow.
class Logarithm : public Stage {
 public:
  explicit Logarithm(Plan& plan) : size_(plan.index()) {}

  bool forward(const Step& step, const Ports& ports) override {
    for (Index at = 0; at < step.samples * size_; at++) {
      if (!(ports.in[at] > 1e-30f)) return false;
      ports.out[at] = __builtin_logf(ports.in[at]);
    }
    return moderate(ports.in, step.samples * size_);
  }

  void backward(const Step& step, const Ports& ports) override {
    for (Index at = 0; at < step.samples * size_; at++) ports.to_in[at] = ports.to_out[at] / ports.in[at];
  }

 private:
  Index size_;
};

}  // namespace wfl
