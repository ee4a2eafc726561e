/* The states that follow from x0 and the inputs u. */
static void qp_predict(const real *A, const real *B, const real *c, const real *x0, const real *u, real *x)
{
    memcpy(x, x0, QP_N * sizeof *x);
    for (int k = 0; k < QP_T; k++, x += QP_N, u += QP_M)
        for (int i = 0; i < QP_N; i++) {
            real sum = QP_HAS_DRIFT ? c[k * QP_DRIFT_STEP + i] : 0;
            for (int j = 0; j < QP_N; j++) sum += A[k * QP_A_STEP + i * QP_A_ROW + j] * x[j];
            for (int j = 0; j < QP_M; j++) sum += B[k * QP_B_STEP + i * QP_B_ROW + j] * u[j];
            x[QP_N + i] = sum;
        }
}
