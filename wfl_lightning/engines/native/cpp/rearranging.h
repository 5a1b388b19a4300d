// The stages that only move a sample's values about.
#pragma once

#include "stage.h"
#include "tiles.h"

namespace wfl {

// Slices, pads or permutes. A table names each output's input, or is negative for zero.
class Gather : public Stage {
 public:
  explicit Gather(Plan& plan) : in_size_(plan.index()), table_(plan), patterns_(table_.size() / narrow) {
    for (Index first = 0; first + narrow <= table_.size(); first += narrow)
      patterns_[first / narrow] = pattern_at(first);
  }

  bool forward(const Step& step, const Ports& ports) override {
    const int* table = table_.begin();
    for (Index sample = 0; sample < step.samples; sample++) {
      const float* in = ports.in + sample * in_size_;
      float* out = ports.out + sample * table_.size();
      for_each_vector([&](Pattern pattern, Index first, Index end) {
        if (pattern == side_by_side) return store(out + first, load<narrow>(in + table[first]));
        if (pattern == repeated) return store(out + first, V{} + (table[first] < 0 ? 0 : in[table[first]]));
        for (Index at = first; at < end; at++) out[at] = table[at] < 0 ? 0 : in[table[at]];
      });
    }
    return true;
  }

  void backward(const Step& step, const Ports& ports) override {
    const int* table = table_.begin();
    clear(ports.to_in, step.samples * in_size_);
    for (Index sample = 0; sample < step.samples; sample++) {
      const float* to_out = ports.to_out + sample * table_.size();
      float* to_in = ports.to_in + sample * in_size_;
      for_each_vector([&](Pattern pattern, Index first, Index end) {
        if (pattern == side_by_side) {
          store(to_in + table[first], load<narrow>(to_in + table[first]) + load<narrow>(to_out + first));
        } else if (pattern == repeated) {
          if (table[first] >= 0) to_in[table[first]] += sum_of_lanes(load<narrow>(to_out + first));
        } else {
          for (Index at = first; at < end; at++) {
            if (table[at] >= 0) to_in[table[at]] += to_out[at];
          }
        }
      });
    }
  }

 private:
  using V = Vector<narrow>;
  // How the inputs of one vector of outputs lie.
  enum Pattern : char { scattered, side_by_side, repeated };

  Pattern pattern_at(Index first) const {
    bool follow = table_[first] >= 0, repeat = true;
    for (int lane = 1; lane < narrow; lane++) {
      follow &= table_[first + lane] == table_[first] + lane;
      repeat &= table_[first + lane] == table_[first];
    }
    return follow ? side_by_side : repeat ? repeated : scattered;
  }

  // Calls visit(pattern, first, end). The last vector may be short, and counts as scattered.
  template <class Visit>
  INLINE void for_each_vector(Visit visit) const {
    const Pattern* pattern = patterns_.begin();
    const Index size = table_.size(), whole = size - size % narrow;
    for (Index first = 0; first < whole; first += narrow) visit(*pattern++, first, first + narrow);
    visit(scattered, whole, size);
  }

  Index in_size_;
  Table table_;
  Array<Pattern> patterns_;
};

// The commonest case of that: from channels-last maps to PyTorch's order, as a dense layer needs.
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
