/* Block-diagonal matrices with small blocks. blocks.py describes the storage. */

INLINE int entries(int symmetric, int size) {
  return symmetric ? size * (size + 1) / 2 : size * size;
}

/* Count the rows of each block, and give each row its slot. */
i64 enumerate(i64 rows, const int32_t *block, int16_t *sizes, int16_t *slots) {
  for (i64 i = 0; i < rows; i++) slots[i] = sizes[block[i]]++;
  return 0;
}

/* Give each block of sizes[block] rows the next lane of its group, which starts at first[size]. */
i64 place(i64 blocks, const int16_t *sizes, const i64 *first, i64 *counts, int32_t *block_rows,
          i64 rows, const int32_t *block, const int16_t *slots, int32_t *positions) {
  for (i64 b = 0; b < blocks; b++) {
    i64 size = sizes[b], number = counts[size]++;
    block_rows[b] = first[size] + number / LANES * size * LANES + number % LANES;
  }
  for (i64 i = 0; i < rows; i++) positions[i] = block_rows[block[i]] + slots[i] * LANES;
  return 0;
}

INLINE void accumulate_cells(int symmetric, int m, i64 rows, const Line *lines, i64 cells,
                             i64 points, const int32_t *dofs, const double *weights,
                             const double *matrices, i64 matrix_points, double *values) {
  for (i64 cell = 0; cell < cells; cell++)
    for (i64 p = 0; p < points; p++) {
      const int32_t *node = dofs + cell * m * points + p;
      if (node[0] >> 1 >= rows) continue;
      const double *g = matrices + (cell * matrix_points + (matrix_points > 1 ? p : 0)) * m * m;
      double *block = values + block_start(lines, node[0] >> 1);
      UNROLL for (int a = 0; a < m; a++)
        UNROLL for (int b = 0; b < (symmetric ? a + 1 : m); b++) {
          int32_t row = node[a * points], column = node[b * points];
          block[LANES * entry(symmetric, slot_of(lines, row >> 1), slot_of(lines, column >> 1))] +=
              (1 - 2 * ((row ^ column) & 1)) * weights[p] * g[a * m + b];
        }
    }
}

/* Add weights[p] * matrices[cell][p or 0] at the rows dofs[cell][:][p], if they are ours. */
i64 accumulate(i64 symmetric, i64 rows, const Line *lines, i64 cells, i64 m, i64 points,
               const int32_t *dofs, const double *weights, const double *matrices,
               i64 matrix_points, double *values) {
#define REST rows, lines, cells, points, dofs, weights, matrices, matrix_points, values
  if (symmetric && m == 3) accumulate_cells(1, 3, REST);
  else accumulate_cells(symmetric, m, REST);
  return 0;
}

/* Gauss–Jordan on one triangle, which leaves minus the inverse. */
INLINE void sweep_symmetric(int size, vec *restrict a) {
  for (int p = 0; p < size; p++) {
    vec pivot = 1 / a[packed(p, p)], column[size];
    UNROLL for (int i = 0; i < size; i++) column[i] = a[packed(i, p)];
    UNROLL for (int i = 0; i < size; i++) {
      vec factor = column[i] * pivot;
      UNROLL for (int j = 0; j <= i; j++) a[packed(i, j)] -= factor * column[j];
    }
    UNROLL for (int i = 0; i < size; i++) a[packed(i, p)] = column[i] * pivot;
    a[packed(p, p)] = -pivot;
  }
}

/* The same on a whole block. */
static void sweep_whole(int size, vec *a) {
  for (int p = 0; p < size; p++) {
    vec pivot = 1 / a[entry(0, p, p)], row[size];
    for (int j = 0; j < size; j++) row[j] = a[entry(0, p, j)] * pivot;
    for (int i = 0; i < size; i++) {
      vec factor = a[entry(0, i, p)];
      for (int j = 0; j < size; j++) a[entry(0, i, j)] -= factor * row[j];
      a[entry(0, i, p)] = factor * pivot;
    }
    for (int j = 0; j < size; j++) a[entry(0, p, j)] = row[j];
    a[entry(0, p, p)] = -pivot;
  }
}

/* Invert each block on its free rows. The other rows become zero. */
INLINE void invert_batches(int symmetric, int size, i64 batches, const uint8_t *free, vec *a) {
  for (i64 b = 0; b < batches; b++, free += size * LANES, a += entries(symmetric, size)) {
    int partly = memchr(free, 0, size * LANES) != 0;
    vec mask[size];
    for (int i = 0; partly && i < size; i++) {
      for (int l = 0; l < LANES; l++) mask[i][l] = free[i * LANES + l];
      for (int j = 0; j < size; j++) {
        a[entry(symmetric, i, j)] *= mask[i];
        a[entry(symmetric, j, i)] *= mask[i];
      }
      a[entry(symmetric, i, i)] += 1 - mask[i];
    }
    if (symmetric) sweep_symmetric(size, a);
    else sweep_whole(size, a);
    for (int e = 0; e < entries(symmetric, size); e++) a[e] = -a[e];
    for (int i = 0; partly && i < size; i++) a[entry(symmetric, i, i)] *= mask[i];
  }
}

