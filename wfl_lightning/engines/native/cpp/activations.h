// Functions of one value. Each gives value(x), and back(to_y, x, y) = to_y × dy/dx with PyTorch's choice at a kink.
//
// They are given finite values only. Their settings a, b and c come from the plan, and are those of ../graph.py.
#pragma once

#include "stage.h"

namespace wfl {

// Splits exp(x) into power × (1 + rest), where the power is one of two.
template <class V>
INLINE void split_exponential(V x, V& power, V& rest) {
  using Bits = decltype(x > x);
  x = x < -87.0f ? V{} - 87.0f : x;
  x = x > 87.0f ? V{} + 87.0f : x;
  const float rounder = 12582912.0f;  // 1.5 × 2²³: adding it leaves the nearest whole number in the lowest bits
  const V shifted = x * 1.44269504f + rounder, whole = shifted - rounder;
  const V r = x - whole * 0.693359375f + whole * 2.12194440e-4f;  // ln 2 in two parts
  power = reinterpret_cast<V>(((reinterpret_cast<Bits>(shifted) + 127) & 255) << 23);
  rest = r + r * r * (1.0f / 2 + r * (1.0f / 6 + r * (1.0f / 24 + r * (1.0f / 120 + r * (1.0f / 720 + r / 5040)))));
}

template <class V>
INLINE V exponential(V x) {
  V power, rest;
  split_exponential(x, power, rest);
  return x < -87.0f ? V{} : power * rest + power;
}

template <class V>
INLINE V exponential_less_one(V x) {
  V power, rest;
  split_exponential(x, power, rest);
  return power * rest + (power - 1);
}

template <class V>
INLINE V logistic(V x) {
  return x < -87.0f ? V{} : 1 / (1 + exponential(-x));
}

template <class V>
INLINE V hyperbolic_tangent(V x) {
  const V grown = exponential_less_one(2 * x);
  return grown / (grown + 2);
}

// log(1 + exp(x)), by the series of 2 artanh(s).
template <class V>
INLINE V soft_plus(V x) {
  const V small = exponential(-magnitude(x)), s = small / (2 + small);
  V series = {};
  UNROLLED_FOR(int k = 15; k > 0; k -= 2) series = series * (s * s) + 2.0f / k;
  return (x > 0 ? x : V{}) + s * series;
}

// The standard normal distribution function, by formula 7.1.26 of Abramowitz and Stegun.
template <class V>
INLINE V normal_below(V x) {
  const V t = 1 / (1 + 0.3275911f * 0.70710678f * magnitude(x));
  const V series =
      t * (0.254829592f + t * (-0.284496736f + t * (1.421413741f + t * (-1.453152027f + t * 1.061405429f))));
  const V tail = 0.5f * series * exponential(-0.5f * x * x);
  return x > 0 ? 1 - tail : tail;
}

template <class V>
INLINE V clamped(V x, float low, float high) {
  x = x < low ? V{} + low : x;
  return x > high ? V{} + high : x;
}

enum class Function {
  identity,
  affine,
  relu,
  leaky_relu,
  clamp,
  elu,  // from here on they divide, or take an exponential
  tanh,
  sigmoid,
  softplus,
  hardsigmoid,
  hardswish,
  silu,
  mish,
  erf,
  gelu,
  gelu_tanh
};

template <Function F>
class Activation {
 public:
  static constexpr bool is_costly = F >= Function::elu;
  // Whether `back` may be given y in place of x.
  static constexpr bool slope_follows_from_value =
      F == Function::identity || F == Function::relu || F == Function::tanh || F == Function::sigmoid;

  explicit Activation(Plan& plan) : a(setting(plan)), b(setting(plan)), c(setting(plan)) {}

  template <class V>
  INLINE V value(V x) const {
    if constexpr (F == Function::identity) return x;
    if constexpr (F == Function::affine) return a * x + b;
    if constexpr (F == Function::relu) return V{} > x ? V{} : x;
    if constexpr (F == Function::leaky_relu) return x > 0 ? x : a * x;
    if constexpr (F == Function::clamp) return clamped(x, a, b);
    if constexpr (F == Function::elu) return x > 0 ? b * x : a * b * exponential_less_one(c * x);
    if constexpr (F == Function::tanh) return hyperbolic_tangent(x);
    if constexpr (F == Function::sigmoid) return logistic(x);
    if constexpr (F == Function::softplus) return a * x > b ? x : soft_plus(a * x) / a;
    if constexpr (F == Function::hardsigmoid) return clamped(x + 3, 0, 6) / 6;
    if constexpr (F == Function::hardswish) return x * clamped(x + 3, 0, 6) / 6;
    if constexpr (F == Function::silu) return x * logistic(x);
    if constexpr (F == Function::mish) return x * hyperbolic_tangent(soft_plus(x));
    if constexpr (F == Function::erf) return 2 * normal_below(1.41421356f * x) - 1;
    if constexpr (F == Function::gelu) return x * normal_below(x);
    if constexpr (F == Function::gelu_tanh) return x * logistic(x * (linear + cubic * x * x));
  }

  template <class V>
  INLINE V back(V to_y, [[maybe_unused]] V x, [[maybe_unused]] V y) const {
    if constexpr (F == Function::identity) return to_y;
    if constexpr (F == Function::affine) return a * to_y;
    if constexpr (F == Function::relu) return x > 0 ? to_y : V{};
    if constexpr (F == Function::leaky_relu) return x > 0 ? to_y : x < 0 ? a * to_y : c * to_y;
    if constexpr (F == Function::clamp) return (x > a) & (x < b) ? to_y : (x == a) | (x == b) ? c * to_y : V{};
    if constexpr (F == Function::elu) return x > 0 ? b * to_y : a * b * c * exponential(c * x) * to_y;
    if constexpr (F == Function::tanh) return (1 - y * y) * to_y;
    if constexpr (F == Function::sigmoid) return y * (1 - y) * to_y;
    if constexpr (F == Function::softplus) return a * x > b ? to_y : logistic(a * x) * to_y;
    if constexpr (F == Function::hardsigmoid) return magnitude(x) < 3 ? to_y / 6 : V{};
    if constexpr (F == Function::hardswish) return x <= -3 ? V{} : x < 3 ? (x / 3 + 0.5f) * to_y : to_y;
    if constexpr (F == Function::silu) return (logistic(x) * (1 - y) + y) * to_y;
    if constexpr (F == Function::mish) {
      const V gate = hyperbolic_tangent(soft_plus(x));
      return (gate + x * logistic(x) * (1 - gate * gate)) * to_y;
    }
    if constexpr (F == Function::erf) return 1.12837917f * exponential(-x * x) * to_y;
    if constexpr (F == Function::gelu) return (normal_below(x) + 0.39894228f * x * exponential(-0.5f * x * x)) * to_y;
    if constexpr (F == Function::gelu_tanh) {
      const V gate = logistic(x * (linear + cubic * x * x));
      return (gate + y * (1 - gate) * (linear + 3 * cubic * x * x)) * to_y;
    }
  }

 private:
  static constexpr float linear = 1.59576912f, cubic = 0.044715f * linear;  // 2 √(2/π), for GELU's approximation
  static float setting(Plan& plan) { return static_cast<float>(plan.real()); }
  float a, b, c;
};

}  // namespace wfl
