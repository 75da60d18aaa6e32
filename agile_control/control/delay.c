/* The commands that are on their way to the motors. delay.py defines where `numbers` has what. */

#include <math.h>
#include <string.h>

/* Put the newest in front of `sent`, once for each tick that it was held, and take the means. */
void remember(double *numbers, double (*sent)[4], const double *weights) {
    const long rows = numbers[NUMBERS_ROWS];
    const long ticks = fmax(nearbyint(fmin(numbers[NUMBERS_HELD_FOR] / numbers[NUMBERS_PERIOD], rows)), 1);
    memmove(sent + ticks, sent, (rows - ticks) * sizeof *sent);
    for (long row = 0; row < ticks; ++row) memcpy(sent[row], numbers + NUMBERS_COMMANDS, sizeof *sent);
    for (double *mean = numbers + NUMBERS_ACTING; mean < numbers + NUMBERS_SIZE; mean += 4) {
        memset(mean, 0, sizeof *sent);
        for (long row = 0; row < rows; ++row, ++weights)
            for (int rotor = 0; rotor < 4; ++rotor) mean[rotor] += *weights * sent[row][rotor];
    }
}
