/* Feedback acts on the difference from the motor's nominal first-order response, not from the
 * command. So the loop corrects the throttle curve and the battery's sag, and leaves the lag that
 * the controllers plan for as it is. agile_control/boards/speed_loop.py is its twin in Python. */
#include <math.h>

#include "agile_link.h"

#define TRIM_LIMIT 0.5f
#define SLOW 0.2f          /* share of full speed below which a relative error says little */
#define LONGEST_STEP 0.02f /* s; integrating over a longer gap would kick the motor */
#define LEAST_SHARE 0.001f /* of full speed; a motor that is let go would have to start again */

static float clamp(float value, float low, float high) { return fminf(fmaxf(value, low), high); }

float agile_speed_step(agile_speed_loop *loop, const agile_motor *motor, float command,
                       float measured, float dt) {
    const float full_speed = motor->full_throttle_speed;
    const float gain = fmaxf(motor->bandwidth * motor->time_constant - 1.0f, 0.0f);
    const float trim_rate = (1.0f + gain) * motor->bandwidth / 4.0f; /* near critical damping */
    const bool has_reading = measured > 0.0f && measured < 2.0f * full_speed;

    if (loop->running) {
        const float approach = 1.0f - expf(-dt / motor->time_constant);
        loop->expected += (loop->command - loop->expected) * approach;
    } else {
        loop->expected = has_reading ? measured : 0.0f;
        loop->running = true;
    }
    loop->command = clamp(command, 0.0f, 2.0f * full_speed);
    if (loop->command <= 0.0f) return 0.0f;

    const float error = has_reading ? loop->expected - measured : 0.0f;
    float share = (loop->command * (1.0f + loop->trim) + gain * error) / full_speed;
    if ((share < 1.0f || error < 0.0f) && (share > 0.0f || error > 0.0f)) {
        const float relative_error = error / fmaxf(loop->expected, SLOW * full_speed);
        const float trim = loop->trim + trim_rate * fminf(dt, LONGEST_STEP) * relative_error;
        loop->trim = clamp(trim, -TRIM_LIMIT, TRIM_LIMIT);
    }
    share = clamp(share, LEAST_SHARE, 1.0f);
    return share * (1.0f - motor->throttle_bend * (1.0f - share));
}
