static void $name(real *RESTRICT m, int *RESTRICT mi, real *RESTRICT s, int *RESTRICT si, int *iterations,
    const real *RESTRICT k, kernel_function *const *kernels)
{
    (void)m, (void)mi, (void)s, (void)si, (void)iterations, (void)k, (void)kernels;
$body
}
