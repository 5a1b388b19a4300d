// The draws of torch's bernoulli_ on a CPU, many at a time.
//
// Its generator is the Mersenne Twister of Matsumoto and Nishimura (1998). Two words make one uniform draw of 53 bits.
#include <math.h>
#include <stdint.h>

namespace {

constexpr int size = 624, lag = 397;

// How the bytes of torch.get_rng_state() begin.
struct TorchState {
  uint64_t seed;
  int32_t left, seeded;  // `left` is one more than the words that are unused
  uint64_t next, words[size];
};

class Twister {
 public:
  explicit Twister(const TorchState& state) : next_(size + 1 - state.left) {
    for (int at = 0; at < size; at++) words_[at] = static_cast<uint32_t>(state.words[at]);
  }

  void save(TorchState& state) const {
    state.left = size + 1 - next_;
    state.next = next_;
    for (int at = 0; at < size; at++) state.words[at] = words_[at];
  }

  void draw(uint32_t* __restrict to, int count) {
    while (count > 0) {
      if (next_ == size) renew();
      const int taken = count < size - next_ ? count : size - next_;
      for (int at = 0; at < taken; at++) to[at] = tempered(words_[next_ + at]);
      to += taken, count -= taken, next_ += taken;
    }
  }

 private:
  static uint32_t tempered(uint32_t word) {
    word ^= word >> 11;
    word ^= word << 7 & 0x9d2c5680;
    word ^= word << 15 & 0xefc60000;
    return word ^ word >> 18;
  }

  static uint32_t twisted(uint32_t word, uint32_t following) {
    return ((word & 0x80000000) | (following & 0x7fffffff)) >> 1 ^ (following & 1 ? 0x9908b0df : 0);
  }

  void renew() {
    for (int at = 0; at < size - lag; at++) words_[at] = words_[at + lag] ^ twisted(words_[at], words_[at + 1]);
    for (int at = size - lag; at < size - 1; at++) {
      words_[at] = words_[at + lag - size] ^ twisted(words_[at], words_[at + 1]);
    }
    words_[size - 1] = words_[lag - 1] ^ twisted(words_[size - 1], words_[0]);
    next_ = 0;
  }

  uint32_t words_[size];
  int next_;
};

}  // namespace

// Each value is 1 / divisor with the probability `keep`, and otherwise 0 / divisor. Advances the state, unless it is
// not one that this code knows.
extern "C" __attribute__((visibility("default"))) bool wfl_draw_mask(void* bytes, int64_t length, double keep,
                                                                     float divisor, float* values, int64_t count) {
  TorchState& state = *static_cast<TorchState*>(bytes);
  if (length < int64_t{sizeof(TorchState)} || state.left < 1 || state.left > size) return false;
  constexpr int64_t uniform_values = int64_t{1} << 53, block = 1024;
  const int64_t limit = static_cast<int64_t>(ceil(keep * uniform_values));
  const float kept = 1 / divisor, dropped = 0 / divisor;
  Twister twister(state);
  for (int64_t first = 0; first < count; first += block) {
    const int drawn = static_cast<int>(count - first < block ? count - first : block);
    uint32_t words[2 * block];
    twister.draw(words, 2 * drawn);
    for (int at = 0; at < drawn; at++) {
      const int64_t uniform = (uint64_t{words[2 * at]} << 32 | words[2 * at + 1]) % uniform_values;
      values[first + at] = uniform < limit ? kept : dropped;
    }
  }
  twister.save(state);
  return true;
}
