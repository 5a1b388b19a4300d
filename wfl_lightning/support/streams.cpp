// NumPy's streams and some of their draws, with the same values and several times as fast.
//
// A stream is O'Neill's PCG64, seeded by her seed_seq as in NumPy's SeedSequence. Whole numbers follow Lemire (2019).
// Gaussian values come from the ziggurat of Marsaglia and Tsang (2000), with NumPy's use of each bit. NumPy branches on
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

  uint32_t below(uint32_t end) {
    uint64_t product = uint64_t{next()} * end;
    while (static_cast<uint32_t>(product) < end && static_cast<uint32_t>(product) < -end % end) {
      product = uint64_t{next()} * end;
    }
    return static_cast<uint32_t>(product >> 32);
  }
};

// Mixes a key of at least four words into a pool of four. The key of a device's stream ends with that device.
class Seeds {
 public:
  Seeds(const uint32_t* key, int64_t words) {
    for (int at = 0; at < 4; at++) pool_[at] = hashed(key[at]);
    for (int from = 0; from < 4; from++) {
      for (int to = 0; to < 4; to++) {
        if (from != to) mix(pool_[to], pool_[from]);
      }
    }
    for (int64_t at = 4; at < words; at++) append(key[at]);
  }

  Pcg64 stream_of(int64_t device) const {
    Seeds own = *this;
    own.append(static_cast<uint32_t>(device));
    own.factor_ = 0x8b51f9dd;
    uint64_t words[4] = {};
    for (int at = 0; at < 8; at++) words[at / 2] |= uint64_t{own.hashed(own.pool_[at % 4], 0x58f38ded)} << at % 2 * 32;
    Pcg64 generator = {0, joined(words[2], words[3]) << 1 | 1, false, 0};
    generator.step();
    generator.state += joined(words[0], words[1]);
    generator.step();
    return generator;
  }

 private:
  uint32_t hashed(uint32_t word, uint32_t multiplier = 0x931e8875) {
    word ^= factor_;
    word *= factor_ *= multiplier;
    return word ^ word >> 16;
  }

  void mix(uint32_t& pooled, uint32_t word) {
    pooled = 0xca01f9dd * pooled - 0x4973f715 * hashed(word);
    pooled ^= pooled >> 16;
  }

  void append(uint32_t word) {
    for (uint32_t& pooled : pool_) mix(pooled, word);
  }

  uint32_t pool_[4], factor_ = 0x43b0d7e5;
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

__attribute__((flatten, noinline)) void fill_gaussian(Pcg64& stream, float* values, int64_t count) {
  Pcg64 generator = stream;  // a copy stays in registers
  for (const float* end = values + count; values < end;) {
    if (generator.has_half || end - values == 1) {
      *values++ = draw(generator, generator.next());
    } else {
      values = draw_pairs(generator, values, end);
    }
  }
  stream = generator;
}

// Turns standard Gaussian values into scale × clean + std × values, and returns the energy that the noise has added.
double add_to_noise(const float* __restrict clean, float scale, float std, float* __restrict values, int count) {
  constexpr int chains = 16;
  double energies[chains] = {}, energy = 0;
  const auto add = [&](int at, double& total) {
    const float scaled = clean[at] * scale;
    values[at] = scaled + values[at] * std;
    const double added = values[at] - scaled;
    total += added * added;
  };
  int first = 0;
  for (; first + chains <= count; first += chains) {
    for (int chain = 0; chain < chains; chain++) add(first + chain, energies[chain]);
  }
  for (; first < count; first++) add(first, energy);
  for (double part : energies) energy += part;
  return energy;
}

}  // namespace

#pragma GCC visibility push(default)
extern "C" {

// `words` holds the generator, and is updated: the halves of its state and its increment, has_half, and half.
void wfl_standard_normal(uint64_t* words, float* values, int64_t count) {
  Pcg64 generator = {joined(words[0], words[1]), joined(words[2], words[3]), words[4] != 0,
                     static_cast<uint32_t>(words[5])};
  fill_gaussian(generator, values, count);
  words[0] = static_cast<uint64_t>(generator.state >> 64);
  words[1] = static_cast<uint64_t>(generator.state);
  words[4] = generator.has_half;
  words[5] = generator.half;
}

// For each device in turn, its count of whole numbers below its end.
void wfl_integers(const uint32_t* key, int64_t words, const int64_t* devices, int64_t rows, const int64_t* ends,
                  const int64_t* counts, int64_t* values) {
  const Seeds seeds(key, words);
  for (int64_t row = 0; row < rows; row++) {
    Pcg64 generator = seeds.stream_of(devices[row]);
    for (int64_t left = counts[row]; left > 0; left--) *values++ = generator.below(static_cast<uint32_t>(ends[row]));
  }
}

// Gives each device a row of `noisy`, and the energy of the noise in it.
void wfl_add_noise(const uint32_t* key, int64_t words, const int64_t* devices, int64_t rows, const float* clean,
                   int64_t length, const float* scales, const float* stds, float* noisy, double* energies) {
  constexpr int64_t cached = 2048;
  const Seeds seeds(key, words);
  for (int64_t row = 0; row < rows; row++, noisy += length) {
    Pcg64 generator = seeds.stream_of(devices[row]);
    energies[row] = 0;
    for (int64_t first = 0; first < length; first += cached) {
      const int count = static_cast<int>(length - first < cached ? length - first : cached);
      fill_gaussian(generator, noisy + first, count);
      energies[row] += add_to_noise(clean + first, scales[row], stds[row], noisy + first, count);
    }
  }
}
}
#pragma GCC visibility pop
