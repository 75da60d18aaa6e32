/* A message to and from little-endian CDR, by the table of messages/cdr.py. Part of native.c. */

enum { BOOL, INT64, FLOAT64, VECTOR, STRING, BYTES };
static const char HEADER[] = {0, 1, 0, 0};

typedef struct {
    long kind, size, slot; /* the size in bytes: of a string's length, and not of its text */
    Object *name;
} Field;

typedef struct {
    Object *type;
    long count;
    Field fields[];
} Message;

/* Where a field begins that follows `at`. Alignment counts from the header's end. */
static long aligned(const Field *field, long at) {
    return at + ((sizeof HEADER - at) & ((field->size < 8 ? field->size : 8) - 1));
}

static Object **slot(const Message *table, const Field *field, Object *message) {
    return field->slot && message->type == table->type ? (Object **)((char *)message + field->slot) : NULL;
}

static Object *get(const Message *table, const Field *field, Object *message) {
    Object **place = slot(table, field, message);
    return place && *place ? shared(*place) : PyObject_GetAttr(message, field->name);
}

/* Takes over the value, which is NULL if it could not be made. */
static int set(const Message *table, const Field *field, Object *message, Object *value) {
    if (!value) return 0;
    Object **place = slot(table, field, message), *dropped = value;
    int is_set = 1;
    if (place) dropped = *place, *place = value;
    else is_set = PyObject_SetAttr(message, field->name, value) == 0;
    Py_DecRef(dropped);
    return is_set;
}

static int write_fixed(const Field *field, Object *value, char *target) {
    if (field->kind == VECTOR) return read_vector(value, field->size / sizeof(double), target);
    if (field->kind == FLOAT64) return read_number(value, target);
    const int64_t number = field->kind == BOOL ? PyObject_IsTrue(value) : PyLong_AsLongLong(value);
    if (field->kind == BOOL) *target = number;
    else memcpy(target, &number, sizeof number);
    return number != -1 || !PyErr_Occurred();
}

static Object *encode(Object *self, Object **arguments, long count) {
    if (count != 1) return fail(PyExc_TypeError, "encode takes a message");
    const Message *table = (Message *)PyBytes_AsString(self);
    Object *values[table->count], *encoded = NULL;
    char *texts[table->count];
    long lengths[table->count], held, at = sizeof HEADER;
    for (held = 0; held < table->count; ++held) {
        const Field *field = table->fields + held;
        Object *value = values[held] = get(table, field, *arguments);
        if (!value) goto done;
        lengths[held] = 0;
        if (field->kind >= STRING) {
            values[held] = field->kind == STRING ? PyUnicode_AsEncodedString(value, NULL, "replace")
                                                 : PyBytes_FromObject(value);
            Py_DecRef(value);
            if (!values[held]) goto done;
            PyBytes_AsStringAndSize(values[held], texts + held, lengths + held);
            lengths[held] += field->kind == STRING; /* Python ends all bytes with a zero too */
        }
        at = aligned(field, at) + field->size + lengths[held];
    }
    if (!(encoded = PyBytes_FromStringAndSize(NULL, at))) goto done;
    char *data = memset(PyBytes_AsString(encoded), 0, at);
    memcpy(data, HEADER, at = sizeof HEADER);
    for (long i = 0; i < held; ++i) {
        const Field *field = table->fields + i;
        at = aligned(field, at);
        if (field->kind >= STRING) {
            memcpy(data + at, &(uint32_t){lengths[i]}, field->size);
            memcpy(data + at + field->size, texts[i], lengths[i]);
        } else if (!write_fixed(field, values[i], data + at)) {
            Py_DecRef(encoded);
            encoded = NULL;
            break;
        }
        at += field->size + lengths[i];
    }
done:
    while (held) Py_DecRef(values[--held]);
    return encoded;
}

/* How many bytes follow a field's fixed part. */
static long tail(const Field *field, const char *source) {
    uint32_t length = 0;
    if (field->kind >= STRING) memcpy(&length, source, sizeof length);
    return length;
}

static int is_whole(const Message *table, const char *data, long size) {
    long at = sizeof HEADER;
    for (const Field *field = table->fields; field < table->fields + table->count; ++field) {
        at = aligned(field, at) + field->size;
        if (at > size) return 0;
        at += tail(field, data + at - field->size);
    }
    return at <= size;
}

static Object *value_at(const Field *field, const char *source) {
    const long length = tail(field, source);
    union { int64_t whole; double real; } number;
    switch (field->kind) {
    case BOOL: return PyBool_FromLong(*source);
    case BYTES: return PyBytes_FromStringAndSize(source + field->size, length);
    case STRING: return PyUnicode_DecodeUTF8(source + field->size, length - (length > 0), "replace");
    }
    memcpy(&number, source, sizeof number);
    return field->kind == INT64 ? PyLong_FromLongLong(number.whole) : PyFloat_FromDouble(number.real);
}

static int fill(const Message *table, const Field *field, Object *message, const char *source) {
    Object *value = get(table, field, message);
    if (!value) return 0;
    const NdArray *array = writable(value);
    const int fits = array && *array->shape * (long)sizeof(double) == field->size;
    if (fits) memcpy(array->data, source, field->size);
    else if (array) fail(PyExc_ValueError, "a vector of the message has the wrong size");
    Py_DecRef(value);
    return fits;
}

static Object *decode(Object *self, Object **arguments, long count) {
    if (count != 2) return fail(PyExc_TypeError, "decode takes bytes and a message");
    const Message *table = (Message *)PyBytes_AsString(self);
    Object *bytes = PyBytes_FromObject(arguments[0]), *message = arguments[1];
    if (!bytes) return NULL;
    char *data;
    long size, at = sizeof HEADER;
    PyBytes_AsStringAndSize(bytes, &data, &size);
    const char *problem = is_whole(table, data, size) ? NULL : "the message is cut short";
    if (size >= 2 && memcmp(data, HEADER, 2)) problem = "the message is not little-endian CDR";
    if (problem) fail(cut_short, problem);
    int is_sound = !problem;
    for (const Field *field = table->fields; is_sound && field < table->fields + table->count; ++field) {
        const char *source = data + aligned(field, at);
        is_sound = field->kind == VECTOR ? fill(table, field, message, source)
                                         : set(table, field, message, value_at(field, source));
        at = source - data + field->size + tail(field, source);
    }
    Py_DecRef(bytes);
    return is_sound ? shared(&_Py_NoneStruct) : NULL;
}
