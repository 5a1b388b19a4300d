// The C interface that ../runtime.py calls.
#pragma once

#include "training.h"

namespace wfl {

enum Outcome { done, declined, out_of_memory };

template <class Work>
int outcome_of(Work work) {
  try {
    return work() ? done : declined;
  } catch (const std::bad_alloc&) {
    return out_of_memory;
  }
}

}  // namespace wfl

#pragma GCC visibility push(default)
extern "C" {

void* wfl_create(const double* plan, wfl::StageMaker* make_own_stage) {
  try {
    return new wfl::Network(wfl::Plan(plan), make_own_stage);
  } catch (const std::bad_alloc&) {
    return nullptr;
  }
}

void wfl_destroy(void* network) { delete static_cast<wfl::Network*>(network); }

// To train, give the `gradient` that wfl_backward is to fill.
int wfl_forward(void* network, int samples, const float* weights, float* statistics, const float* constants,
                float* gradient, const float* const* inputs, float* outputs) {
  const wfl::Step step = {weights, statistics, constants, gradient, samples, nullptr};
  return wfl::outcome_of([&] { return static_cast<wfl::Network*>(network)->forward(step, inputs, outputs); });
}

int wfl_backward(void* network, const float* to_outputs, std::int64_t parameters) {
  return wfl::outcome_of([&] { return static_cast<wfl::Network*>(network)->backward(to_outputs, parameters); });
}

double wfl_loss(const double* loss, int samples, int width, const float* outputs, const void* targets,
                float* to_outputs) {
  wfl::Plan plan(loss);
  return wfl::Loss(plan)(outputs, targets, to_outputs, samples, width);
}

int wfl_train(void* network, const double* plan, const wfl::Devices* devices) {
  return wfl::outcome_of([&] {
    wfl::Training(*static_cast<wfl::Network*>(network), wfl::Plan(plan), *devices).run();
    return true;
  });
}
}
#pragma GCC visibility pop
