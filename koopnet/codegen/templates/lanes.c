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

/* A matrix times a vector. `p` holds the numbers of rows and of columns and the strides of each, then a column
   and a slot for each operand, then the slots of the results. Returns where that ends. */
HELPER const slot *product(lane *v, const real *matrix, const slot *p)
{
    const int rows = (int)p[0], columns = (int)p[1], down = (int)p[2], across = (int)p[3];
    const slot *operands = p + 4, *results = operands + 2 * columns;
    for (int row = 0; row < rows; row += 8) {
        const int left = rows - row;
        lane a0 = SPREAD((real)0), a1 = a0, a2 = a0, a3 = a0, a4 = a0, a5 = a0, a6 = a0, a7 = a0;
#define ROWS(count, down)                                                \
    for (const slot *q = operands; q < results; q += 2) {                \
        const real *w = matrix + row * down + (int)q[0] * across;        \
        const lane x = v[q[1]];                                          \
        a0 += w[0] * x;                                                  \
        if (count > 1) a1 += w[down] * x;                                \
        if (count > 2) a2 += w[2 * down] * x;                            \
        if (count > 3) a3 += w[3 * down] * x;                            \
        if (count > 4) a4 += w[4 * down] * x;                            \
        if (count > 5) a5 += w[5 * down] * x;                            \
        if (count > 6) a6 += w[6 * down] * x;                            \
        if (count > 7) a7 += w[7 * down] * x;                            \
    }
        if (left < 8) {
            ROWS(left, down)
        } else if (down == 1) {
            ROWS(8, 1)
        } else {
            ROWS(8, down)
        }
#undef ROWS
        const slot *out = results + row;
        v[out[0]] = a0;
        if (left > 1) v[out[1]] = a1;
        if (left > 2) v[out[2]] = a2;
        if (left > 3) v[out[3]] = a3;
        if (left > 4) v[out[4]] = a4;
        if (left > 5) v[out[5]] = a5;
        if (left > 6) v[out[6]] = a6;
        if (left > 7) v[out[7]] = a7;
    }
    return results + rows;
}
