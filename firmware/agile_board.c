/* Arming and the watchdog. */
#include <string.h>

#include "agile_link.h"

#define CLOCK_SLACK_US 10000u

static bool is_armed(const agile_board *board) {
    return (board->status.flags & AGILE_FLAG_ARMED) != 0;
}

static void stop(agile_board *board, bool may_arm, uint8_t flags) {
    board->may_arm = may_arm;
    board->status.flags = flags;
    memset(&board->command, 0, sizeof board->command);
    memset(board->loops, 0, sizeof board->loops);
}

/* Callers read the clock at different moments, so `now_us` may be a little before `then_us`. */
static uint32_t since(uint32_t then_us, uint32_t now_us) {
    return (uint32_t)(then_us - now_us) <= CLOCK_SLACK_US ? 0u : now_us - then_us;
}

static void watch(agile_board *board, uint32_t now_us) {
    const uint32_t silence_us = since(board->command_us, now_us);
    if (is_armed(board) && silence_us > board->watchdog_us) {
        stop(board, false, AGILE_FLAG_WATCHDOG_TRIPPED);
    }
}

/* By the exponent's bits, since firmware is often built with -ffast-math, which drops isfinite. */
static bool is_speed(float value) {
    const uint32_t exponent = 0x7F800000u;
    uint32_t bits;
    memcpy(&bits, &value, sizeof bits);
    return (bits & exponent) != exponent && value >= 0.0f;
}

static void obey(agile_board *board, const agile_command *command, uint32_t now_us) {
    const uint32_t age_us = since(command->answers_us, now_us);
    board->status.round_trip_us =
        (uint16_t)(age_us < AGILE_NO_ROUND_TRIP ? age_us : AGILE_NO_ROUND_TRIP);
    if (!(command->flags & AGILE_FLAG_ARMED)) {
        stop(board, true, 0);
        return;
    }
    if (!board->may_arm || age_us > board->watchdog_us) return;
    for (int i = 0; i < AGILE_ROTORS; ++i) {
        if (!is_speed(command->speed[i])) return;
    }
    if (is_armed(board)) {
        const uint16_t missed = (uint16_t)(command->sequence - board->command.sequence - 1u);
        board->status.commands_lost = (uint16_t)(board->status.commands_lost + missed);
    }
    board->status.flags = AGILE_FLAG_ARMED;
    board->command = *command;
    board->command_us = now_us;
}

void agile_board_init(agile_board *board, const agile_motor *motor, uint32_t watchdog_us) {
    memset(board, 0, sizeof *board);
    board->motor = *motor;
    board->watchdog_us = watchdog_us;
    board->status.round_trip_us = AGILE_NO_ROUND_TRIP;
}

void agile_board_receive(agile_board *board, const uint8_t *data, size_t size, uint32_t now_us) {
    agile_command command;
    watch(board, now_us);
    for (size_t i = 0; i < size; ++i) {
        if (agile_decode_byte(&board->decoder, data[i], &command)) obey(board, &command, now_us);
    }
}

void agile_board_sample(agile_board *board, const agile_sensors *sensors, uint32_t now_us,
                        uint8_t *frame) {
    watch(board, now_us);
    ++board->status.sequence;
    board->status.sent_us = now_us;
    agile_encode_sample(&board->status, sensors, frame);
    board->status.round_trip_us = AGILE_NO_ROUND_TRIP;
}

bool agile_board_throttles(agile_board *board, const float rotor_speed[AGILE_ROTORS],
                           uint32_t now_us, float throttle[AGILE_ROTORS]) {
    const float dt = (float)since(board->step_us, now_us) * 1e-6f;
    board->step_us = now_us;
    watch(board, now_us);
    for (int i = 0; i < AGILE_ROTORS; ++i) {
        const float measured = is_speed(rotor_speed[i]) ? rotor_speed[i] : 0.0f;
        throttle[i] = 0.0f;
        if (is_armed(board)) {
            throttle[i] = agile_speed_step(&board->loops[i], &board->motor,
                                           board->command.speed[i], measured, dt);
        }
    }
    return is_armed(board);
}
