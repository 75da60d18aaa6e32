/* Frames are packed byte by byte, so neither endianness nor struct layout matters. */
#include <string.h>

#include "agile_link.h"

enum { KIND_SAMPLE = 1, KIND_COMMAND = 2, CRC_SIZE = 4 };

/* Fails to compile where a float is not the four bytes of the wire's IEEE 754 numbers. */
typedef char float_is_32_bits[sizeof(float) == sizeof(uint32_t) ? 1 : -1];

static uint32_t crc32(const uint8_t *data, size_t size) {
    uint32_t crc = 0xFFFFFFFFu;
    for (size_t i = 0; i < size; ++i) {
        crc ^= data[i];
        for (int bit = 0; bit < 8; ++bit) crc = (crc >> 1) ^ ((crc & 1u) ? 0xEDB88320u : 0u);
    }
    return ~crc;
}

static void put(uint8_t **at, uint32_t value, int size) {
    for (int i = 0; i < size; ++i) *(*at)++ = (uint8_t)(value >> (8 * i));
}

static uint32_t take(const uint8_t **at, int size) {
    uint32_t value = 0;
    for (int i = 0; i < size; ++i) value |= (uint32_t)*(*at)++ << (8 * i);
    return value;
}

static void put_floats(uint8_t **at, const float *values, int count) {
    for (int i = 0; i < count; ++i) {
        uint32_t bits;
        memcpy(&bits, &values[i], sizeof bits);
        put(at, bits, 4);
    }
}

/* COBS in place, for runs under 255 bytes: run[0] is spare, and it and each zero become the
 * distance to the next zero or to the end. */
static void stuff(uint8_t *run, size_t size) {
    size_t next_zero = size;
    run[0] = 0;
    for (size_t i = size; i-- > 0;) {
        if (run[i] == 0) {
            run[i] = (uint8_t)(next_zero - i);
            next_zero = i;
        }
    }
}

/* Undoes `stuff`. The run holds no zero, so every step moves on. */
static bool unstuff(uint8_t *run, size_t size) {
    size_t i = 0;
    while (i < size) {
        const uint8_t distance = run[i];
        run[i] = 0;
        i += distance;
    }
    return i == size;
}

void agile_encode_sample(const agile_status *status, const agile_sensors *sensors, uint8_t *frame) {
    uint8_t *const body = frame + 2;
    uint8_t *at = body;
    put(&at, AGILE_VERSION, 1);
    put(&at, KIND_SAMPLE, 1);
    put(&at, status->sequence, 2);
    put(&at, status->flags, 1);
    put(&at, sensors->stamp_us, 4);
    put(&at, status->sent_us, 4);
    put(&at, status->round_trip_us, 2);
    put(&at, status->commands_lost, 2);
    put_floats(&at, sensors->accel, 3);
    put_floats(&at, sensors->gyro, 3);
    put_floats(&at, sensors->rotor_speed, AGILE_ROTORS);
    put_floats(&at, &sensors->voltage, 1);
    put(&at, crc32(body, (size_t)(at - body)), CRC_SIZE);
    stuff(frame + 1, AGILE_SAMPLE_FRAME_SIZE - 2);
    frame[0] = frame[AGILE_SAMPLE_FRAME_SIZE - 1] = 0;
}

static bool parse_command(uint8_t *run, agile_command *command) {
    const size_t body_size = AGILE_COMMAND_RUN_SIZE - 1 - CRC_SIZE;
    const uint8_t *at = run + 1;
    const uint8_t *checksum = at + body_size;
    if (!unstuff(run, AGILE_COMMAND_RUN_SIZE)) return false;
    if (take(&checksum, CRC_SIZE) != crc32(at, body_size)) return false;
    if (take(&at, 1) != AGILE_VERSION || take(&at, 1) != KIND_COMMAND) return false;
    command->sequence = (uint16_t)take(&at, 2);
    command->flags = (uint8_t)take(&at, 1);
    command->answers_us = take(&at, 4);
    for (int i = 0; i < AGILE_ROTORS; ++i) {
        const uint32_t bits = take(&at, 4);
        memcpy(&command->speed[i], &bits, sizeof bits);
    }
    return true;
}

bool agile_decode_byte(agile_decoder *decoder, uint8_t byte, agile_command *command) {
    if (byte == 0) {
        const bool complete = decoder->length == AGILE_COMMAND_RUN_SIZE;
        decoder->length = 0;
        return complete && parse_command(decoder->run, command);
    }
    if (decoder->length < AGILE_COMMAND_RUN_SIZE) decoder->run[decoder->length] = byte;
    if (decoder->length <= AGILE_COMMAND_RUN_SIZE) ++decoder->length;
    return false;
}
