$mark
/* Replays steps that Python recorded, and compares the inputs and statuses. Build it with ../$name.c and -lm,
   and run it on the target. It exits with 0 if they agree.

   Define CHECK_BEFORE and CHECK_AFTER as statements to time each step, and CHECK_PRINT in place of printf. */
#include <math.h>
#include <string.h>

#include "../$name.h"

#ifndef CHECK_PRINT
#include <stdio.h>
#define CHECK_PRINT printf
#endif
#ifndef CHECK_BEFORE
#define CHECK_BEFORE
#endif
#ifndef CHECK_AFTER
#define CHECK_AFTER
#endif

#define STEPS $steps
#define TOLERANCE $tolerance /* of each input's range */

/* Each step has its kind (1 begins a run, 2 follows the reference), its status, x, and the input wanted. */
$tables
static ${name}_workspace workspace;

int main(void)
{
    double worst = 0;
    int wrong = 0, status;
    for (int i = 0; i < STEPS; i++) {
        const ${name}_real *x = states + i * ${name}_STATES;
        ${name}_real u[${name}_INPUTS];
        if (kinds[i] & 1) memset(&workspace, 0, sizeof workspace);
$disturb        CHECK_BEFORE;
        status = $call;
        CHECK_AFTER;
        int agrees = status == statuses[i];
        for (int j = 0; j < ${name}_INPUTS; j++) {
            const double error = fabs((double)u[j] - inputs[i * ${name}_INPUTS + j]) / ranges[j];
            if (!(error <= TOLERANCE)) agrees = 0;
            if (error > worst) worst = error;
        }
        if (!agrees) CHECK_PRINT("Step %d differs. Its status is %d, and was %d.\n", i, status, statuses[i]);
        wrong += !agrees;
    }
    CHECK_PRINT("%s: %d of %d steps agree. The worst error is %ld billionths of an input's range.\n",
                wrong ? "FAILED" : "Passed", STEPS - wrong, STEPS, (long)(worst < 2 ? worst * 1e9 : 2e9));
    return wrong != 0;
}
