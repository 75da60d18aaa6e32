/* Linear interpolation in a sequence of plans. plan.py describes the tables. */

typedef struct {
    double start, duration;
    long rows;
    const double *table;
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
    const double *before = segment->table + index * columns, *after = before + columns;
    for (int i = 0; i < columns; ++i) row[i] = before[i] + (place - index) * (after[i] - before[i]);
}
