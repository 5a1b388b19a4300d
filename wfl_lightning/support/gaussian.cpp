// The values of NumPy's Generator.standard_normal in float32, several times as fast.
//
// It is the ziggurat of Marsaglia and Tsang (2000) on O'Neill's PCG64, with NumPy's use of each bit. NumPy branches on
// the sign of every value, which the processor cannot predict. Here the sign is part of a table.
#include <math.h>
#include <stdint.h>

namespace {

using Wide = __uint128_t;
constexpr Wide joined(uint64_t high, uint64_t low) { return Wide{high} << 64 | low; }

struct Pcg64 {
  Wide state, increment;
  bool has_half;
  uint32_t half;

  // Each step gives 64 bits. The lower half goes first, and the upper one waits.
  uint32_t step() {
    state = state * joined(2549297995355413924u, 4865540595714422341u) + increment;
    const uint64_t folded = static_cast<uint64_t>(state >> 64) ^ static_cast<uint64_t>(state);
    const unsigned turn = static_cast<unsigned>(state >> 122);
    const uint64_t bits = folded >> turn | folded << (-turn & 63);
    half = static_cast<uint32_t>(bits >> 32);
    return static_cast<uint32_t>(bits);
  }

  uint32_t next() {
    has_half = !has_half;
    return has_half ? step() : half;
  }

  float uniform() { return static_cast<float>(next() >> 8) / (1 << 24); }
};

constexpr int layers = 256;
constexpr double tail_start = 3.6541528853610088, layer_area = 0.004928673233974658, positions = 1 << 23;

double density(double x) { return exp(-0.5 * x * x); }

// Layers of equal area that cover the density. Layer 0 is the base with the tail, and layer 1 is the top.
struct Ziggurat {
  float steps[2 * layers];  // from one position in a layer to the next, and then the same below zero
  float floors[layers];     // the density at a layer's edge
  int32_t inner[layers];    // the positions that lie under the density at any height

  Ziggurat() {
    double edges[layers] = {};
    edges[layers - 1] = tail_start;
    for (int layer = layers - 1; layer > 1; layer--) {
      edges[layer - 1] = sqrt(-2 * log(layer_area / edges[layer] + density(edges[layer])));
    }
    for (int layer = 0; layer < layers; layer++) {
      const double width = layer == 0 ? layer_area / density(tail_start) : edges[layer];
      const double covered = layer == 0 ? tail_start : edges[layer - 1];
      steps[layer] = static_cast<float>(width / positions);
      steps[layers + layer] = -steps[layer];
      floors[layer] = static_cast<float>(density(edges[layer]));
      inner[layer] = static_cast<int32_t>(round(covered / width * positions));
    }
  }
};

const Ziggurat ziggurat;

float in_the_tail(Pcg64& generator) {
  for (;;) {
    const float beyond = -static_cast<float>(1 / tail_start) * log1pf(-generator.uniform());
    const float depth = -log1pf(-generator.uniform());
    if (depth + depth > beyond * beyond) return static_cast<float>(tail_start) + beyond;
  }
}

int32_t position_of(uint32_t bits) { return static_cast<int32_t>(bits >> 9); }
float value_of(uint32_t bits) { return static_cast<float>(position_of(bits)) * ziggurat.steps[bits % (2 * layers)]; }
bool is_inner(uint32_t bits) { return __builtin_expect(position_of(bits) < ziggurat.inner[bits % layers], true); }

// Returns the next value, given the generator's next bits.
float draw(Pcg64& generator, uint32_t bits) {
  for (;; bits = generator.next()) {
    const uint32_t layer = bits % layers;
    const float value = value_of(bits);
    if (is_inner(bits)) return value;
    if (layer == 0) return position_of(bits) >> 8 & 1 ? -in_the_tail(generator) : in_the_tail(generator);
    const float floor = ziggurat.floors[layer], ceiling = ziggurat.floors[layer - 1];
    if ((ceiling - floor) * generator.uniform() + floor < density(value)) return value;
  }
}

// Takes both halves of each step, for as long as they give inner values. Returns the place after the last one drawn.
float* draw_pairs(Pcg64& generator, float* values, const float* end) {
  while (end - values >= 2) {
    const uint32_t lower = generator.step();
    if (!is_inner(lower) || !is_inner(generator.half)) {
      generator.has_half = true;
      *values++ = draw(generator, lower);
      break;
    }
    *values++ = value_of(lower);
    *values++ = value_of(generator.half);
  }
  return values;
}

}  // namespace

// `words` holds the generator, and is updated: the halves of its state and its increment, has_half, and half.
extern "C" __attribute__((visibility("default"), flatten)) void wfl_standard_normal(uint64_t* words, float* values,
                                                                                    int64_t count) {
  Pcg64 generator = {joined(words[0], words[1]), joined(words[2], words[3]), words[4] != 0,
                     static_cast<uint32_t>(words[5])};
  for (const float* end = values + count; values < end;) {
    if (generator.has_half || end - values == 1) {
      *values++ = draw(generator, generator.next());
    } else {
      values = draw_pairs(generator, values, end);
    }
  }
  words[0] = static_cast<uint64_t>(generator.state >> 64);
  words[1] = static_cast<uint64_t>(generator.state);
  words[4] = generator.has_half;
  words[5] = generator.half;
}
