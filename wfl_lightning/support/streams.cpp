// NumPy's streams and some of their draws, with the same values and several times as fast.
//
// A stream is O'Neill's PCG64, seeded by her seed_seq as in NumPy's SeedSequence. Whole numbers follow Lemire (2019).
// Gaussian values come from the ziggurat of Marsaglia and Tsang (2000), with NumPy's use of each bit. NumPy branches on
// the sign of every value, which the processor cannot predict. Here the sign is part of a table, and with AVX-512
// sixteen values are drawn at a time.
#include <math.h>
#include <stdint.h>

#if defined(__AVX512F__) && defined(__AVX512DQ__)
#include <immintrin.h>
#define HAS_WIDE_VECTORS
#endif

namespace {

using Wide = __uint128_t;
constexpr Wide joined(uint64_t high, uint64_t low) { return Wide{high} << 64 | low; }

constexpr Wide multiplier = joined(2549297995355413924u, 4865540595714422341u);

// Newton's iteration doubles the correct bits of an odd number's inverse modulo 2^128.
constexpr Wide inverse_of(Wide odd) {
  Wide inverse = 1;
  for (int bits = 1; bits < 128; bits *= 2) inverse *= 2 - odd * inverse;
  return inverse;
}
constexpr Wide inverse_multiplier = inverse_of(multiplier);

struct Pcg64 {
  Wide state, increment;
  bool has_half;
  uint32_t half;

  // Each step gives 64 bits. The lower half goes first, and the upper one waits.
  uint32_t step() {
    state = state * multiplier + increment;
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

#pragma GCC unroll 8
    for (int at = 0; at < 8; at++) words[at / 2] |= uint64_t{own.hashed(own.pool_[at % 4], 0x58f38ded)} << at % 2 * 32;
    Pcg64 generator = {0, joined(words[2], words[3]) << 1 | 1, false, 0};
    generator.step();
    generator.state += joined(words[0], words[1]);
    generator.step();
    return generator;
  }

