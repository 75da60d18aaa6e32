/* The steps of a routine, as routine.py lays them out. Part of native.c. */

/* With no function, the next argument is written at the first operand: the second is its size. */
typedef struct {
    void (*function)(void *, void *, void *);
    void *operands[3];
} Step;

typedef struct {
    long arguments, count;
    Object *result;
    Step steps[];
} Routine;

static Object *routine(Object *table, Object **arguments, long count) {
    const Routine *routine = (Routine *)PyBytes_AsString(table);
    if (count != routine->arguments) return fail(PyExc_TypeError, "wrong number of arguments");
    for (const Step *step = routine->steps; step < routine->steps + routine->count; ++step) {
        void *const *operands = step->operands;
        if (step->function) {
            step->function(operands[0], operands[1], operands[2]);
            continue;
        }
        Object *value = *arguments++;
        const long size = (long)operands[1];
        if (!(size == 1 ? read_number(value, *operands) : read_vector(value, size, *operands)))
            return NULL;
    }
    return shared(routine->result);
}

/* The arguments are in pairs: an array, and the vector to write into it. */
static Object *assign(Object *unused, Object **arguments, long count) {
    for (; count > 1; count -= 2, arguments += 2) {
        const NdArray *target = writable(arguments[0]);
        if (!target || !read_vector(arguments[1], *target->shape, target->data)) return NULL;
    }
    return count ? fail(PyExc_TypeError, "assign takes pairs") : shared(&_Py_NoneStruct);
}
