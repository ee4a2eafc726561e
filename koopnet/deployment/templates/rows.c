/* Fills `rows` rows from the `given` ones, of which the last is held. With none, it writes NaN. */
HELPER void put_rows(real *to, int rows, const $kind *from, int given, int size)
{
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < size; j++)
            to[i * size + j] = from && given > 0 ? (real)from[(i < given ? i : given - 1) * size + j] : (real)NAN;
}
