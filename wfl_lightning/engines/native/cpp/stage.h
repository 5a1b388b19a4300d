// What every stage of a network is given, and what it must do.
#pragma once

#include "vectors.h"

namespace wfl {

// The numbers that ../codegen.py lists for a network: its wiring, sizes and settings. They are read in order.
class Plan {
 public:
  explicit Plan(const double* numbers) : next_(numbers) {}
  double real() { return *next_++; }
  Index index() { return static_cast<Index>(real()); }
  int count() { return static_cast<int>(real()); }
  bool flag() { return real() != 0; }

 private:
  const double* next_;
};

// An array that is sized once. The standard library's would take longer to compile than a small network.
template <class T>
class Array {
 public:
  explicit Array(Index size) : items_(new T[size]()), size_(size) {}
  Array(const Array&) = delete;
  Array& operator=(const Array&) = delete;
  ~Array() { delete[] items_; }
  T& operator[](Index at) const { return items_[at]; }
  Index size() const { return size_; }
  T* begin() const { return items_; }
  T* end() const { return items_ + size_; }

 private:
  T* items_;
  Index size_;
};

struct Table : Array<int> {
  explicit Table(Plan& plan) : Array(plan.index()) {
    for (int& entry : *this) entry = plan.count();
  }
};

// Cache lines that will be needed soon. Products ask for them a few at a time, so that waiting overlaps arithmetic.
class Upcoming {
 public:
  static constexpr int at_a_time = 16;

  void forget() { next_ = end_ = 0; }
  void add(const float* values, Index count) {
    int end = end_;
    for (Index at = 0; at < count && end < most; at += 16) lines_[end++] = values + at;
    end_ = end;
  }
  INLINE void fetch_some() {
    if (next_ >= end_) return;
    UNROLLED_FOR(int at = 0; at < at_a_time; at++) __builtin_prefetch(lines_[next_ + at]);
    next_ += at_a_time;
  }

 private:
  static constexpr int most = 8192;  // half of a second-level cache
  const float* lines_[most + at_a_time] = {};
  int next_ = 0, end_ = 0;
};

// Memory that stages use only during a call. They share it, so that it stays in the cache.
struct Scratch {
  Buffer panels, strip, taps, filters, to_filters, inputs, outputs, maps;
  Upcoming upcoming;
};

struct Step {
  const float* weights;
  float* statistics;
  const float* constants;
  float* gradient;  // null in evaluation
  int samples;
  Scratch* scratch;

  bool training() const { return gradient != nullptr; }
};

// Where a tensor lies in the flat vectors.
class Stored {
 public:
  explicit Stored(Plan& plan) : space_(plan.count()), start_(plan.index()) {}

  bool present() const { return space_ != absent; }
  bool learns() const { return space_ == weights; }
  const float* values(const Step& step) const {
    if (!present()) return nullptr;
    return (learns() ? step.weights : space_ == statistics ? step.statistics : step.constants) + start_;
  }
  float value(const Step& step, Index at, float if_absent) const { return present() ? values(step)[at] : if_absent; }
  float* gradient(const Step& step) const { return step.gradient + start_; }
  float* running(const Step& step) const { return step.statistics + start_; }
  void give(const Step& step, Index at, double slope) const {
    if (learns()) gradient(step)[at] = static_cast<float>(slope);
  }

 private:
  enum { absent, weights, statistics, constants };
  int space_;
  Index start_;
};

// A stage's values for the whole batch. "to_x" is the loss's gradient with respect to x, and null if none is needed.
struct Ports {
  const float *in, *other;
  float *out, *to_out, *to_in, *to_other;
};

class Stage {
 public:
  virtual ~Stage() = default;
  // Fills `out`, or returns false to decline the step.
  virtual bool forward(const Step&, const Ports&) = 0;
  // Fills `to_in`, `to_other` and its parameters' part of the gradient. It may overwrite `to_out`.
  virtual void backward(const Step&, const Ports&) = 0;
  // Called once a training step has succeeded.
  virtual void track_statistics(const Step&) const {}
};

}  // namespace wfl
