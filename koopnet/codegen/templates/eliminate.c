/* Overwrites b (n, columns) with the solution of a x = b, by Gaussian elimination with row pivoting. */
static void eliminate(int n, int columns, real *RESTRICT a, real *RESTRICT b)
{
    for (int k = 0; k < n; k++) {
        int best = k;
        for (int i = k + 1; i < n; i++)
            if (MATH(fabs)(a[i * n + k]) > MATH(fabs)(a[best * n + k])) best = i;
        const real inverse = 1 / a[best * n + k];
        for (int j = k; j < n; j++) {
            const real entry = a[best * n + j];
            a[best * n + j] = a[k * n + j];
            a[k * n + j] = entry * inverse;
        }
        for (int j = 0; j < columns; j++) {
            const real entry = b[best * columns + j];
            b[best * columns + j] = b[k * columns + j];
            b[k * columns + j] = entry * inverse;
        }
        for (int i = k + 1; i < n; i++) {
            const real factor = a[i * n + k];
            for (int j = k + 1; j < n; j++) a[i * n + j] -= factor * a[k * n + j];
            for (int j = 0; j < columns; j++) b[i * columns + j] -= factor * b[k * columns + j];
        }
    }
    for (int k = n - 1; k > 0; k--)
        for (int i = 0; i < k; i++)
            for (int j = 0; j < columns; j++) b[i * columns + j] -= a[i * n + k] * b[k * columns + j];
}
