// The local steps of many devices, with the roundings of the loop in ../../optimizer.py.
#pragma once

#include "loss.h"
#include "network.h"

namespace wfl {

struct Devices {
  const std::int64_t* steps;        // for each device
  const std::int64_t* batch_sizes;  // for each of their steps
  const std::int64_t* samples;      // for each of those batches, its rows of the inputs and the targets
  const float *inputs, *targets;    // a class takes the room of two floats
  const float* constants;
  // These have a row for each device. One that is declined keeps its statistics, and its loss is not written.
  const float* received;
  float *models, *statistics;
  double* losses;
};

// to = from + factor × added, rounded once as in torch's `add` with an alpha.
NOT_INLINED inline void add_multiple(const float* from, float factor, const float* added, float* to, Index count) {
  for (Index at = 0; at < count; at++) to[at] = __builtin_fmaf(factor, added[at], from[at]);
}

NOT_INLINED inline void scale(float* values, float factor, Index count) {
  for (Index at = 0; at < count; at++) values[at] *= factor;
}

class Training {
 public:
  Training(Network& network, Plan plan, const Devices& devices)
      : network_(network),
        devices_(devices),
        count_(plan.index()),
        parameters_(plan.index()),
        statistics_(plan.index()),
        input_size_(plan.index()),
        output_size_(plan.count()),
        rate_(static_cast<float>(plan.real())),
        momentum_(static_cast<float>(plan.real())),
        weight_decay_(static_cast<float>(plan.real())),
        proximal_(static_cast<float>(plan.real())),
        loss_(plan),
        target_size_(loss_.target_bytes(output_size_) / sizeof(float)),
        room_(network.room) {}

  void run() {
    const std::int64_t *batch_sizes = devices_.batch_sizes, *samples = devices_.samples;
    for (Index device = 0; device < count_; device++) {
      if (devices_.steps[device] > 0) train(device, batch_sizes, samples);
      for (Index step = 0; step < devices_.steps[device]; step++) samples += *batch_sizes++;
    }
  }

 private:
  void train(Index device, const std::int64_t* batch_sizes, const std::int64_t* samples) {
    const float* received = devices_.received + device * parameters_;
    float *model = devices_.models + device * parameters_, *statistics = room_.statistics.reserve(statistics_ + 1);
    if (statistics_ > 0) copy(devices_.statistics + device * statistics_, statistics, statistics_);
    double total = 0;
    for (Index step = 0; step < devices_.steps[device]; samples += batch_sizes[step++]) {
      const float* weights = step == 0 ? received : model;
      foresee(device, step, batch_sizes + step, samples);
      const double loss = find_gradient(weights, statistics, samples, static_cast<int>(batch_sizes[step]));
      if (!__builtin_isfinite(loss)) return;
      total += loss;
      add_multiple(weights, -rate_, direction(weights, received, step == 0), model, parameters_);
    }
    if (!moderate(model, parameters_) || !moderate(statistics, statistics_)) return;
    if (statistics_ > 0) copy(statistics, devices_.statistics + device * statistics_, statistics_);
    devices_.losses[device] = total / devices_.steps[device];
  }

  // Names the memory that this step will write and the next will read.
  void foresee(Index device, Index step, const std::int64_t* batch_sizes, const std::int64_t* samples) {
    Upcoming& upcoming = network_.upcoming();
    upcoming.forget();
    if (step == 0) upcoming.add(devices_.models + device * parameters_, parameters_);
    if (step + 1 == devices_.steps[device]) {
      if (device + 1 == count_ || devices_.steps[device + 1] == 0) return;
      upcoming.add(devices_.received + (device + 1) * parameters_, parameters_);
    }
    for (Index at = batch_sizes[0]; at < batch_sizes[0] + batch_sizes[1]; at++) {
      upcoming.add(devices_.inputs + samples[at] * input_size_, input_size_);
      upcoming.add(devices_.targets + samples[at] * target_size_, target_size_);
    }
  }

  // Returns the loss, or NaN to decline.
  double find_gradient(const float* weights, float* statistics, const std::int64_t* samples, int count) {
    const float* inputs = rows(devices_.inputs, input_size_, samples, count, room_.inputs);
    const void* targets = rows(devices_.targets, target_size_, samples, count, room_.targets);
    float* outputs = room_.outputs.reserve(Index{count} * output_size_);
    float* slopes = room_.slopes.reserve(Index{count} * output_size_);
    const Step step = {weights, statistics, devices_.constants, room_.gradient.reserve(parameters_), count, nullptr};
    if (!network_.forward(step, &inputs, outputs)) return __builtin_nan("");
    const double loss = loss_(outputs, targets, slopes, count, output_size_);
    return __builtin_isfinite(loss) && network_.backward(slopes, parameters_) ? loss : __builtin_nan("");
  }

  // Some rows of a table, side by side. They are copied unless they lie so already.
  static const float* rows(const float* table, Index size, const std::int64_t* samples, int count, Buffer& room) {
    int in_order = 1;
    while (in_order < count && samples[in_order] == samples[0] + in_order) in_order++;
    if (in_order == count) return table + samples[0] * size;
    float* to = room.reserve(count * size);
    const int ahead = 1 + 2048 / size;  // the processor cannot foresee where the next rows lie
    for (int row = 0; row < count; row++, to += size) {
      const float *from = table + samples[row] * size, *later = table + samples[smaller(row + ahead, count - 1)] * size;
      Index at = 0;
      for (; at + lanes <= size; at += lanes) {
        __builtin_prefetch(later + at);
        std::memcpy(to + at, from + at, lanes * sizeof(float));
      }
      for (; at < size; at++) std::memcpy(to + at, from + at, sizeof(float));
    }
    return room;
  }

  // The gradient with FedProx's term, the weight decay and the momentum.
  const float* direction(const float* weights, const float* received, bool is_first) {
    float* gradient = room_.gradient;
    if (proximal_ != 0) {
      add_multiple(weights, -1, received, room_.distance.reserve(parameters_), parameters_);
      add_multiple(gradient, proximal_, room_.distance, gradient, parameters_);
    }
    if (weight_decay_ != 0) add_multiple(gradient, weight_decay_, weights, gradient, parameters_);
    if (momentum_ == 0) return gradient;
    float* velocity = room_.velocity.reserve(parameters_);
    if (is_first) {
      copy(gradient, velocity, parameters_);
    } else {
      scale(velocity, momentum_, parameters_);
      add(gradient, velocity, parameters_);
    }
    return velocity;
  }

  Network& network_;
  const Devices& devices_;
  Index count_, parameters_, statistics_, input_size_;
  int output_size_;
  float rate_, momentum_, weight_decay_, proximal_;
  Loss loss_;
  Index target_size_;
  Network::Room& room_;
};

}  // namespace wfl
