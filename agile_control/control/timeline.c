/* Linear interpolation in a sequence of plans. plan.py describes the tables. */

typedef struct {
    double start, duration;
    long rows;
    double *table;
    /* A lazy plan's: it writes a row and the next, and `table` is only where it keeps them. */
    void (*write_pair)(double *plan, double *table, long index, double *pair);
    double *plan;
} Segment;

typedef struct {
    long count, columns;
    const Segment *segments;
} Timeline;

void sample_timeline(const Timeline *timeline, const double *time, double *restrict row) {
    if (timeline->count == 0) return;
    const Segment *segment = timeline->segments + timeline->count - 1;
    while (segment > timeline->segments && segment->start > *time) --segment;

    double share = (*time - segment->start) / segment->duration;
    share = share > 0 ? (share < 1 ? share : 1) : 0; /* NaN, from a zero duration, gives 0 */
    const double place = share * (segment->rows - 1);
    const long index = place < segment->rows - 1 ? (long)place : segment->rows - 2;
    const long columns = timeline->columns;
    double pair[2 * columns];
    if (segment->write_pair) segment->write_pair(segment->plan, segment->table, index, pair);
    const double *before = segment->write_pair ? pair : segment->table + index * columns;
    const double *after = before + columns;
    for (int i = 0; i < columns; ++i) row[i] = before[i] + (place - index) * (after[i] - before[i]);
}
