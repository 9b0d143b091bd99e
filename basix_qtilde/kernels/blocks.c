/* Block-diagonal matrices with small blocks. blocks.py describes the storage. */
#include "block_products.h"

/* Count the rows of each block, and give each row its slot, which starts at -1. The rows in
   dofs[cell][width] come first, as the cells in `order` reach them. Block -1 is none. */
i64 enumerate(i64 rows, const int32_t *block, i64 cells, const int32_t *order, i64 width,
              const int32_t *dofs, int16_t *sizes, int16_t *slots) {
  for (i64 place = 0; place < cells; place++) {
    fetch_row(cells, order, width, dofs, place);
    const int32_t *own = dofs + order[place] * width;
    const int32_t *later = dofs + order[place + 3 < cells ? place + 3 : place] * width;
    for (int i = 0; i < width; i++) {
      int32_t row = own[i] >> 1;
      __builtin_prefetch(slots + (later[i] >> 1));
      __builtin_prefetch(block + (later[i] >> 1));
      if (slots[row] < 0 && block[row] >= 0) slots[row] = sizes[block[row]]++;
    }
  }
  for (i64 row = 0; row < rows; row++)
    if (slots[row] < 0 && block[row] >= 0) slots[row] = sizes[block[row]]++;
  return 0;
}

/* Give each block the next row of its group, which next[size] holds. Then replace each row's block
   by its position. */
