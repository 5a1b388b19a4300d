// The compiler's vector types, which give one source for SSE, AVX2, AVX-512 and NEON, and memory to hold them.
#pragma once

#include <sys/mman.h>

#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <new>

// A tile stays in registers only if every loop over it is unrolled and every call on it is inlined.
#define INLINE inline __attribute__((always_inline))
#define FLATTENED __attribute__((flatten, noinline))
#define NOT_INLINED __attribute__((noinline))
#define UNROLLED_FOR(...) _Pragma("GCC unroll 32") for (__VA_ARGS__)

#define EXPORTED __attribute__((visibility("default")))

namespace wfl {

#if defined(__AVX512F__)
constexpr int lanes = 16, registers = 32;
#elif defined(__AVX__)
constexpr int lanes = 8, registers = 16;
#elif defined(__aarch64__)
constexpr int lanes = 4, registers = 32;
#else
constexpr int lanes = 4, registers = 16;
#endif

using Index = std::ptrdiff_t;

// Channels are padded to a multiple of 8, which vectors of this width divide.
constexpr int narrow = lanes < 8 ? lanes : 8;

constexpr int smaller(int a, int b) { return a < b ? a : b; }
constexpr int larger(int a, int b) { return a > b ? a : b; }
constexpr int divide_up(int count, int part) { return (count + part - 1) / part; }
constexpr int round_up(int count, int part) { return divide_up(count, part) * part; }

// An odd number of cache lines between rows keeps them from competing for the same sets of the cache.
constexpr Index staggered(Index size) { return ((size + 15) / 16 | 1) * 16; }

template <int Width>
struct VectorOf {
  typedef float Type __attribute__((vector_size(Width * sizeof(float))));
  typedef float Unaligned __attribute__((vector_size(Width * sizeof(float)), aligned(alignof(float))));
};

template <int Width>
using Vector = typename VectorOf<Width>::Type;

template <int Width>
INLINE Vector<Width> load(const float* from) {
  return *reinterpret_cast<const typename VectorOf<Width>::Unaligned*>(from);
}

template <class V>
INLINE void store(float* to, V value) {
  *reinterpret_cast<typename VectorOf<sizeof(V) / sizeof(float)>::Unaligned*>(to) = value;
}

template <class V>
INLINE void add_widened(double* totals, V value) {
  float values[sizeof(V) / sizeof(float)];
  store(values, value);
  for (const float& part : values) totals[&part - values] += part;
}

// Hides where a pointer points. GCC would otherwise pass overlapping patches from one turn of a loop to the next in
// registers, which costs more than reading them again.
INLINE void hide(const float*& pointer) {
  asm("" : "+r"(pointer));
}

// Asks for Count floats from values[ahead] on, which may lie beyond the array.
template <int Count>
INLINE void prefetch(const float* values, Index ahead) {
  const std::uintptr_t first = reinterpret_cast<std::uintptr_t>(values) + ahead * sizeof(float);
  UNROLLED_FOR(int at = 0; at < Count; at += 16) __builtin_prefetch(reinterpret_cast<const float*>(first) + at, 0, 2);
}

// The processor's own prefetching stops at the end of a page.
INLINE void prefetch_next_page(const float* at) {
  prefetch<1>(at, 1024);
}

template <class V>
INLINE V magnitude(V value) {
  return value > -value ? value : -value;
}

template <class V>
INLINE float sum_of_lanes(V value) {
  float sum = 0;
  for (unsigned lane = 0; lane < sizeof(V) / sizeof(float); lane++) sum += value[lane];
  return sum;
}

// Quicker, since fewer additions wait for each other.
template <int Width>
INLINE float sum_in_any_order(Vector<Width> value) {
  if constexpr (Width == 4) {
    return sum_of_lanes(value);
  } else {
    Vector<Width / 2> halves[2];
    std::memcpy(halves, &value, sizeof value);
    return sum_in_any_order<Width / 2>(halves[0] + halves[1]);
  }
}

// False if a value is not finite, or so large that overflow could depend on the order of a sum.
NOT_INLINED inline bool moderate(const float* values, Index count) {
  constexpr int chains = 8;
  Vector<lanes> squares[chains] = {};
  Index at = 0;
  for (; at + chains * lanes <= count; at += chains * lanes) {
    UNROLLED_FOR(int chain = 0; chain < chains; chain++) {
      const Vector<lanes> value = load<lanes>(values + at + chain * lanes);
      squares[chain] += value * value;
    }
  }
  UNROLLED_FOR(int chain = 1; chain < chains; chain++) squares[0] += squares[chain];
  for (; at + lanes <= count; at += lanes) squares[0] += load<lanes>(values + at) * load<lanes>(values + at);
  float total = sum_in_any_order<lanes>(squares[0]);
  for (; at < count; at++) total += values[at] * values[at];
  return total < 1e36f;
}

inline void clear(float* values, Index count) { std::memset(values, 0, count * sizeof(float)); }
inline void copy(const float* from, float* to, Index count) { std::memcpy(to, from, count * sizeof(float)); }

// For a few values, where calling the library would take longer than copying them.
template <int Width = lanes>
INLINE void copy_few(const float* from, float* to, int count) {
  if constexpr (Width == 1) {
    if (count > 0) *to = *from;
  } else if (count < Width) {
    copy_few<Width / 2>(from, to, count);
  } else {  // the last vector overlaps the one before it
    for (int at = 0; at < count - Width; at += Width) store(to + at, load<Width>(from + at));
    store(to + count - Width, load<Width>(from + count - Width));
  }
}

NOT_INLINED inline void add(const float* from, float* to, Index count) {
  Index at = 0;
  for (; at + lanes <= count; at += lanes) store(to + at, load<lanes>(to + at) + load<lanes>(from + at));
  for (; at < count; at++) to[at] += from[at];
}

// Floats that start as zeros on a cache line. Each array has its own, so that AddressSanitizer sees an overrun.
class Buffer {
 public:
  Buffer() = default;
  explicit Buffer(Index size) { reserve(size); }
  Buffer(const Buffer&) = delete;
  Buffer& operator=(const Buffer&) = delete;
  ~Buffer() { std::free(data_); }

  // Growing loses the contents.
  float* reserve(Index size) {
    if (size > size_) grow(size);
    return data_;
  }

  void clear() { wfl::clear(data_, size_); }
  operator float*() const { return data_; }

 private:
  NOT_INLINED void grow(Index size) {
    const std::size_t bytes = size * sizeof(float), cache_line = 64, huge_page = 2 << 20;
    void* grown = nullptr;
    if (posix_memalign(&grown, bytes < huge_page ? cache_line : huge_page, bytes) != 0) throw std::bad_alloc();
#ifdef MADV_HUGEPAGE
    if (bytes >= huge_page) madvise(grown, bytes, MADV_HUGEPAGE);  // fewer misses in the table of pages
#endif
    std::free(data_);
    data_ = static_cast<float*>(grown);
    size_ = size;
    clear();
  }

  float* data_ = nullptr;
  Index size_ = 0;
};

}  // namespace wfl
