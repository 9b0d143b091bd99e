/* Block-diagonal matrices with small blocks. blocks.py describes the storage. */

INLINE int entries(int symmetric, int size) {
  return symmetric ? size * (size + 1) / 2 : size * size;
}

/* Count the rows of each block, and give each row its slot. */
i64 enumerate(i64 rows, const int32_t *block, int16_t *sizes, int16_t *slots) {
  for (i64 i = 0; i < rows; i++) slots[i] = sizes[block[i]]++;
  return 0;
}

/* Add weights[p] * matrices[cell][p or 0] at the rows dofs[cell][:][p], if they are ours. */
i64 accumulate(i64 symmetric, i64 rows, const i64 *starts, const int16_t *slots, i64 cells, i64 m,
               i64 points, const int32_t *dofs, const double *weights, const double *matrices,
               i64 matrix_points, double *values) {
  for (i64 cell = 0; cell < cells; cell++)
    for (i64 p = 0; p < points; p++) {
      const int32_t *node = dofs + cell * m * points + p;
      if (node[0] >> 1 >= rows) continue;
      const double *g = matrices + (cell * matrix_points + (matrix_points > 1 ? p : 0)) * m * m;
      double *block = values + starts[node[0] >> 1];
      for (int a = 0; a < m; a++)
        for (int b = 0; b < (symmetric ? a + 1 : m); b++) {
          int32_t row = node[a * points], column = node[b * points];
          block[LANES * entry(symmetric, slots[row >> 1], slots[column >> 1])] +=
              (1 - 2 * ((row ^ column) & 1)) * weights[p] * g[a * m + b];
        }
    }
  return 0;
}

/* Invert each block on its rows with free = 1, by Gauss–Jordan. The other rows become zero. */
INLINE void invert_batches(int symmetric, int size, i64 batches, const vec *free, vec *values) {
  for (i64 b = 0; b < batches; b++, free += size, values += entries(symmetric, size)) {
    vec a[size][size];
    for (int i = 0; i < size; i++) {
      for (int j = 0; j < size; j++) a[i][j] = values[entry(symmetric, i, j)] * free[i] * free[j];
      a[i][i] += 1 - free[i];
    }
    for (int p = 0; p < size; p++) {
      vec pivot = 1 / a[p][p], row[size];
      a[p][p] = (vec){0} + 1;
      for (int j = 0; j < size; j++) row[j] = a[p][j] *= pivot;
      for (int i = 0; i < size; i++) {
        if (i == p) continue;
        vec factor = a[i][p];
        a[i][p] = (vec){0};
        for (int j = 0; j < size; j++) a[i][j] -= factor * row[j];
      }
    }
    for (int i = 0; i < size; i++)
      for (int j = 0; j < (symmetric ? i + 1 : size); j++)
        values[entry(symmetric, i, j)] = a[i][j] * free[i] * free[j];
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
i64 export_rows(i64 symmetric, const i64 *starts, const int16_t *slots, const double *values,
                const i64 *numbers, i64 count, const i64 *rows, const i64 *ends, i64 *columns,
                double *data) {
  for (i64 i = 0; i < count; i++) {
    i64 row = rows[i], first = row - slots[row] * LANES;
    for (int j = 0; j < ends[i + 1] - ends[i]; j++) {
      i64 at = ends[i] + j, column = numbers[first + j * LANES];
      for (; at > ends[i] && columns[at - 1] > column; at--) {
        columns[at] = columns[at - 1];
        data[at] = data[at - 1];
      }
      columns[at] = column;
      data[at] = values[starts[row] + LANES * entry(symmetric, slots[row], j)];
    }
  }
  return 0;
}

/* The reverse, for rows and columns that lie at these positions. */
i64 import_rows(i64 symmetric, const i64 *starts, const int16_t *slots, i64 count,
                const int32_t *positions, const i64 *ends, const int32_t *columns,
                const double *data, double *values) {
  for (i64 i = 0; i < count; i++)
    for (i64 e = ends[i], row = positions[i]; e < ends[i + 1]; e++)
      values[starts[row] + LANES * entry(symmetric, slots[row], slots[positions[columns[e]]])] = data[e];
  return 0;
}

/* A group is (block size, batches, first row, first value). */
#define EACH_GROUP for (const i64 *g = groups; g < groups + 4 * count; g += 4)

i64 invert(i64 symmetric, i64 count, const i64 *groups, const double *free, double *values) {
  EACH_GROUP invert_batches(symmetric, g[0], g[1], (const vec *)(free + g[2]), (vec *)(values + g[3]));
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
