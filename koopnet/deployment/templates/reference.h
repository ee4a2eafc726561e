
/* A target, or a row of a reference, is a whole state. NaN marks a part that the controller is to derive.
   $reference_names */
#define ${name}_REFERENCE_SIZE $states
#define ${name}_PREVIEW $preview /* the most rows that are read */

/* A step towards another target than the exported one. */
int ${name}_step_to(${name}_workspace *w, const ${name}_real *x, const ${name}_real *target, ${name}_real *u);

/* A step along a reference: the states wanted at the next `rows` steps. The last is held after them. */
int ${name}_track(${name}_workspace *w, const ${name}_real *x, const ${name}_real *reference, int rows,
    ${name}_real *u);
