/* A kernel computes LANES rows at once. Each of its values is a `lane`, in a numbered slot of v. */
#define LANES $lanes
typedef $slot slot;
#if LANES == 1
typedef real lane;
#define LANE(value, i) (value)
#define SPREAD(number) (number)
#define TRUTH(test) (real)(test)
#define WHERE(test, a, b) ((test) != 0 ? (a) : (b))
#define UNARY(name, a) MATH(name)(a)
#define BINARY(name, a, b) MATH(name)(a, b)
#else
typedef real lane __attribute__((vector_size(LANES * sizeof(real)), aligned(sizeof(real)), may_alias));
typedef __typeof__((lane){0} < (lane){0}) mask;
#define LANE(value, i) (value)[i]
#define SPREAD(number) ((number) - (lane){0})
#define TRUTH(test) (lane)((test) & (mask)SPREAD((real)1))
#define WHERE(test, a, b) (lane)((((test) != 0) & (mask)(a)) | (((test) == 0) & (mask)(b)))
#define EACH(value) ({ lane each; for (int l = 0; l < LANES; l++) each[l] = value; each; })
#define UNARY(name, a) EACH(MATH(name)((a)[l]))
#define BINARY(name, a, b) EACH(MATH(name)((a)[l], (b)[l]))
#endif

/* Spare lanes repeat the last row. */
HELPER void load(lane *v, const real *x, int size, int rows)
{
    for (int l = 0; l < LANES; l++)
        for (int i = 0; i < size; i++) LANE(v[i], l) = x[(l < rows ? l : rows - 1) * size + i];
}

HELPER void unload(real *y, int stride, const lane *v, const slot *slots, int size, int rows)
{
    for (int l = 0; l < LANES && l < rows; l++)
        for (int i = 0; i < size; i++) y[l * stride + i] = LANE(v[slots[i]], l);
}

/* The next `count` rows of a product. With a constant count, their sums stay in registers. */
#define ROWS(count, down)                                                        \
    for (; rows >= count; rows -= count, results += count, matrix += count * down) { \
        lane total[count];                                                       \
        UNROLLED for (int i = 0; i < count; i++) total[i] = SPREAD((real)0);     \
        for (const slot *q = p + 4; q < end; q += 2) {                           \
            const real *w = matrix + q[0] * across;                              \
            const lane x = v[q[1]];                                              \
            UNROLLED for (int i = 0; i < count; i++) total[i] += w[i * down] * x; \
        }                                                                        \
        UNROLLED for (int i = 0; i < count; i++) v[results[i]] = total[i];       \
    }

/* A matrix times a vector. `p` holds the numbers of rows and of columns and the strides of each, then a column
   and a slot for each operand, then the slots of the results. Returns where that ends. */
HELPER const slot *product(lane *v, const real *matrix, const slot *p)
{
    const size_t down = p[2], across = p[3];
    const slot *const end = p + 4 + 2 * p[1], *results = end;
    size_t rows = p[0];
    if (down == 1) {
        ROWS(12, 1) ROWS(8, 1) ROWS(7, 1) ROWS(6, 1) ROWS(5, 1) ROWS(4, 1) ROWS(3, 1) ROWS(2, 1)
    }
    ROWS(6, down) ROWS(1, down)
    return results;
}
