// What follows a convolution: its bias, alone or with BatchNorm or GroupNorm.
//
// Each comes down to a map (value - centre) × scale + shift for each channel. A block shows a norm every sample with
// `observe`. If the norm `waits`, its map is known only after `finish`, when it has seen the whole batch.
// If it `measures`, the map depends on the values, and so gives each of them a gradient.
// On the way back the block hands it the sums for a sample with `settle`, or for the batch if it waits.
#pragma once

#include "shapes.h"

namespace wfl {

// Each channel's mean and variance over a batch, in one pass.
template <class Shape>
class Moments {
 public:
  // Sums are taken about the mean of the first sample's first pixels, so that a large mean does not swamp the variance.
  template <int Pixels = Shape::pixels>
  void begin(const float* first) {
    *this = Moments();
    add<Pixels>(first);
    for (int channel = 0; channel < Shape::pitch; channel++) {
      pivots_[channel] = static_cast<float>(mean(channel));
      sums_[channel] = squares_[channel] = 0;
    }
    count_ = 0;
  }

  template <int Pixels = Shape::pixels>
  void add(const float* sample) {
    // Runs are short to bound the rounding in float32.
    for (int first = 0; first < Pixels; first += run) add_run(sample, first, smaller(first + run, Pixels));
    count_ += Pixels;
  }

  double count() const { return count_; }
  double mean(int channel) const { return pivots_[channel] + sums_[channel] / count_; }
  double variance(int channel) const {
    const double offset = sums_[channel] / count_, variance = squares_[channel] / count_ - offset * offset;
    return variance < 0 ? 0 : variance;
  }

  // False if a value is not finite, or so large that overflow could depend on the order of a sum.
  bool moderate(int channel) const { return count_ * (variance(channel) + mean(channel) * mean(channel)) < 1e36; }

 private:
  static constexpr int width = Shape::width, run = 1024, chains = 4;
  using V = Vector<width>;

  INLINE void add_run(const float* sample, int first, int end) {
    for (int channel = 0; channel < Shape::pitch; channel += width) {
      const V pivot = load<width>(pivots_ + channel);
      V sums[chains] = {}, squares[chains] = {};
      const auto take = [&](Index pixel, int chain) {
        const V offset = load<width>(sample + pixel * Shape::pitch + channel) - pivot;
        sums[chain] += offset;
        squares[chain] += offset * offset;
      };
      int pixel = first;
      for (; pixel + chains <= end; pixel += chains) {
        UNROLLED_FOR(int chain = 0; chain < chains; chain++) take(pixel + chain, chain);
      }
      for (; pixel < end; pixel++) take(pixel, 0);
      add_widened(sums_ + channel, (sums[0] + sums[1]) + (sums[2] + sums[3]));
      add_widened(squares_ + channel, (squares[0] + squares[1]) + (squares[2] + squares[3]));
    }
  }

  float pivots_[Shape::pitch] = {};
  double sums_[Shape::pitch] = {}, squares_[Shape::pitch] = {}, count_ = 0;
};

template <int Pitch>
struct ChannelMap {
  float centres[Pitch], scales[Pitch], shifts[Pitch];

  bool is_moderate() const { return moderate(centres, Pitch) && moderate(scales, Pitch) && moderate(shifts, Pitch); }
};

template <int Pitch>
struct MapGradient {
  // The sums of the outputs' gradient, and of its product with value - centre.
  double to_shifts[Pitch], to_scales[Pitch];
  // Through the moments, every value gets the gradient (value - centre) × slope + level.
  float levels[Pitch], slopes[Pitch];
};

template <class Shape>
class BiasOnly {
 public:
  static constexpr bool normalises = false;

  explicit BiasOnly(Plan& plan) : bias_(plan) {}
  static constexpr bool measures() { return false; }
  static constexpr bool waits() { return false; }
  float gain(const Step&, int) const { return 1; }
  const ChannelMap<Shape::pitch>& map(int /*sample*/) const { return map_; }

  bool begin(const Step& step) {
    for (int channel = 0; channel < Shape::channels; channel++) {
      map_.scales[channel] = 1;
      map_.shifts[channel] = bias_.value(step, channel, 0);
    }
    return moderate(map_.shifts, Shape::pitch);
  }
  bool leaves_zero(int channel) const { return map_.shifts[channel] == 0; }
  bool observe(const Step&, int /*sample*/, const float* maps) { return moderate(maps, Shape::size); }
  bool finish(const Step&) { return true; }

