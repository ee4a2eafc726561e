/* Steps an exported controller for a simulator on the host, through two pipes.
   It reads a state and a reference, and answers with the input, the status and the count of instructions. */
#include "flown.h"

static flown_workspace workspace;
static float given[flown_STATES + flown_PREVIEW * flown_REFERENCE_SIZE], answer[flown_INPUTS + 2];

int main(void)
{
    FILE *in = fopen("to-board", "rb"), *out = fopen("from-board", "wb");
    while (in && out && fread(given, sizeof given, 1, in)) {
        start_counting();
        const int status = flown_track(&workspace, given, given + flown_STATES, flown_PREVIEW, answer);
        stop_counting();
        answer[flown_INPUTS] = (float)status;
        answer[flown_INPUTS + 1] = (float)instructions;
        fwrite(answer, sizeof answer, 1, out);
        fflush(out);
    }
    return !in || !out;
}
