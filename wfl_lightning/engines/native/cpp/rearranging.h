// The stages that only move a sample's values about.
#pragma once

#include "stage.h"
#include "transpose.h"

namespace wfl {

// Slices, pads or permutes. A table names each output's input, or is negative for zero.
class Gather : public Stage {
 public:
  explicit Gather(Plan& plan) : in_size_(plan.index()), table_(plan) {}

  bool forward(const Step& step, const Ports& ports) override {
    float* out = ports.out;
    for (const float* in = ports.in; in < ports.in + step.samples * in_size_; in += in_size_) {
      for (const int source : table_) *out++ = source < 0 ? 0 : in[source];
    }
    return true;
  }

  void backward(const Step& step, const Ports& ports) override {
    const float* to_out = ports.to_out;
    for (float* to_in = ports.to_in; to_in < ports.to_in + step.samples * in_size_; to_in += in_size_) {
      clear(to_in, in_size_);
      for (const int source : table_) {
        if (source >= 0) to_in[source] += *to_out;
        to_out++;
      }
    }
  }

 private:
  Index in_size_;
  Table table_;
};

// The commonest case of that: from channels-last maps to PyTorch's order, for a dense layer.
class Flatten : public Stage {
 public:
  explicit Flatten(Plan& plan) : channels_(plan.count()), pixels_(plan.count()), pitch_(plan.count()) {}

  bool forward(const Step& step, const Ports& ports) override {
    for (Index sample = 0; sample < step.samples; sample++) {
      transpose(ports.in + sample * pixels_ * pitch_, pitch_, ports.out + sample * channels_ * pixels_, pixels_,
                pixels_, channels_);
    }
    return true;
  }

  void backward(const Step& step, const Ports& ports) override {
    if (channels_ < pitch_) clear(ports.to_in, Index{step.samples} * pixels_ * pitch_);
    for (Index sample = 0; sample < step.samples; sample++) {
      transpose(ports.to_out + sample * channels_ * pixels_, pixels_, ports.to_in + sample * pixels_ * pitch_, pitch_,
                channels_, pixels_);
    }
  }

 private:
  int channels_, pixels_, pitch_;
};

}  // namespace wfl