  void settle(const Step&, int /*sample*/, MapGradient<Shape::pitch>&) {}
  void end_backward(const Step& step, const MapGradient<Shape::pitch>& sums) {
    for (int channel = 0; channel < Shape::channels; channel++) bias_.give(step, channel, sums.to_shifts[channel]);
  }
  void track_statistics(const Step&) const {}

 private:
  Stored bias_;
  ChannelMap<Shape::pitch> map_ = {};
};

template <class Shape>
class BatchNorm {
 public:
  static constexpr bool normalises = true;

  explicit BatchNorm(Plan& plan)
      : bias_(plan),
        gamma_(plan),
        beta_(plan),
        mean_(plan),
        variance_(plan),
        of_batch_(plan.flag()),
        momentum_(plan.real()),
        epsilon_(plan.real()) {}

  bool measures() const { return of_batch_; }
  bool waits() const { return of_batch_; }
  float gain(const Step& step, int channel) const { return gamma_.value(step, channel, 1); }
  const ChannelMap<Shape::pitch>& map(int /*sample*/) const { return map_; }

  bool begin(const Step& step) { return of_batch_ || choose_map(step); }
  bool leaves_zero(int channel) const {
    return !of_batch_ && map_.shifts[channel] == map_.centres[channel] * map_.scales[channel];
  }

  bool observe(const Step&, int sample, const float* maps) {
    if (!of_batch_) return moderate(maps, Shape::size);
    if (sample == 0) moments_.begin(maps);
    moments_.add(maps);
    return true;
  }

  bool finish(const Step& step) { return moments_.count() >= 2 && choose_map(step); }

  void settle(const Step&, int /*sample*/, MapGradient<Shape::pitch>& sums) {
    for (int channel = 0; of_batch_ && channel < Shape::channels; channel++) {
      const double inverse = inverse_deviations_[channel], share = -map_.scales[channel] / moments_.count();
      // Inputs with a large mean would magnify what the centre lost as a float.
      const double rounding = map_.centres[channel] - moments_.mean(channel);
      const double to_gamma = (sums.to_scales[channel] + rounding * sums.to_shifts[channel]) * inverse;
      const double slope = share * to_gamma * inverse;
      to_gammas_[channel] = to_gamma;
      sums.levels[channel] = static_cast<float>(share * sums.to_shifts[channel] + slope * rounding);
      sums.slopes[channel] = static_cast<float>(slope);
    }
  }

  void end_backward(const Step& step, const MapGradient<Shape::pitch>& sums) {
    for (int channel = 0; channel < Shape::channels; channel++) {
      // The batch's mean takes the convolution's bias out again.
      bias_.give(step, channel, of_batch_ ? 0 : sums.to_shifts[channel] * map_.scales[channel]);
      beta_.give(step, channel, sums.to_shifts[channel]);
      gamma_.give(step, channel,
                  of_batch_ ? to_gammas_[channel] : sums.to_scales[channel] * inverse_deviations_[channel]);
    }
  }

  void track_statistics(const Step& step) const {
    if (!of_batch_ || !mean_.present()) return;
    const double correction = moments_.count() / (moments_.count() - 1);
    for (int channel = 0; channel < Shape::channels; channel++) {
      const auto track = [&](const Stored& statistic, double value) {
        float& running = statistic.running(step)[channel];
        running = static_cast<float>(momentum_ * value + (1 - momentum_) * running);
      };
      track(mean_, moments_.mean(channel) + bias_.value(step, channel, 0));
      track(variance_, moments_.variance(channel) * correction);
    }
  }

 private:
  bool choose_map(const Step& step) {
    for (int channel = 0; channel < Shape::channels; channel++) {
      const float bias = bias_.value(step, channel, 0);
      if ((of_batch_ && !moments_.moderate(channel)) || !(bias * bias < 1e30f)) return false;
      const double mean = of_batch_ ? moments_.mean(channel) : double{mean_.values(step)[channel]} - bias;
      const double variance = of_batch_ ? moments_.variance(channel) : variance_.values(step)[channel];
      inverse_deviations_[channel] = 1 / __builtin_sqrt(variance + epsilon_);
      map_.centres[channel] = static_cast<float>(mean);
      map_.scales[channel] = static_cast<float>(gain(step, channel) * inverse_deviations_[channel]);
      map_.shifts[channel] = beta_.value(step, channel, 0);
    }
    return map_.is_moderate();
  }

  Stored bias_, gamma_, beta_, mean_, variance_;
  bool of_batch_;
  double momentum_, epsilon_;
  Moments<Shape> moments_;
  ChannelMap<Shape::pitch> map_ = {};
  double inverse_deviations_[Shape::pitch] = {}, to_gammas_[Shape::pitch] = {};
};

template <class Shape>
class GroupNorm {
 public:
  static constexpr bool normalises = true;

