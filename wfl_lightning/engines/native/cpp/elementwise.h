// The stages that do little arithmetic for each value. Their sizes come from the plan, and are those of one sample.
#pragma once

#include "activations.h"

namespace wfl {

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
  template <class Compute>
  static INLINE void fill(float* to, Index count, Compute compute) {
    Index at = 0;
    for (; at + lanes <= count; at += lanes) {
      store(to + at, compute([&](const float* from) { return load<lanes>(from + at); }));
    }
    for (; at < count; at++) to[at] = compute([&](const float* from) { return Vector<lanes>{} + from[at]; })[0];
  }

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

// Combines each value with the entry of a stored tensor that a table names. Padding has a negative entry there.
class WithStored : public Stage {
 public:
  explicit WithStored(Plan& plan) : operation_(plan.count()), tensor_(plan), entries_(plan.index()), table_(plan) {}

  bool forward(const Step& step, const Ports& ports) override {
    const float* stored = tensor_.values(step);
    for_each_value(step, ports.out, [&](Index at, int entry) {
      const float x = ports.in[at], w = stored[entry];
      return operation_ == plus ? x + w : operation_ == minus ? x - w : operation_ == over ? x / w : x * factor(x, w);
    });
    return moderate(stored, entries_) && moderate(ports.out, step.samples * table_.size());
  }

  void backward(const Step& step, const Ports& ports) override {
    const float* stored = tensor_.values(step);
    Array<double> sums(entries_);
    for_each_value(step, ports.to_in ? ports.to_in : ports.to_out, [&](Index at, int entry) {
      const float x = ports.in[at], w = stored[entry], slope = ports.to_out[at];
      if (operation_ == plus || operation_ == minus) {
        sums[entry] += operation_ == plus ? slope : -slope;
        return slope;
      }
      if (operation_ == over) {
        sums[entry] -= slope * x / (w * w);
        return slope / w;
      }
      sums[entry] += slope * (operation_ == prelu && x > 0 ? 0 : x);
      return slope * factor(x, w);
    });
    for (Index entry = 0; entry < entries_; entry++) tensor_.give(step, entry, sums[entry]);
  }

 private:
  enum { plus, minus, times, over, prelu };

  float factor(float x, float w) const { return operation_ == prelu && x > 0 ? 1 : w; }

  template <class Compute>
  INLINE void for_each_value(const Step& step, float* to, Compute compute) const {
    Index at = 0;
    for (int sample = 0; sample < step.samples; sample++) {
      for (const int entry : table_) {
        to[at] = entry < 0 ? 0 : compute(at, entry);
        at++;
      }
    }
  }

  int operation_;
  Stored tensor_;
  Index entries_;
  Table table_;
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
