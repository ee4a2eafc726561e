/* Short rows of numbers. With GCC or Clang they use the processor's vectors, and their loops are unrolled. */
#if defined(__GNUC__) && (defined(__SSE2__) || defined(__aarch64__))
#if defined(__AVX__) || SINGLE
#define QP_LANES 4
#else
#define QP_LANES 2
#endif
typedef real qp_vector
    __attribute__((vector_size(QP_LANES * sizeof(real)), aligned(sizeof(real)), may_alias));
#else
#define QP_LANES 1
typedef real qp_vector;
#endif

#if defined(__OPTIMIZE__) && !defined(__OPTIMIZE_SIZE__) && (defined(__clang__) || __GNUC__ >= 8)
#define QP_UNROLL _Pragma("GCC unroll 32")
#define QP_INLINE HELPER __attribute__((always_inline))
#else
#define QP_UNROLL
#define QP_INLINE HELPER
#endif

HELPER real qp_max(real a, real b) { return a > b ? a : b; }
HELPER real qp_min(real a, real b) { return a < b ? a : b; }

/* sum += weight row */
QP_INLINE void qp_add(int count, real *sum, real weight, const real *row)
{
    const int whole = count / QP_LANES * QP_LANES;
    QP_UNROLL for (int i = 0; i < whole; i += QP_LANES)
        *(qp_vector *)(sum + i) += weight * *(const qp_vector *)(row + i);
    QP_UNROLL for (int i = whole; i < count; i++) sum[i] += weight * row[i];
}

QP_INLINE void qp_copy(int count, real *to, const real *from)
{
    const int whole = count / QP_LANES * QP_LANES;
    QP_UNROLL for (int i = 0; i < whole; i += QP_LANES)
        *(qp_vector *)(to + i) = *(const qp_vector *)(from + i);
    QP_UNROLL for (int i = whole; i < count; i++) to[i] = from[i];
}

QP_INLINE void qp_clear(int count, real *to)
{
    const qp_vector zero = {0};
    const int whole = count / QP_LANES * QP_LANES;
    QP_UNROLL for (int i = 0; i < whole; i += QP_LANES) *(qp_vector *)(to + i) = zero;
    QP_UNROLL for (int i = whole; i < count; i++) to[i] = 0;
}

QP_INLINE real qp_dot(int count, const real *a, const real *b)
{
    const int whole = count < 12 ? 0 : count / QP_LANES * QP_LANES;
    real sum = 0;
    if (whole) {
        qp_vector sums = {0};
        QP_UNROLL for (int i = 0; i < whole; i += QP_LANES)
            sums += *(const qp_vector *)(a + i) * *(const qp_vector *)(b + i);
        QP_UNROLL for (int i = 0; i < QP_LANES; i++) sum += ((const real *)&sums)[i];
    }
    QP_UNROLL for (int i = whole; i < count; i++) sum += a[i] * b[i];
    return sum;
}

/* One block of `qp_combine`, whose `size` vectors stay in registers. */
enum { QP_BLOCK = QP_LANES > 1 ? 12 : 24 };
QP_INLINE void qp_combine_block(int size, real *out, const real *start, real sign, int count,
                                const real *weights, int weight_step, const real *rows, int row_step)
{
    const qp_vector zero = {0};
    qp_vector sum[QP_BLOCK];
    QP_UNROLL for (int j = 0; j < size; j++) sum[j] = start ? ((const qp_vector *)start)[j] : zero;
    if (count <= 8) {
        QP_UNROLL for (int l = 0; l < count; l++)
            QP_UNROLL for (int j = 0; j < size; j++)
                sum[j] += sign * weights[l * weight_step] * ((const qp_vector *)(rows + l * row_step))[j];
    } else {
        for (int l = 0; l < count; l++, weights += weight_step, rows += row_step) {
            if (*weights == 0) continue; /* most are, in the Jacobian of a model with delays */
            QP_UNROLL for (int j = 0; j < size; j++)
                sum[j] += sign * *weights * ((const qp_vector *)rows)[j];
        }
    }
    QP_UNROLL for (int j = 0; j < size; j++) ((qp_vector *)out)[j] = sum[j];
}

/* out = start + sign (the sum of `count` rows, each times its weight). `start` may be `out` or null, and
   `width` is a multiple of QP_LANES. */
QP_INLINE void qp_combine(int width, real *out, const real *start, real sign, int count, const real *weights,
                          int weight_step, const real *rows, int row_step)
{
    const int block = QP_BLOCK * QP_LANES, whole = width / block * block;
    for (int i = 0; i < whole; i += block)
        qp_combine_block(QP_BLOCK, out + i, start ? start + i : 0, sign, count, weights, weight_step,
                         rows + i, row_step);
    if (whole < width)
        qp_combine_block((width - whole) / QP_LANES, out + whole, start ? start + whole : 0, sign, count,
                         weights, weight_step, rows + whole, row_step);
}