INLINE void multiply_batches(int symmetric, int size, i64 batches, const vec *restrict values,
                             vec *restrict x) {
  for (i64 b = 0; b < batches; b++, x += size, values += entries(symmetric, size)) {
    vec in[size];
    UNROLL for (int j = 0; j < size; j++) in[j] = x[j];
    for (int i = 0; i < size; i++) {
      vec sum = {0};
      for (int j = 0; j < size; j++) sum += values[entry(symmetric, i, j)] * in[j];
      x[i] = sum;
    }
  }
}

/* The same for symmetric blocks of a constant size, reading each entry once and in order. */
INLINE void multiply_unrolled(int size, i64 batches, const vec *restrict values, vec *restrict x) {
  for (i64 b = 0; b < batches; b++, x += size) {
    vec out[12];
    UNROLL for (int i = 0; i < size; i++) {
      vec sum = values[i] * x[i];
      UNROLL for (int j = 0; j < i; j++) {
        sum += values[j] * x[j];
        out[j] += values[j] * x[i];
      }
      out[i] = sum;
      values += i + 1;
    }
    UNROLL for (int i = 0; i < size; i++) x[i] = out[i];
  }
}

/* Write some rows as compressed sparse rows. A column is known by its number, and they ascend. */
i64 export_rows(i64 symmetric, const Line *lines, const double *values,
                const i64 *numbers, i64 count, const i64 *rows, const i64 *ends, i64 *columns,
                double *data) {
  for (i64 i = 0; i < count; i++) {
    i64 row = rows[i], first = row - slot_of(lines, row) * LANES;
    for (int j = 0; j < ends[i + 1] - ends[i]; j++) {
      i64 at = ends[i] + j, column = numbers ? numbers[first + j * LANES] : first + j * LANES;
      for (; at > ends[i] && columns[at - 1] > column; at--) {
        columns[at] = columns[at - 1];
        data[at] = data[at - 1];
      }
      columns[at] = column;
      data[at] = values[block_start(lines, row) + LANES * entry(symmetric, slot_of(lines, row), j)];
    }
  }
  return 0;
}

/* The reverse, for rows and columns that lie at these positions. */
i64 import_rows(i64 symmetric, const Line *lines, i64 count,
                const int32_t *positions, const i64 *ends, const int32_t *columns,
                const double *data, double *values) {
  for (i64 i = 0; i < count; i++)
    for (i64 e = ends[i], row = positions[i]; e < ends[i + 1]; e++)
      values[block_start(lines, row) +
             LANES * entry(symmetric, slot_of(lines, row), slot_of(lines, positions[columns[e]]))] = data[e];
  return 0;
}

/* A group is (block size, batches, first row, first value). */
#define EACH_GROUP for (const i64 *g = groups; g < groups + 4 * count; g += 4)

i64 invert(i64 symmetric, i64 count, const i64 *groups, const uint8_t *free, double *values) {
  EACH_GROUP {
    vec *a = (vec *)(values + g[3]);
    if (symmetric && g[0] == 12) invert_batches(1, 12, g[1], free + g[2], a);
    else if (symmetric && g[0] == 8) invert_batches(1, 8, g[1], free + g[2], a);
    else invert_batches(symmetric, g[0], g[1], free + g[2], a);
  }
  return 0;
}

/* x = A x */
i64 multiply(i64 symmetric, i64 count, const i64 *groups, const double *values, double *x) {
  EACH_GROUP {
    const vec *a = (const vec *)(values + g[3]);
    vec *v = (vec *)(x + g[2]);
    switch (symmetric ? g[0] : 0) { /* the sizes inside a structured mesh */
#define CASE(size) case size: multiply_unrolled(size, g[1], a, v); break;
      CASE(2) CASE(3) CASE(4) CASE(5) CASE(6) CASE(8) CASE(12)
    default: multiply_batches(symmetric, g[0], g[1], a, v);
    }
  }
  return 0;
}

/* y += factor A x, and x = 0: a few batches at a time, so that x is read from memory once */
i64 consume(i64 symmetric, i64 count, const i64 *groups, const double *values, double *x, double *y,
            double factor) {
  EACH_GROUP for (i64 b = 0; b < g[1]; b += 32) {
    i64 part[] = {g[0], g[1] - b < 32 ? g[1] - b : 32, g[2] + b * g[0] * LANES,
                  g[3] + b * entries(symmetric, g[0]) * LANES};
    multiply(symmetric, 1, part, values, x);
    vec *from = (vec *)(x + part[2]), *to = (vec *)(y + part[2]);
    for (i64 i = 0; i < part[0] * part[1]; i++) to[i] += factor * from[i], from[i] = (vec){0};
  }
  return 0;
}

i64 consume_diagonal(i64 rows, const double *values, double *x, double *y, double factor) {
  for (i64 i = 0; i < rows; i++) y[i] += factor * values[i] * x[i], x[i] = 0;
  return 0;
}
