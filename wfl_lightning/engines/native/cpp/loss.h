// The losses that need no call to PyTorch. Each returns the mean loss, and writes its gradient.
//
// Those that compare each output with a target of its own round their gradient as torch does, which ../losses.py tries.
#pragma once

#include "stage.h"

namespace wfl {

inline bool are_classes(const std::int64_t* targets, int samples, int classes) {
  for (int sample = 0; sample < samples; sample++) {
    if (targets[sample] < 0 || targets[sample] >= classes) return false;
  }
  return true;
}

inline double cross_entropy(const float* logits, const std::int64_t* targets, float* slopes, int samples, int classes) {
  double loss = 0;
  for (int sample = 0; sample < samples; sample++, logits += classes, slopes += classes) {
    const std::int64_t target = targets[sample];
    float top = logits[0];
    for (int k = 1; k < classes; k++) top = logits[k] > top ? logits[k] : top;
    loss += top - logits[target];
    double total = 0;
    for (int k = 0; k < classes; k++) total += slopes[k] = __builtin_expf(logits[k] - top);
    loss += __builtin_log(total);
    for (int k = 0; k < classes; k++) slopes[k] = static_cast<float>((slopes[k] / total - (k == target)) / samples);
  }
  return loss / samples;
}

inline double negative_likelihood(const float* logs, const std::int64_t* targets, float* slopes, int samples,
                                  int classes) {
  double loss = 0;
  clear(slopes, Index{samples} * classes);
  for (int sample = 0; sample < samples; sample++, logs += classes, slopes += classes) {
    loss -= logs[targets[sample]];
    slopes[targets[sample]] = -1.0f / samples;
  }
  return loss / samples;
}

// The exponential of torch's vectors, with the polynomial of Shibata and Petrogalli's SLEEF (2020).
inline float vector_exp(float x) {
  if (x < -104) return 0;
  if (x > 100) return __builtin_inff();
  constexpr float ln2_high = 0.693145751953125f, ln2_low = 1.428606765330187e-6f;
  constexpr float terms[] = {1.98527617612853646e-4f, 1.39304355252534151e-3f, 8.33336077630519867e-3f,
                             4.16664853692054749e-2f, 1.66666671633720398e-1f, 0.5f};
  const float halvings = __builtin_rintf(x * 1.44269504088896341f);
  const float rest = __builtin_fmaf(halvings, -ln2_low, __builtin_fmaf(halvings, -ln2_high, x));
  float series = 0;
  for (float term : terms) series = __builtin_fmaf(series, rest, term);
  return __builtin_ldexpf(1 + __builtin_fmaf(rest * rest, series, rest), static_cast<int>(halvings));
}

class Loss {
 public:
  explicit Loss(Plan& plan)
      : kind_(static_cast<Kind>(plan.count())),
        factor_(static_cast<float>(plan.real())),
        setting_(static_cast<float>(plan.real())) {}

  Index target_bytes(int width) const { return takes_classes() ? sizeof(std::int64_t) : width * sizeof(float); }

  // For `width` outputs in a sample. Returns NaN to leave the loss to PyTorch.
  double operator()(const float* outputs, const void* targets, float* slopes, int samples, int width) const {
    if (!takes_classes()) return of_pairs(outputs, static_cast<const float*>(targets), slopes, Index{samples} * width);
    const auto* classes = static_cast<const std::int64_t*>(targets);
    if (!are_classes(classes, samples, width)) return __builtin_nan("");
    return (kind_ == of_logits ? cross_entropy : negative_likelihood)(outputs, classes, slopes, samples, width);
  }

 private:
  // In the order of KINDS in ../losses.py.
  enum Kind { of_logits, of_logs, squared, absolute, smooth_absolute, huber, binary, binary_of_logits };

  bool takes_classes() const { return kind_ == of_logits || kind_ == of_logs; }

  double of_pairs(const float* outputs, const float* targets, float* slopes, Index count) const {
    double total = 0;
    for (Index at = 0; at < count; at++) {
      total += of_pair(outputs[at], targets[at], at, count, slopes[at]);
      slopes[at] *= factor_;
    }
    return __builtin_fabs(total) < 1e30 ? factor_ * total / count : __builtin_nan("");  // float32 might overflow
  }

  INLINE double of_pair(float x, float target, Index at, Index count, float& slope) const {
    const float error = x - target, size = magnitude(error), share = static_cast<float>(1.0 / count);
    const float sign = static_cast<float>((error > 0) - (error < 0)), knee = setting_;
    switch (kind_) {
      case squared:
        slope = 2 * share * error;
        return double{error} * error;
      case absolute:
        slope = share * sign;
        return size;
      case smooth_absolute:
        slope = size < knee ? share * error / knee : share * sign;
        return size < knee ? 0.5 * error * error / knee : size - 0.5 * knee;
      case huber:
        slope = share * (size < knee ? error : sign * knee);
        return size < knee ? 0.5 * error * error : knee * (size - 0.5 * knee);
      case binary:
        if (!(x >= 0 && x <= 1 && target >= 0 && target <= 1)) return __builtin_nan("");
        slope = error / __builtin_fmaxf((1 - x) * x, 1e-12f) / count;
        return (target - 1.0) * __builtin_fmaxf(__builtin_log1pf(-x), -100) -
               double{target} * __builtin_fmaxf(__builtin_logf(x), -100);
      default: {
        // Torch takes `setting_` values at a time in vectors, and the rest with the C library's exponential.
        const bool in_vectors = at < count - count % static_cast<Index>(setting_);
        const float odds = in_vectors ? vector_exp(-x) : __builtin_expf(-x);
        slope = (1 / (1 + odds) - target) / count;
        return (x > 0 ? x + double{__builtin_log1pf(odds)} : __builtin_log1pf(1 / odds)) - double{x} * target;
      }
    }
  }

  Kind kind_;
  float factor_, setting_;
};

}  // namespace wfl