 private:
  uint32_t hashed(uint32_t word, uint32_t growth = 0x931e8875) {
    word ^= factor_;
    word *= factor_ *= growth;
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
  alignas(64) float steps[2 * layers];  // from one position in a layer to the next, and then the same below zero
  float floors[layers];                 // the density at a layer's edge
  int32_t inner[layers];                // the positions that lie under the density at any height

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

float uniform(uint32_t bits) { return static_cast<float>(bits >> 8) / (1 << 24); }

template <class Bits>
float in_the_tail(Bits& source) {
  for (;;) {
    const float beyond = -static_cast<float>(1 / tail_start) * log1pf(-uniform(source.next()));
    const float depth = -log1pf(-uniform(source.next()));
    if (depth + depth > beyond * beyond) return static_cast<float>(tail_start) + beyond;
  }
}

int32_t position_of(uint32_t bits) { return static_cast<int32_t>(bits >> 9); }
float value_of(uint32_t bits) { return static_cast<float>(position_of(bits)) * ziggurat.steps[bits % (2 * layers)]; }
bool is_inner(uint32_t bits) { return __builtin_expect(position_of(bits) < ziggurat.inner[bits % layers], true); }

// For bits that are not inner: writes their value, and says whether it is accepted.
template <class Bits>
bool try_outer(Bits& source, uint32_t bits, float& value) {
  const uint32_t layer = bits % layers;
  if (layer == 0) {
    value = position_of(bits) >> 8 & 1 ? -in_the_tail(source) : in_the_tail(source);
    return true;
  }
  value = value_of(bits);
  const float floor = ziggurat.floors[layer], ceiling = ziggurat.floors[layer - 1];
  return (ceiling - floor) * uniform(source.next()) + floor < density(value);
}

// Returns the next value, given the generator's next bits.
float draw(Pcg64& generator, uint32_t bits) {
  for (float value;; bits = generator.next()) {
    if (is_inner(bits)) return value_of(bits);
    if (try_outer(generator, bits, value)) return value;
  }
}

#ifdef HAS_WIDE_VECTORS
// Eight successive states of a generator, which leap eight steps at a time.
class Lanes {
 public:
  explicit Lanes(Pcg64 generator) {
    Wide factor = 1, offset = 0;
    for (int lane = 0; lane < 8; lane++) {
      generator.step();
      high_[lane] = static_cast<uint64_t>(generator.state >> 64), low_[lane] = static_cast<uint64_t>(generator.state);
      factor *= multiplier, offset = offset * multiplier + generator.increment;
    }
    factor_high_ += static_cast<uint64_t>(factor >> 64), factor_low_ += static_cast<uint64_t>(factor);
    offset_high_ += static_cast<uint64_t>(offset >> 64), offset_low_ += static_cast<uint64_t>(offset);
  }

  // The state after the next step.
  Wide next_state() const { return joined(high_[0], low_[0]); }

  // The 16 words of the next eight steps.
  __m512i step() {
    const __m512i words = _mm512_rorv_epi64(__m512i(high_ ^ low_), __m512i(high_ >> 58));
    const Words lowest = halves(low_, factor_low_), middle = halves(low_ >> 32, factor_low_) + (lowest >> 32);
    const Words across = halves(low_, factor_low_ >> 32) + (middle & 0xffffffff);
    const Words carried = halves(low_ >> 32, factor_low_ >> 32) + (middle >> 32) + (across >> 32);
    const Words low = low_ * factor_low_ + offset_low_;
    high_ = high_ * factor_low_ + (low_ * factor_high_ + carried + offset_high_ - Words(low < offset_low_));
    low_ = low;
    return words;
  }

 private:
  typedef uint64_t Words __attribute__((vector_size(64)));
  // The products of the lower halves.
  static Words halves(Words a, Words b) { return Words(_mm512_mul_epu32(__m512i(a), __m512i(b))); }

  Words high_ = {}, low_ = {}, factor_high_ = {}, factor_low_ = {}, offset_high_ = {}, offset_low_ = {};
};

// Entries of a table with one for each layer. Permuting registers is several times as fast as gathering.
template <int Size = layers>
__m512i looked_up(const void* table, __m512i words) {
  const __m512i* parts = static_cast<const __m512i*>(table);
  if constexpr (Size == 32) {
    return _mm512_permutex2var_epi32(_mm512_loadu_si512(parts), words, _mm512_loadu_si512(parts + 1));
  } else {
    return _mm512_mask_blend_epi32(_mm512_test_epi32_mask(words, _mm512_set1_epi32(Size / 2)),
                                   looked_up<Size / 2>(parts, words), looked_up<Size / 2>(parts + Size / 32, words));
  }
}

constexpr int block = 1024;

// A bit for each word of a block.
union Marks {
  uint16_t by_vector[block / 16];
  uint64_t by_four[block / 64];

  void mark(int at, bool is_so = true) { by_four[at / 64] |= uint64_t{is_so} << at % 64; }

  // Writes the marked places, and up to four more. Returns their count.
  // Four at a time is mostly enough, so the branch is predictable.
  int list(int* places, int words) const {
    int found = 0;
    for (int first = 0; first < words; first += 64) {
      uint64_t marks = by_four[first / 64];
      int* place = places + found;
      found += __builtin_popcountll(marks);
      do {
#pragma GCC unroll 4
        for (int turn = 0; turn < 4; turn++, marks &= marks - 1) *place++ = first + __builtin_ctzll(marks | 1ull << 63);
      } while (marks != 0);
    }
    return found;
  }
};

// Turns up to 1,024 words into values as if all were inner, and then mends the few that are not.
// Returns the place after the last value drawn. The generator must have no half waiting.
float* draw_block(Pcg64& generator, float* values, const float* end, const float* soon) {
  const int count = static_cast<int>(end - values < block ? (end - values) / 16 * 16 : block);
  alignas(64) uint32_t words[block];
  alignas(64) float drawn[block];
  Marks is_outer = {}, is_spent = {};  // a word is spent if it gives no value
  Lanes lanes(generator);
  for (int at = 0; at < count; at += 16) {
    __builtin_prefetch(soon + at);
    const __m512i bits = lanes.step(), places = _mm512_srli_epi32(bits, 9);
    const __m512 sizes = _mm512_cvtepi32_ps(places) * _mm512_castsi512_ps(looked_up(ziggurat.steps, bits));
    _mm512_store_si512(words + at, bits);
    _mm512_store_si512(drawn + at, _mm512_castps_si512(sizes) | _mm512_slli_epi32(_mm512_srli_epi32(bits, 8), 31));
    is_outer.by_vector[at / 16] = _mm512_cmpge_epi32_mask(places, looked_up(ziggurat.inner, bits));
  }
  generator.state = (lanes.next_state() - generator.increment) * inverse_multiplier;  // one step back

  struct {
    const uint32_t *word, *end;
    Pcg64& afterwards;
    uint32_t next() { return word < end ? *word++ : afterwards.next(); }
  } source = {words, words + count, generator};
  int outer[block + 4];
  for (int number = 0, found = is_outer.list(outer, count); number < found; number++) {
    const int at = outer[number];
    if (words + at < source.word) continue;  // an earlier value has used it
    source.word = words + at + 1;
    is_spent.mark(at, !try_outer(source, words[at], drawn[at]));
    for (int used = at + 1; words + used < source.word; used++) is_spent.mark(used);
  }
  for (int at = 0; at < count; at += 16) {
    const __mmask16 kept = ~is_spent.by_vector[at / 16];
    _mm512_storeu_ps(values, _mm512_maskz_compress_ps(kept, _mm512_load_ps(drawn + at)));
    values += __builtin_popcount(kept);
  }
  return values;
}
#endif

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

// `soon` is where the values go afterwards. That memory is fetched while they are drawn.
__attribute__((flatten, noinline)) void fill_gaussian(Pcg64& stream, float* values, int64_t count,
                                                      [[maybe_unused]] const void* soon) {
  Pcg64 generator = stream;  // a copy stays in registers
  for (const float* end = values + count; values < end;) {
    if (generator.has_half || end - values == 1) {
      *values++ = draw(generator, generator.next());
#ifdef HAS_WIDE_VECTORS
    } else if (end - values >= 64) {
      values = draw_block(generator, values, end, static_cast<const float*>(soon) + (count - (end - values)));
#endif
    } else {
      values = draw_pairs(generator, values, end);
    }
  }
  stream = generator;
}

constexpr int cached = 2048;  // the values that get their noise at a time

// Writes scale × clean + std × noise, and returns the energy that the noise has added.
template <class Real>
double add_to_part(const Real* __restrict clean, Real scale, Real std, const float* __restrict noise,
                   Real* __restrict noisy, int count) {
  constexpr int chains = 16;  // sums that do not wait for each other
  double energies[chains] = {}, energy = 0;
  const auto add = [&](int64_t at) {
    const Real scaled = clean[at] * scale;
    noisy[at] = scaled + noise[at] * std;
    const double added = noisy[at] - scaled;
    return added * added;
  };
  int64_t first = 0;
  for (; first + chains <= count; first += chains) {
#pragma GCC unroll 16
    for (int chain = 0; chain < chains; chain++) energies[chain] += add(first + chain);
  }
  for (int chain = 0; chain < count - first; chain++) energies[chain] += add(first + chain);
  for (double part : energies) energy += part;
  return energy;
}

template <class Real>
double add_noise(Pcg64 generator, const Real* clean, double scale, double std, Real* noisy, int64_t length) {
  double energy = 0;
  for (int64_t first = 0; first < length; first += cached) {
    const int count = static_cast<int>(length - first < cached ? length - first : cached);
    float noise[cached];
    fill_gaussian(generator, noise, count, noisy + first);
    energy += add_to_part(clean + first, static_cast<Real>(scale), static_cast<Real>(std), noise, noisy + first, count);
  }
  return energy;
}

}  // namespace

#pragma GCC visibility push(default)
extern "C" {

// `words` holds the generator, and is updated: the halves of its state and its increment, has_half, and half.
void wfl_standard_normal(uint64_t* words, float* values, int64_t count) {
  Pcg64 generator = {joined(words[0], words[1]), joined(words[2], words[3]), words[4] != 0,
                     static_cast<uint32_t>(words[5])};
  fill_gaussian(generator, values, count, values);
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
void wfl_add_noise(const uint32_t* key, int64_t words, const int64_t* devices, int64_t rows, bool in_double,
                   const void* clean, int64_t length, const double* scales, const double* stds, void* noisy,
                   double* energies) {
  const Seeds seeds(key, words);
  for (int64_t row = 0; row < rows; row++) {
    const auto add_as = [&](auto zero) {
      using Real = decltype(zero);
      Real* own = static_cast<Real*>(noisy) + row * length;
      return add_noise(seeds.stream_of(devices[row]), static_cast<const Real*>(clean), scales[row], stds[row], own,
                       length);
    };
    energies[row] = in_double ? add_as(0.0) : add_as(0.0f);
  }
}
}
#pragma GCC visibility pop