i64 place(i64 blocks, const int16_t *sizes, i64 *next, const i64 *strides, int32_t *first_rows,
          i64 rows, const int16_t *slots, int32_t *block) {
  for (i64 b = 0; b < blocks; b++) first_rows[b] = next[sizes[b]]++;
  for (i64 i = 0; i < rows; i++)
    if (block[i] >= 0) block[i] = first_rows[block[i]] + slots[i] * strides[sizes[block[i]]];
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
          if (m > 3 && g[a * m + b] == 0) continue; /* as most are among several fields */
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
static void sweep_symmetric(int size, vec *restrict a) {
  for (int p = 0; p < size; p++) {
    vec pivot = 1 / a[packed(p, p)], column[size], *row = a;
    for (int i = 0; i < size; i++) column[i] = a[packed(i, p)];
    for (int i = 0; i < size; row += ++i) {
      vec factor = column[i] * pivot;
      for (int j = 0; j <= i; j++) row[j] -= factor * column[j];
    }
    for (int i = 0; i < size; i++) a[packed(i, p)] = column[i] * pivot;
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
static void invert_batches(int symmetric, int size, i64 batches, const uint8_t *free, vec *a) {
  for (i64 b = 0; b < batches; b++, free += LANES, a += entries(symmetric, size)) {
    int whole = 1;
    for (int i = 0; i < size; i++)
      UNROLL for (int l = 0; l < LANES; l++) whole &= free[i * batches * LANES + l];
    vec mask[size];
    for (int i = 0; !whole && i < size; i++) {
      for (int l = 0; l < LANES; l++) mask[i][l] = free[i * batches * LANES + l];
      for (int j = 0; j < size; j++) {
        a[entry(symmetric, i, j)] *= mask[i];
        a[entry(symmetric, j, i)] *= mask[i];
      }
      a[entry(symmetric, i, i)] += 1 - mask[i];
    }
    if (symmetric) sweep_symmetric(size, a);
    else sweep_whole(size, a);
    for (int e = 0; e < entries(symmetric, size); e++) a[e] = -a[e];
    for (int i = 0; !whole && i < size; i++) a[entry(symmetric, i, i)] *= mask[i];
  }
}

/* Write some rows as compressed sparse rows. A column is known by its number, and they ascend. */
i64 export_rows(i64 symmetric, const Line *lines, const double *values,
                const i64 *numbers, i64 count, const i64 *rows, const i64 *ends, i64 *columns,
                double *data) {
  for (i64 i = 0; i < count; i++) {
    i64 row = rows[i];
    for (int j = 0; j < ends[i + 1] - ends[i]; j++) {
      i64 at = ends[i] + j, column = row_beside(lines, row, j);
      if (numbers) column = numbers[column];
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

/* The rows of a sparse matrix, one for each of the block-diagonal one's. */
typedef struct {
  const int32_t *ends, *columns;
  const double *values;
} Rows;

/* List the columns that a block's rows have, and give each its `place`, which is -1 at first. */
static int list_columns(const Group *g, i64 block, Rows a, int32_t *place, int32_t *found) {
  int count = 0;
  for (i64 i = 0, row = g->row + block; i < g->size; i++, row += g->batches * LANES)
    for (int32_t e = a.ends[row]; e < a.ends[row + 1]; e++)
      if (place[a.columns[e]] < 0) found[place[a.columns[e]] = count++] = a.columns[e];
  return count;
}

/* The most columns that any block of a group has. `found` has room for all columns. */
i64 widest(const Group *g, const int32_t *ends, const int32_t *columns, int32_t *place, int32_t *found) {
  int most = 0;
  for (i64 block = 0; block < g->batches * LANES; block++) {
    int count = list_columns(g, block, (Rows){ends, columns, 0}, place, found);
    for (int c = 0; c < count; c++) place[found[c]] = -1;
    most = count > most ? count : most;
  }
  return most;
}

/* out[block][height][width] = leftᵀ A right for each block A of a group, with the columns of `left`
   in rows[block][height] and those of `right` in columns[block][width]. All three start at zero. */
i64 sandwich(i64 symmetric, const Group *g, const double *values, const int32_t *left_ends,
             const int32_t *left_columns, const double *left_values, int32_t *left_place,
             i64 height, int32_t *rows, const int32_t *right_ends, const int32_t *right_columns,
             const double *right_values, int32_t *right_place, i64 width, int32_t *columns,
             double *restrict half, double *restrict out) {
  Rows left = {left_ends, left_columns, left_values}, right = {right_ends, right_columns, right_values};
  i64 size = g->size, stride = g->batches * LANES;
  double column[size];
  for (i64 block = 0; block < stride; block++, rows += height, columns += width, out += height * width) {
    const double *a = values + g->value + block / LANES * LANES * entries(symmetric, size) + block % LANES;
    int tall = list_columns(g, block, left, left_place, rows);
    int wide = list_columns(g, block, right, right_place, columns);
    memset(half, 0, sizeof(double) * size * wide); /* (A right)ᵀ */
    for (i64 j = 0, row = g->row + block; j < size; j++, row += stride) {
      if (right.ends[row] == right.ends[row + 1]) continue;
      for (int i = 0; i < size; i++) column[i] = a[LANES * entry(symmetric, i, j)];
      for (int32_t e = right.ends[row]; e < right.ends[row + 1]; e++) {
        double *target = half + right_place[right.columns[e]] * size, weight = right.values[e];
        for (int i = 0; i < size; i++) target[i] += weight * column[i];
      }
    }
    for (i64 i = 0, row = g->row + block; i < size; i++, row += stride)
      for (int32_t e = left.ends[row]; e < left.ends[row + 1]; e++) {
        double *target = out + left_place[left.columns[e]] * width, weight = left.values[e];
        for (int c = 0; c < wide; c++) target[c] += weight * half[c * size + i];
      }
    for (int c = 0; c < tall; c++) left_place[rows[c]] = -1;
    for (int c = 0; c < wide; c++) right_place[columns[c]] = -1;
  }
  return 0;
}

#define EACH_GROUP for (const Group *g = groups; g < groups + count; g++)

i64 invert(i64 symmetric, i64 count, const Group *groups, const uint8_t *free, double *values) {
  EACH_GROUP invert_batches(symmetric, g->size, g->batches, free + g->row, (vec *)(values + g->value));
  return 0;
}

/* x = A x; or given y, y += factor A x and x = 0. That is on some batches of one group.
   The pattern is its symmetry, its count of groups, and those. With none, it is a diagonal of
   pattern[2] rows. */
i64 multiply_range(const i64 *pattern, i64 group, i64 first, i64 last, const double *values,
                   double *x, double *y, double factor) {
  if (pattern[1]) {
    multiply_part(pattern[0], ((const Group *)(pattern + 2))[group], first, last, values, x, y, factor);
    return 0;
  }
  i64 whole = last * LANES <= pattern[2] ? last : last - 1;
  multiply_part(1, (Group){1, 0, 0, 0}, first, whole, values, x, y, factor);
  for (i64 i = whole * LANES; whole < last && i < pattern[2]; i++)
    if (y) y[i] += factor * values[i] * x[i], x[i] = 0;
    else x[i] *= values[i];
  return 0;
}

/* x = A x */
i64 multiply(i64 symmetric, i64 count, const Group *groups, const double *values, double *x) {
  EACH_GROUP multiply_part(symmetric, *g, 0, g->batches, values, x, 0, 0);
  return 0;
}

i64 diagonal(i64 symmetric, i64 count, const Group *groups, const double *values, double *x) {
  EACH_GROUP {
    const vec *a = (const vec *)(values + g->value);
    for (i64 b = 0; b < g->batches; b++, a += entries(symmetric, g->size))
      for (int i = 0; i < g->size; i++) ((vec *)(x + g->row))[i * g->batches + b] = a[entry(symmetric, i, i)];
  }
  return 0;
}
