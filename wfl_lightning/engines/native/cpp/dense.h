// A fully connected layer. Its sizes come from the plan, so one library serves every such network.
#pragma once

#include "matrices.h"

namespace wfl {

class Dense : public Stage {
 public:
  explicit Dense(Plan& plan)
      : inputs_(plan.count()),
        in_pitch_(plan.count()),
        outputs_(plan.count()),
        out_pitch_(plan.count()),
        row_for_each_output_(plan.flag()),
        weight_(plan),
        bias_(plan) {}

  bool forward(const Step& step, const Ports& ports) override {
    const Matrix in = {ports.in, in_pitch_, 1};
    if (!row_for_each_output_ || transposes_weights(step.samples)) {
      multiply(*step.scratch, in, weights(step).transposed(), ports.out, out_pitch_, step.samples, inputs_, outputs_);
    } else {
      // The weights are read where they lie, and it is the batch that is transposed.
      const int pitch = round_up(step.samples, lanes);
      float* columns = step.scratch->outputs.reserve(Index{outputs_} * pitch);
      multiply(*step.scratch, weights(step), in.transposed(), columns, pitch, outputs_, inputs_, step.samples);
      transpose(columns, pitch, ports.out, out_pitch_, outputs_, step.samples);
    }
    finish_rows(step, ports.out);
    return true;
  }

  void backward(const Step& step, const Ports& ports) override {
    const Matrix in = {ports.in, in_pitch_, 1}, to_out = {ports.to_out, out_pitch_, 1};
    Scratch& scratch = *step.scratch;
    if (ports.to_in) {
      multiply(scratch, to_out, weights(step), ports.to_in, in_pitch_, step.samples, outputs_, inputs_);
      clear_padding(ports.to_in, step.samples, inputs_, in_pitch_);
    }
    if (weight_.learns() && row_for_each_output_) {
      multiply(scratch, to_out.transposed(), in, weight_.gradient(step), inputs_, outputs_, step.samples, inputs_);
    } else if (weight_.learns()) {
      multiply(scratch, in.transposed(), to_out, weight_.gradient(step), outputs_, inputs_, step.samples, outputs_);
    }
    if (bias_.learns()) find_bias_gradient(step, ports.to_out);
  }

 private:
  using V = Vector<narrow>;

  // Either they are transposed, or the batch and the outputs are. A value costs about a product of vectors.
  bool transposes_weights(int samples) const {
    const Index with_weights = Index{inputs_} * (Index{samples} * divide_up(outputs_, lanes) + outputs_);
    const Index with_batch = Index{inputs_} * (Index{outputs_} * divide_up(samples, lanes) + samples);
    return with_weights < with_batch + Index{samples} * outputs_;
  }

  // Adds the bias and clears the padding.
  void finish_rows(const Step& step, float* rows) const {
    for (int first = 0; first < out_pitch_; first += narrow) {
      V bias = {}, lane = {};
      UNROLLED_FOR(int at = 0; at < narrow; at++) lane[at] = at;
      const int used = smaller(narrow, outputs_ - first);
      for (int at = 0; at < used; at++) bias[at] = bias_.value(step, first + at, -0.0f);
      const auto is_used = lane < static_cast<float>(used);
      for (Index at = first; at < Index{step.samples} * out_pitch_; at += out_pitch_) {
        store(rows + at, is_used ? load<narrow>(rows + at) + bias : V{});
      }
    }
  }

  void find_bias_gradient(const Step& step, const float* to_out) const {
    for (int first = 0; first < outputs_; first += narrow) {
      V total = {};
      for (Index at = first; at < Index{step.samples} * out_pitch_; at += out_pitch_)
        total += load<narrow>(to_out + at);
      for (int at = 0; at < smaller(narrow, outputs_ - first); at++) bias_.gradient(step)[first + at] = total[at];
    }
  }

  // With a row for each output, however they are stored.
  Matrix weights(const Step& step) const {
    return row_for_each_output_ ? Matrix{weight_.values(step), inputs_, 1} : Matrix{weight_.values(step), 1, outputs_};
  }

  static void clear_padding(float* rows, int samples, int used, int pitch) {
    for (int column = used; column < pitch; column++) {
      for (Index sample = 0; sample < samples; sample++) rows[sample * pitch + column] = 0;
    }
  }

  int inputs_, in_pitch_, outputs_, out_pitch_;
  bool row_for_each_output_;
  Stored weight_, bias_;
};

}  // namespace wfl
