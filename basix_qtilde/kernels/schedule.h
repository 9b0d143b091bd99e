/* A `Schedule` of schedule.py, which interleaves two cell loops with a product by blocks. */

/* A range of a group's batches of blocks; of batches of cells, in the first or the second loop; or
   of lines of LANES rows, which are zeroed unless they are `early`. */
enum { FIRST = -1, SECOND = -2, CLEAR = -3 };
typedef struct {
  int32_t group, first, last;
} Task;

/* `multiply_range` of blocks.c, and its description of the matrix */
typedef i64 (*Multiply)(const i64 *pattern, i64 group, i64 first, i64 last, const double *values,
                        double *x, double *y, double factor);

/* The cell loops take the batches that reach ghosts if `outer` is one, and otherwise the rest. */
#define SCHEDULE                                                                                 \
  i64 count, const Task *tasks, const uint8_t *border, i64 outer, const uint8_t *early,          \
      Multiply multiply, const i64 *pattern
#define FOLLOW(first_loop, second_loop, values, x, y, factor)                                    \
  for (const Task *task = tasks; task < tasks + count; task++) {                                 \
    if (task->group >= 0) multiply(pattern, task->group, task->first, task->last, values, x, y, factor); \
    else if (task->group == CLEAR) clear(*task, early, (vec *)x);                                \
    else                                                                                         \
      for (i64 batch = task->first; batch < task->last; batch++) {                               \
        if (border[batch] != outer) continue;                                                    \
        if (task->group == FIRST) first_loop;                                                    \
        else second_loop;                                                                        \
      }                                                                                          \
  }

INLINE void clear(Task task, const uint8_t *early, vec *x) {
  for (i64 line = task.first; line < task.last; line++)
    if (!early[line]) x[line] = (vec){0};
}