  explicit GroupNorm(Plan& plan)
      : bias_(plan), gamma_(plan), beta_(plan), members_(Shape::channels / plan.count()), epsilon_(plan.real()) {}

  static constexpr bool measures() { return true; }
  static constexpr bool waits() { return false; }
  float gain(const Step& step, int channel) const { return gamma_.value(step, channel, 1); }
  const ChannelMap<Shape::pitch>& map(int sample) const { return of(sample).map; }

  bool begin(const Step& step) {
    samples_.reserve(step.samples * Index{sizeof(Sample) / sizeof(float)});
    for (int channel = 0; channel < Shape::channels; channel++) {
      to_biases_[channel] = to_gammas_[channel] = to_betas_[channel] = 0;
    }
    return true;
  }
  bool leaves_zero(int) const { return false; }

  bool observe(const Step& step, int sample, const float* maps) {
    Sample& own = of(sample);
    moments_.template begin<pivot_pixels>(maps);
    moments_.add(maps);
    for (int first = 0; first < Shape::channels; first += members_) {
      const auto biased_mean = [&](int channel) { return moments_.mean(channel) + bias_.value(step, channel, 0); };
      double mean = 0, variance = 0;
      for (int channel = first; channel < first + members_; channel++) mean += biased_mean(channel);
      mean /= members_;
      for (int channel = first; channel < first + members_; channel++) {
        const double offset = biased_mean(channel) - mean;
        variance += moments_.variance(channel) + offset * offset;
        if (!moments_.moderate(channel)) return false;
      }
      if (!(variance < 1e30)) return false;
      const double inverse = 1 / __builtin_sqrt(variance / members_ + epsilon_);
      for (int channel = first; channel < first + members_; channel++) {
        own.map.centres[channel] = static_cast<float>(mean - bias_.value(step, channel, 0));
        own.map.scales[channel] = static_cast<float>(gain(step, channel) * inverse);
        own.map.shifts[channel] = beta_.value(step, channel, 0);
        own.inverse_deviations[channel] = static_cast<float>(inverse);
        own.mean_offsets[channel] = static_cast<float>(biased_mean(channel) - mean);
      }
    }
    return own.map.is_moderate();
  }
  bool finish(const Step&) { return true; }

  void settle(const Step&, int sample, MapGradient<Shape::pitch>& sums) {
    const Sample& own = of(sample);
    for (int first = 0; first < Shape::channels; first += members_) {
      const double inverse = own.inverse_deviations[first], count = static_cast<double>(members_) * Shape::pixels;
      double level = 0, slope = 0;
      for (int channel = first; channel < first + members_; channel++) {
        level -= own.map.scales[channel] * sums.to_shifts[channel];
        slope -= own.map.scales[channel] * sums.to_scales[channel];
      }
      level /= count;
      slope *= inverse * inverse / count;
      for (int channel = first; channel < first + members_; channel++) {
        sums.levels[channel] = static_cast<float>(level);
        sums.slopes[channel] = static_cast<float>(slope);
        to_betas_[channel] += sums.to_shifts[channel];
        to_gammas_[channel] += sums.to_scales[channel] * inverse;
        to_biases_[channel] += own.map.scales[channel] * sums.to_shifts[channel] +
                               Shape::pixels * (own.mean_offsets[channel] * slope + level);
        sums.to_shifts[channel] = sums.to_scales[channel] = 0;
      }
    }
  }

  void end_backward(const Step& step, const MapGradient<Shape::pitch>&) {
    for (int channel = 0; channel < Shape::channels; channel++) {
      bias_.give(step, channel, to_biases_[channel]);
      gamma_.give(step, channel, to_gammas_[channel]);
      beta_.give(step, channel, to_betas_[channel]);
    }
  }
  void track_statistics(const Step&) const {}

 private:
  struct Sample {
    ChannelMap<Shape::pitch> map;
    float inverse_deviations[Shape::pitch], mean_offsets[Shape::pitch];
  };
  static constexpr int pivot_pixels = smaller(Shape::pixels, 16);

  Sample& of(int sample) const { return reinterpret_cast<Sample*>(static_cast<float*>(samples_))[sample]; }

  Stored bias_, gamma_, beta_;
  int members_;
  double epsilon_;
  Moments<Shape> moments_;
  Buffer samples_;
  double to_biases_[Shape::pitch] = {}, to_gammas_[Shape::pitch] = {}, to_betas_[Shape::pitch] = {};
};

}  // namespace wfl
