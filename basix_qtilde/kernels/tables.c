/* y += testᵀ metric trial x in each cell, for any sparse tables of two bases at some points. */

/* So many registers of cells at a time, that their sums hide each other's latency. */
enum { DEEP = 4, CELLS = DEEP * LANES };
typedef struct {
  vec part[DEEP];
} __attribute__((may_alias)) Stack;
#define EACH_PART UNROLL for (int d = 0; d < DEEP; d++)
#define OF_CELL(stack, c) ((double *)&(stack))[c]

/* A table as compressed sparse rows, which acts on each of `copies` parts of a cell's vector. */
typedef struct {
  i64 copies, rows, columns;
  const int32_t *ends, *indices;
  const double *values;
} Table;

INLINE void times(Table t, const Stack *restrict in, Stack *restrict out) {
  for (i64 copy = 0; copy < t.copies; copy++, in += t.columns)
    for (i64 row = 0; row < t.rows; row++) {
      Stack sum = {0};
      for (int32_t e = t.ends[row]; e < t.ends[row + 1]; e++)
        EACH_PART sum.part[d] += t.values[e] * in[t.indices[e]].part[d];
      *out++ = sum;
    }
}

/* out[a][p] = Σ_b metric[cell][a][b][p or 0] in[b][p] */
INLINE void weigh(int count, i64 height, i64 width, i64 points, i64 metric_points,
                  const double *metric, const Stack *restrict in, Stack *restrict out) {
  i64 each = metric_points > 1 ? 1 : points, offsets[CELLS];
  for (int c = 0; c < CELLS; c++) offsets[c] = (c < count ? c : 0) * height * width * metric_points;
  memset(out, 0, sizeof(Stack) * height * points);
  for (i64 a = 0; a < height; a++)
    for (i64 b = 0; b < width; b++)
      for (i64 first = 0; first < points; first += each, metric++) {
        Stack g;
        EACH_PART UNROLL for (int l = 0; l < LANES; l++) g.part[d][l] = metric[offsets[d * LANES + l]];
        for (i64 p = first; p < first + each; p++)
          EACH_PART out[a * points + p].part[d] += g.part[d] * in[b * points + p].part[d];
      }
}

#define TABLE(name)                                                                              \
  i64 name##_copies, i64 name##_rows, i64 name##_columns, const int32_t *name##_ends,            \
      const int32_t *name##_indices, const double *name##_values
#define THE_TABLE(name)                                                                          \
  {name##_copies, name##_rows, name##_columns, name##_ends, name##_indices, name##_values}

/* `work` has room for two cell vectors of `room` stacks. The test table comes transposed. */
i64 apply(TABLE(test), TABLE(trial), i64 points, i64 room, Stack *work, i64 cells, i64 metric_points,
          const double *metric, const int32_t *rows, const int32_t *columns, const double *x, double *y) {
  Table test = THE_TABLE(test), trial = THE_TABLE(trial);
  i64 outputs = test.copies * test.rows, inputs = trial.copies * trial.columns;
  i64 height = test.copies * test.columns / points, width = trial.copies * trial.rows / points;
  Stack *one = work, *other = work + room;
  for (i64 first = 0; first < cells; first += CELLS) {
    int count = cells - first < CELLS ? cells - first : CELLS;
    for (int c = 0; c < count; c++)
      for (i64 i = 0; i < inputs; i++, columns++)
        OF_CELL(one[i], c) = (1 - 2 * (*columns & 1)) * x[*columns >> 1];
    times(trial, one, other);
    weigh(count, height, width, points, metric_points, metric + first * height * width * metric_points, other, one);
    times(test, one, other);
    for (int c = 0; c < count; c++)
      for (i64 i = 0; i < outputs; i++, rows++) y[*rows >> 1] += (1 - 2 * (*rows & 1)) * OF_CELL(other[i], c);
  }
  return 0;
}
