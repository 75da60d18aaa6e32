/* A fuzz target for the firmware. Its input is a script of junk, frames with a good checksum and
 * any content, and waits. With -DLIBFUZZER it links against libFuzzer; otherwise `main` feeds it
 * as many seeded random scripts as its argument says. */
#include <assert.h>
#include <stdio.h>
#include <stdlib.h>

#include "agile_codec.c" /* for its checksum and stuffing */

#define WATCHDOG_US 20000u
#define STEP_SIZE 48u /* bytes of script in one step */

static long armed_steps;

static void send_frame(agile_board *board, const uint8_t *script, uint32_t now_us) {
    uint8_t frame[AGILE_COMMAND_RUN_SIZE + 2] = {0};
    uint8_t *const body = frame + 2, *at = body + 5;
    memcpy(body, script + 2, 25);
    if (script[1] & 15) body[0] = AGILE_VERSION, body[1] = KIND_COMMAND;
    if (script[1] & 48) put(&at, now_us, 4);
    for (int i = 0; i < AGILE_ROTORS && (script[1] & 64); ++i) {
        body[12 + 4 * i] = 0x44; /* a plausible speed */
    }
    at = body + 25;
    put(&at, crc32(body, 25), CRC_SIZE);
    stuff(frame + 1, AGILE_COMMAND_RUN_SIZE);
    if (script[0] & 128) frame[script[27] % sizeof frame] ^= script[28];
    agile_board_receive(board, frame, sizeof frame, now_us);
}

int LLVMFuzzerTestOneInput(const uint8_t *script, size_t size) {
    const agile_motor motor = {2400.0f, 0.2f, 0.03f, 80.0f};
    agile_board *board = malloc(sizeof *board);
    uint32_t now_us = 0u - 30000u;
    agile_board_init(board, &motor, WATCHDOG_US);
    for (; size >= STEP_SIZE; script += STEP_SIZE, size -= STEP_SIZE) {
        agile_sensors sensors;
        uint8_t frame[AGILE_SAMPLE_FRAME_SIZE];
        float throttle[AGILE_ROTORS];
        now_us += 50u * script[STEP_SIZE - 1];
        if (script[0] & 1) {
            send_frame(board, script, now_us);
        } else {
            agile_board_receive(board, script + 2, script[1] % (STEP_SIZE - 1), now_us);
        }
        memcpy(&sensors, script, sizeof sensors);
        if (script[0] & 2) sensors.rotor_speed[0] = 10.0f * script[3];
        agile_board_sample(board, &sensors, now_us, frame);
        assert(memchr(frame + 1, 0, sizeof frame - 1) == &frame[sizeof frame - 1]);

        const bool armed = agile_board_throttles(board, sensors.rotor_speed, now_us, throttle);
        assert(!armed || now_us - board->command_us <= WATCHDOG_US);
        for (int i = 0; i < AGILE_ROTORS; ++i) {
            assert(throttle[i] >= 0.0f && throttle[i] <= (armed ? 1.0f : 0.0f));
        }
        armed_steps += armed;
    }
    free(board);
    return 0;
}

#ifndef LIBFUZZER
int main(int count, char **arguments) {
    uint8_t script[64 * STEP_SIZE];
    uint32_t state = 1;
    for (long run = count > 1 ? atol(arguments[1]) : 0; run > 0; --run) {
        for (size_t i = 0; i < sizeof script; ++i) {
            state ^= state << 13, state ^= state >> 17, state ^= state << 5;
            script[i] = (uint8_t)(state >> 8);
        }
        LLVMFuzzerTestOneInput(script, sizeof script);
    }
    printf("%ld\n", armed_steps);
    return 0;
}
#endif
