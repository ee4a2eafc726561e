#include <float.h>
#include <math.h>
#include <string.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "Compile this file without -ffast-math, which removes its checks for NaN."
#endif

#define SINGLE $single
#if SINGLE
typedef float real;
#define MATH(name) name##f
#define REAL_EPSILON FLT_EPSILON
#define REAL_MAX FLT_MAX
#else
#if DBL_MANT_DIG < 53
#error "This code needs a 64-bit double. Export it again with --precision single."
#endif
typedef double real;
#define MATH(name) name
#define REAL_EPSILON DBL_EPSILON
#define REAL_MAX DBL_MAX
#endif

#if defined(__GNUC__)
#define RESTRICT __restrict__
#define SEPARATE __attribute__((noinline))
#define HELPER static inline __attribute__((unused))
#else
#define RESTRICT
#define SEPARATE
#define HELPER static inline
#endif

#if defined(__clang__) || (defined(__GNUC__) && __GNUC__ >= 8)
#define UNROLLED _Pragma("GCC unroll 24")
#else
#define UNROLLED
#endif

/* `count` rows of x give rows of y, `stride` apart, and their Jacobians dy. */
typedef void kernel_function(int count, const real *x, real *y, int stride, real *dy, real *scratch);
