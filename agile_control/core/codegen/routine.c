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

typedef struct {
    void (*run)(char **buffers);
    long count, sizes[];
} Signature;

/* Run a kernel on the arguments themselves: its inputs, then its outputs. */
static Object *evaluate(Object *table, Object **arguments, long count) {
    const Signature *kernel = (Signature *)PyBytes_AsString(table);
    if (count != kernel->count) return fail(PyExc_TypeError, "wrong number of arguments");
    char *buffers[count];
    for (long i = 0; i < count; ++i) {
        const NdArray *array = plain(arguments[i]);
        if (!array || *array->shape != kernel->sizes[i])
            return fail(PyExc_ValueError, "a kernel takes vectors of float64, each of its size");
        buffers[i] = array->data;
    }
    kernel->run(buffers);
    return shared(&_Py_NoneStruct);
}

static Object *address(Object *unused, Object **arguments, long count) {
    if (count != 1 || arguments[0]->type != ndarray) return fail(PyExc_TypeError, "it takes an array");
    return PyLong_FromLongLong((long)((NdArray *)arguments[0])->data);
}
