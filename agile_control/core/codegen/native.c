/* Python functions that do a tick's copying and calling without the interpreter.
 * native.py builds their tables, and defines OBJECT_HEAD as the size of a bare object.
 * They use only Python's stable ABI, declared here so that no Python header need be installed. */

#include <stdint.h>
#include <string.h>

typedef struct {
    char counts[OBJECT_HEAD - sizeof(void *)];
    void *type;
} Object;

/* The starts of NumPy's dtype and array, which are the same in its versions 1 and 2. */
typedef struct {
    Object object, *scalar;
    char kind, code, order;
} DType;

typedef struct {
    Object object;
    char *data;
    int dimensions;
    long *shape, *strides;
    Object *base;
    DType *dtype;
    int flags;
} NdArray;

typedef struct {
    const char *name;
    void *function;
    int flags;
    const char *doc;
} Method;

typedef struct {
    const char *name;
    int kind;
    long offset;
    int flags;
    const char *doc;
} Member;

enum { FASTCALL = 0x80, TYPE_MEMBERS = 72, WRITEABLE = 0x400 };

extern Object _Py_NoneStruct, *PyExc_TypeError, *PyExc_ValueError;
void Py_IncRef(Object *), Py_DecRef(Object *), PyErr_SetString(Object *, const char *);
void *PyType_GetSlot(Object *, int);
char *PyBytes_AsString(Object *);
double PyFloat_AsDouble(Object *);
long long PyLong_AsLongLong(Object *);
int PyObject_IsTrue(Object *), PyObject_SetAttr(Object *, Object *, Object *);
int PyBytes_AsStringAndSize(Object *, char **, long *);
Object *PyErr_Occurred(void), *PyCFunction_NewEx(Method *, Object *, Object *);
Object *PyObject_GetAttr(Object *, Object *), *PyObject_CallFunction(Object *, const char *, ...);
Object *PyFloat_FromDouble(double), *PyLong_FromLongLong(long long), *PyBool_FromLong(long);
Object *PyBytes_FromStringAndSize(const char *, long), *PyBytes_FromObject(Object *);
Object *PyUnicode_DecodeUTF8(const char *, long, const char *);
Object *PyUnicode_AsEncodedString(Object *, const char *, const char *);

static Object *ndarray, *as_doubles, *cut_short;

void set_up(Object *array_type, Object *converter, Object *error) {
    ndarray = array_type, as_doubles = converter, cut_short = error;
}

static Object *fail(Object *kind, const char *text) {
    PyErr_SetString(kind, text);
    return NULL;
}

static Object *shared(Object *object) {
    Py_IncRef(object);
    return object;
}

/* The value, if it is a vector of doubles that lie side by side. */
static NdArray *plain(Object *value) {
    NdArray *array = (NdArray *)value;
    if (value->type != ndarray || array->dimensions != 1) return NULL;
    const int is_double = array->dtype->code == 'd' && array->dtype->order != '>';
    return is_double && *array->strides == sizeof(double) ? array : NULL;
}

/* Here and below, NULL or 0 says that an exception is set. */
static NdArray *writable(Object *value) {
    NdArray *array = plain(value);
    if (array && array->flags & WRITEABLE) return array;
    return (NdArray *)fail(PyExc_ValueError, "the target must be a writable vector of float64");
}

static int read_number(Object *value, void *target) {
    const double number = PyFloat_AsDouble(value);
    memcpy(target, &number, sizeof number);
    return number != -1 || !PyErr_Occurred();
}

static int read_vector(Object *value, long count, void *target) {
    Object *converted = NULL;
    if (!plain(value) || *plain(value)->shape != count) {
        value = converted = PyObject_CallFunction(as_doubles, "Ol", value, count);
        if (!converted) return 0;
    }
    memmove(target, ((NdArray *)value)->data, count * sizeof(double));
    if (converted) Py_DecRef(converted);
    return 1;
}

#include "routine.c"

static Method methods[] = {
    {"routine", routine, FASTCALL},
    {"evaluate", evaluate, FASTCALL},
    {"address", address, FASTCALL},
};

Object *function_of(const char *name, Object *table) {
    Method *method = methods;
    while (strcmp(method->name, name)) ++method;
    return PyCFunction_NewEx(method, table, NULL);
}

/* Where the objects of a class keep an attribute; 0 unless it is one of their `__slots__`. */
long slot_of(Object *type, const char *name) {
    for (Member *member = PyType_GetSlot(type, TYPE_MEMBERS); member && member->name; ++member)
        if (!strcmp(member->name, name)) return member->offset;
    return 0;
}
