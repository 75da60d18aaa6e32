/* The board's side of the agile serial protocol: frames, arming, watchdog and rotor speed.
 *
 * C99, with no allocation, no global state and no clock of its own. Times are readings of one
 * free-running microsecond counter, which may wrap. Calls on one agile_board must not interrupt
 * each other. docs/boards.md shows how to embed it; docs/serial-protocol.md is the wire format.
 */
#ifndef AGILE_LINK_H
#define AGILE_LINK_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define AGILE_VERSION 1
#define AGILE_ROTORS 4 /* front left, front right, rear right, rear left */
#define AGILE_SAMPLE_FRAME_SIZE 68
#define AGILE_COMMAND_RUN_SIZE 30 /* a command frame without its delimiters */
#define AGILE_NO_ROUND_TRIP 0xFFFFu
#define AGILE_FLAG_ARMED 1u
#define AGILE_FLAG_WATCHDOG_TRIPPED 2u

typedef struct {
    uint32_t stamp_us;               /* when the IMU was read */
    float accel[3];                  /* m/s^2, specific force: +9.81 upward at rest */
    float gyro[3];                   /* rad/s, on the same right-handed axes */
    float rotor_speed[AGILE_ROTORS]; /* rad/s; NAN where a reading is missing */
    float voltage;                   /* V; NAN if not measured */
} agile_sensors;

/* Codec (agile_codec.c) */

typedef struct {
    uint16_t sequence;
    uint8_t flags;
    uint32_t sent_us;
    uint16_t round_trip_us;
    uint16_t commands_lost;
} agile_status;

typedef struct {
    uint16_t sequence;
    uint8_t flags;
    uint32_t answers_us;       /* sent_us of the sample that it answers */
    float speed[AGILE_ROTORS]; /* rad/s */
} agile_command;

/* Starts as all zeros. */
typedef struct {
    uint8_t run[AGILE_COMMAND_RUN_SIZE];
    uint8_t length; /* one more than the buffer holds, once the run is too long */
} agile_decoder;

/* Writes exactly AGILE_SAMPLE_FRAME_SIZE bytes. */
void agile_encode_sample(const agile_status *status, const agile_sensors *sensors, uint8_t *frame);

/* Takes one byte. True, with `command` filled in, when it completes an intact command. */
bool agile_decode_byte(agile_decoder *decoder, uint8_t byte, agile_command *command);

/* Rotor speed loop (agile_speed.c) */

typedef struct {
    float full_throttle_speed; /* rad/s, with the propeller on */
    float throttle_bend;       /* 0 to 1: share of full throttle that grows with speed squared */
    float time_constant;       /* s, the vehicle's motor_time_constant */
    float bandwidth;           /* rad/s, how fast speed errors are removed */
} agile_motor;

/* Starts, and is reset, as all zeros. */
typedef struct {
    bool running;
    float command;  /* rad/s, of the last step */
    float expected; /* rad/s, the first-order response to the commands */
    float trim;     /* share by which the throttle curve is corrected */
} agile_speed_loop;

/* The throttle, 0 to 1, for a commanded and a measured speed [rad/s], `dt` [s] after the last. */
float agile_speed_step(agile_speed_loop *loop, const agile_motor *motor, float command,
                       float measured, float dt);

/* The whole board (agile_board.c) */

typedef struct {
    agile_motor motor;
    uint32_t watchdog_us;
    agile_decoder decoder;
    agile_status status;
    agile_command command; /* the one being followed; all zeros while disarmed */
    uint32_t command_us;
    uint32_t step_us;
    bool may_arm; /* a disarmed command has come since power-on or the watchdog's trip */
    agile_speed_loop loops[AGILE_ROTORS];
} agile_board;

/* Starts disarmed. The motors stop when no good command has come for `watchdog_us`. */
void agile_board_init(agile_board *board, const agile_motor *motor, uint32_t watchdog_us);

/* Takes received bytes, in pieces of any size. */
void agile_board_receive(agile_board *board, const uint8_t *data, size_t size, uint32_t now_us);

/* Writes the AGILE_SAMPLE_FRAME_SIZE bytes to send for one sample. */
void agile_board_sample(agile_board *board, const agile_sensors *sensors, uint32_t now_us,
                        uint8_t *frame);

/* Runs the watchdog and the speed loops. Call it at the sample rate or faster, whether or not
 * bytes arrive. A throttle of exactly 0 means stop. Returns whether the board is armed. */
bool agile_board_throttles(agile_board *board, const float rotor_speed[AGILE_ROTORS],
                           uint32_t now_us, float throttle[AGILE_ROTORS]);

#ifdef __cplusplus
}
#endif
#endif
