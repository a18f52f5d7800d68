// As much of CUDA C++ as the kernels use, for a host compiler. machine.cpp implements the warp.
#pragma once

#define __global__
#define __device__
#define __shared__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __align__(bytes) __attribute__((aligned(bytes)))

struct Dimension {
    unsigned x;
};
extern Dimension threadIdx, blockIdx, blockDim;

// Waits for all 32 lanes, which must arrive from one line of the source, and returns what each brought.
const unsigned long long* meet(unsigned mask, unsigned long long value, const char* file, int line);

enum class Event { point, box, round, insertion, kinds };
void observe(Event event, int count, bool active);
#define OBSERVE(event, count, active) observe(Event::event, count, active)

template <class To, class From>
To same_bits(From from) {
    To to = 0;
    __builtin_memcpy(&to, &from, sizeof(To) < sizeof(From) ? sizeof(To) : sizeof(From));
    return to;
}

#define CALLER const char *file = __builtin_FILE(), int line = __builtin_LINE()

inline void __syncwarp(unsigned mask = ~0u, CALLER) { meet(mask, 0, file, line); }

unsigned vote(unsigned mask, bool yes, const char* file, int line);
inline unsigned __ballot_sync(unsigned mask, int yes, CALLER) { return vote(mask, yes, file, line); }
inline int __any_sync(unsigned mask, int yes, CALLER) { return vote(mask, yes, file, line) != 0; }

template <class T>
T __shfl_xor_sync(unsigned mask, T value, int partner, CALLER) {
    const unsigned long long* values = meet(mask, same_bits<unsigned long long>(value), file, line);
    return same_bits<T>(values[(threadIdx.x ^ partner) % 32]);
}

template <class T>
T __shfl_sync(unsigned mask, T value, int source, CALLER) {
    return same_bits<T>(meet(mask, same_bits<unsigned long long>(value), file, line)[source % 32]);
}

inline int __popc(unsigned x) { return __builtin_popcount(x); }
inline int __ffs(int x) { return __builtin_ffs(x); }
inline int __ffsll(long long x) { return __builtin_ffsll(x); }
inline int __clz(int x) { return x ? __builtin_clz(x) : 32; }
inline float __int_as_float(int x) { return same_bits<float>(x); }
inline long long __double_as_longlong(double x) { return same_bits<long long>(x); }
inline double __longlong_as_double(long long x) { return same_bits<double>(x); }
inline int __float_as_int(float x) { return same_bits<int>(x); }

// Templates of one type, so that a call that would quietly promote float to double does not compile.
template <class T> T fmin(T a, T b) { return b < a || a != a ? b : a; }
template <class T> T fmax(T a, T b) { return b > a || a != a ? b : a; }
template <class T> T fabs(T a) { return sizeof(T) == 4 ? __builtin_fabsf(a) : __builtin_fabs(a); }
template <class T> T sqrt(T a) { return sizeof(T) == 4 ? __builtin_sqrtf(a) : __builtin_sqrt(a); }
template <class T> T log(T a) { return sizeof(T) == 4 ? __builtin_logf(a) : __builtin_log(a); }
template <class T> T fma(T a, T b, T c) { return sizeof(T) == 4 ? __builtin_fmaf(a, b, c) : __builtin_fma(a, b, c); }
template <class T> T nextafter(T a, T b) {
    return sizeof(T) == 4 ? __builtin_nextafterf(a, b) : __builtin_nextafter(a, b);
}

// An argument as the launch code passed it: a number, or an address with the size of its tensor's elements.
struct Word {
    long long value;
    int element_bytes;  // 0 for a number, -1 for a null pointer
};
[[noreturn]] void fail(const char* message, ...);

template <class T>
struct Parameter {
    static_assert(__is_same(T, long long), "a number is passed as a Long");
    static T from(Word word) {
        if (word.element_bytes) fail("a pointer was passed for a number");
        return word.value;
    }
};

template <class T>
struct Parameter<T*> {
    static T* from(Word word) {
        const unsigned scalar = __is_class(T) ? sizeof(T) / 2 : sizeof(T);  // an Interval has two
        if (word.element_bytes >= 0 && word.element_bytes != scalar) fail("a pointer has the wrong type");
        return reinterpret_cast<T*>(word.value);
    }
};

template <class... Parameters>
struct Call {
    Call(void (*kernel)(Parameters...), Parameters... values) { kernel(values...); }
};

template <class... Parameters>
void call(void (*kernel)(Parameters...), const Word* words, int count) {
    if (count != sizeof...(Parameters)) fail("%d arguments for %d parameters", count, int(sizeof...(Parameters)));
    Call<Parameters...>{kernel, Parameter<Parameters>::from(*words++)...};  // braces evaluate from the left
}

#define EXPORT(kernel) \
    extern "C" void call_##kernel(const Word* words, int count) { call(kernel, words, count); }
