/* What the functions that lanes.py writes are made of. */

#include <math.h>

#ifdef __AVX2__
#define LANES 4
#define EACH_LANE(value) {value(0), value(1), value(2), value(3)}
#else
#define LANES 2
#define EACH_LANE(value) {value(0), value(1)}
#endif

typedef double Lanes __attribute__((vector_size(LANES * sizeof(double))));
typedef __typeof__((Lanes){0} < (Lanes){0}) Mask;

/* The first node's numbers, and how far on the next node's are: 0 if they share them. */
typedef struct {
    double *first;
    long stride;
} Rows;

#define ROWS(table, k) ((Rows){(double *)&(table)[k], sizeof(table)[0] / sizeof(double)})
#define SHARED(values) ((Rows){(double *)(values), 0})

#define INLINE static inline __attribute__((always_inline))
#define ALL(value) ((double)(value) - (Lanes){0})
#define EACH(value) \
    ({ Lanes each; for (int lane = 0; lane < LANES; ++lane) each[lane] = value; each; })
#define inf INFINITY
#define sign(x) (((x) > 0) - ((x) < 0))

INLINE Lanes load(Rows rows, int at) {
#define ELEMENT(lane) rows.first[lane * rows.stride + at]
    return (Lanes)EACH_LANE(ELEMENT);
}

INLINE void store(Rows rows, int at, Lanes value) {
#define STORED(lane) ELEMENT(lane) = value[lane]
    (void)(Lanes)EACH_LANE(STORED);
}

INLINE Lanes where(Mask mask, Lanes value) { return (Lanes)(mask & (Mask)value); }

INLINE Lanes either(Mask mask, Lanes x, Lanes y) {
    return (Lanes)((mask & (Mask)x) | (~mask & (Mask)y));
}

/* As fmin and fmax, which pass over a NaN. */
INLINE Lanes lesser(Lanes x, Lanes y) { return either((x < y) | (y != y), x, y); }
INLINE Lanes greater(Lanes x, Lanes y) { return either((x > y) | (y != y), x, y); }

INLINE Lanes root(Lanes x) {
#ifdef __AVX2__
    return __builtin_ia32_sqrtpd256(x);
#else
    return (Lanes){sqrt(x[0]), sqrt(x[1])};
#endif
}
