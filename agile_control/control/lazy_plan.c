/* The rows of a plan, each computed when it is first read. lazy_plan.py describes the numbers,
 * and puts the layouts' constants and reference/piecewise.c before this text. */

#include <math.h>
#include <string.h>

/* The kernel of reference/flatness.py. */
static void (*flatness)(double *const *buffers);

void use_flatness(void (*run)(double *const *)) { flatness = run; }

static double clip(double value, double lowest, double highest) {
    return isnan(value) ? 0 : fmin(fmax(value, lowest), highest);
}

/* Evaluates breaks that are followed by their coefficients, and returns where those end. */
static const double *sample(const double *curve, const double *shape, int axes, int orders,
                            double time, double *out) {
    const int pieces = shape[0], terms = shape[1];
    evaluate(curve, curve + pieces + 1, pieces, terms, axes, orders, time, out);
    return curve + pieces + 1 + pieces * terms * axes;
}

void flat_at(const double *plan, double time, double *flat) {
    const double *path = plan + PLAN_SIZE + (long)plan[PLAN_SLOTS];
    const double *heading = sample(path, plan + PLAN_PATH_SHAPE, 3, 5, time, flat);
    sample(heading, plan + PLAN_HEADING_SHAPE, 1, 3, time, flat + ROW_HEADING);
}

/* A row without its commands. It takes the slot of the row that is `slots` before it. */
static const double *row_at(double *plan, double *table, long index) {
    const long slot = index % (long)plan[PLAN_SLOTS];
    double *row = table + slot * ROW_SIZE, *holds = plan + PLAN_SIZE + slot;
    if (*holds == index + 1) return row;
    *holds = index + 1;
    double *vehicle = plan + PLAN_VEHICLE;
    flat_at(plan, index * (plan[PLAN_DURATION] / (plan[PLAN_ROWS] - 1)), row);
    double *const buffers[] = {row, plan + PLAN_HEADING_IS_NOSE, vehicle, row + ROW_ATTITUDE,
                               row + ROW_BODY_RATE, row + ROW_BODY_ACCELERATION, row + ROW_THRUSTS};
    flatness(buffers);
    for (int i = 0; i < ROW_BODY_RATE; ++i) row[i] = isnan(row[i]) ? 0 : row[i];
    for (int i = 0; i < 6; ++i) {
        const double most = plan[PLAN_TURNING_LIMITS + i];
        row[ROW_BODY_RATE + i] = clip(row[ROW_BODY_RATE + i], -most, most);
    }
    for (int i = ROW_THRUSTS; i < ROW_COMMANDS; ++i)
        row[i] = clip(row[i], vehicle[VEHICLE_THRUST_MIN], vehicle[VEHICLE_THRUST_MAX]);
    return row;
}

/* The motors lag in speed, which goes with the root of the thrust. */
static void write_row(double *plan, double *table, long index, double *row) {
    const long last = plan[PLAN_ROWS] - 1, from = index - (index > 0), to = index + (index < last);
    const double *before = row_at(plan, table, from) + ROW_THRUSTS;
    const double *after = row_at(plan, table, to) + ROW_THRUSTS, *vehicle = plan + PLAN_VEHICLE;
    const double span = (to - from) * fmax(plan[PLAN_DURATION] / last, 1e-9);
    memcpy(row, row_at(plan, table, index), ROW_COMMANDS * sizeof(double));
    for (int i = 0; i < 4; ++i) {
        const double lead = vehicle[VEHICLE_MOTOR_TIME_CONSTANT] * (sqrt(after[i]) - sqrt(before[i]));
        const double speed = sqrt(row[ROW_THRUSTS + i]) + lead / span;
        row[ROW_COMMANDS + i] =
            clip(speed * fabs(speed), vehicle[VEHICLE_THRUST_MIN], vehicle[VEHICLE_THRUST_MAX]);
    }
}

/* The row `index` and the next, whose attitudes agree in sign so that they can be blended. */
void write_pair(double *plan, double *table, long index, double *pair) {
    double *next = pair + ROW_SIZE, agreement = 0;
    write_row(plan, table, index, pair);
    write_row(plan, table, index + 1, next);
    for (int i = ROW_ATTITUDE; i < ROW_BODY_RATE; ++i) agreement += pair[i] * next[i];
    for (int i = ROW_ATTITUDE; i < ROW_BODY_RATE && agreement < 0; ++i) next[i] = -next[i];
}
