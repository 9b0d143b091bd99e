/* Compressed sparse rows for the multigrid levels, made in one pass and with ascending columns. */

/* Put an entry among the `count` that a row has so far. */
INLINE void insert(int32_t *columns, double *values, int count, int32_t column, double value) {
  for (; count > 0 && columns[count - 1] > column; count--) {
    columns[count] = columns[count - 1];
    values[count] = values[count - 1];
  }
  columns[count] = column;
  values[count] = value;
}

/* A row for each of the `size` sub-cells of each cell, whose faces are dofs[cell][around[i][:]].
   The conductances are laid out like dofs.

   sums[face] is the sum of one plus the number of each sub-cell at it, so each can subtract its
   own. The first row is number `first`. Returns the count of entries. */
i64 two_point_rows(i64 cells, i64 size, i64 sides, i64 width, const int32_t *dofs,
                   const int32_t *around, const double *conductance, const double *sums, i64 first,
                   const double *diagonal, double scale, int32_t *ends, int32_t *columns,
                   double *values) {
  i64 row = 0, start = 0;
  for (i64 cell = 0; cell < cells; cell++, dofs += width, conductance += width)
    for (int i = 0; i < size; i++, row++) {
      int count = 0;
      double total = diagonal[row];
      for (int side = 0; side < sides; side++) {
        int32_t face = dofs[around[i * sides + side]] >> 1;
        i64 other = (i64)sums[face] - (first + row) - 2;
        double weight = scale * conductance[around[i * sides + side]];
        total += weight;
        if (other >= 0) insert(columns + start, values + start, count++, other, -weight);
      }
      insert(columns + start, values + start, count++, first + row, total);
      ends[row + 1] = start += count;
    }
  return start;
}

/* The couplings of each row that are at least this share of its most negative one. Returns their count. */
i64 strong_couplings(i64 rows, const int32_t *ends, const int32_t *columns, const double *values,
                     double share, int32_t *out_ends, int32_t *out_columns, double *out_values) {
  i64 count = 0;
  for (i64 row = 0; row < rows; out_ends[++row] = count) {
    double lowest = 0;
    for (int e = ends[row]; e < ends[row + 1]; e++)
      lowest = columns[e] != row && values[e] < lowest ? values[e] : lowest;
    for (int e = ends[row]; e < ends[row + 1]; e++) {
      out_columns[count] = columns[e], out_values[count] = values[e];
      count += (columns[e] != row) & (values[e] < 0) & (values[e] <= share * lowest);
    }
  }
  return count;
}

typedef struct {
  const int32_t *ends, *columns;
  const double *values;
} Rows;
#define ROWS(name) const int32_t *name##_ends, const int32_t *name##_columns, const double *name##_values

/* The combination of the matrix's rows with these weights. place[column] is left from earlier calls. */
INLINE int combine(int count, const int32_t *rows, const double *weights, Rows matrix,
                   int32_t *restrict place, int32_t *restrict columns, double *restrict values) {
  int found = 0;
  for (int i = 0; i < count; i++)
    for (int e = matrix.ends[rows[i]], end = matrix.ends[rows[i] + 1]; e < end; e++) {
      /* With no branch, since whether a column is new cannot be foreseen. */
      int32_t column = matrix.columns[e], is_new = place[column] < 0;
      int32_t at = place[column] + is_new * (found + 1);
      values[found] = 0;
      columns[found] = column;
      place[column] = at;
      values[at] += weights[i] * matrix.values[e];
      found += is_new;
    }
  for (int i = 0; i < found; i++) place[columns[i]] = -1;
  return found;
}

/* The rows of R A P from `row` on, while they fit in `room` entries. Returns the next row.

   `place` is -1 throughout. Each scratch array has one more entry than A and P together have columns. */
i64 triple_product(i64 row, i64 rows, ROWS(r), ROWS(a), ROWS(p), int32_t *place,
                   int32_t *scratch_columns, double *scratch_values, i64 room, int32_t *ends,
                   int32_t *columns, double *values) {
  Rows a = {a_ends, a_columns, a_values}, p = {p_ends, p_columns, p_values};
  for (i64 start = ends[row]; row < rows; row++) {
    int first = r_ends[row];
    int middle = combine(r_ends[row + 1] - first, r_columns + first, r_values + first, a, place,
                         scratch_columns, scratch_values);
    int32_t *found_columns = scratch_columns + middle;
    double *found_values = scratch_values + middle;
    int count = combine(middle, scratch_columns, scratch_values, p, place, found_columns, found_values);
    if (start + count > room) break;
    for (int i = 0; i < count; i++) { /* sorted by counting, which needs no branch either */
      int rank = 0, j = 0;
      dofs_vec below = {0};
      for (; j + LANES <= count; j += LANES) below -= *(const dofs_vec *)(found_columns + j) < found_columns[i];
      for (; j < count; j++) rank += found_columns[j] < found_columns[i];
      UNROLL for (int l = 0; l < LANES; l++) rank += below[l];
      columns[start + rank] = found_columns[i];
      values[start + rank] = found_values[i];
    }
    ends[row + 1] = start += count;
  }
  return row;
}

/* Copy the entries with first <= column < last to the `own` arrays, counted from `first`, and the
   others to the `far` arrays. Returns the number of those, which alone is found if they are null. */
i64 split_columns(i64 rows, const int32_t *ends, i64 wide, const void *columns, const double *values,
                  i64 first, i64 last, int32_t *own_ends, int32_t *own_columns, double *own_values,
                  int32_t *far_ends, i64 *far_columns, double *far_values) {
#define COLUMN (wide ? ((const i64 *)columns)[e] : ((const int32_t *)columns)[e])
  i64 own = 0, far = 0;
  if (!far_ends) {
    for (i64 e = 0; e < ends[rows]; e++) far += COLUMN < first || COLUMN >= last;
    return far;
  }
  for (i64 row = 0; row < rows; row++, own_ends[row] = own, far_ends[row] = far)
    for (i64 e = ends[row]; e < ends[row + 1]; e++) {
      if (COLUMN < first || COLUMN >= last) far_columns[far] = COLUMN, far_values[far++] = values[e];
      else own_columns[own] = COLUMN - first, own_values[own++] = values[e];
    }
  return far;
}

/* Join each row to its strongest neighbour that is still alone. That coupling must reach `share` of
   the row's own lowest entry, and half that share of the neighbour's. `lowest` holds those outside
   the matrix on entry, and `pair` is -1. Returns the count of pairs and of rows left alone. */
i64 match(i64 rows, const int32_t *ends, const int32_t *columns, const double *values, double share,
          double *lowest, int32_t *pair) {
  for (i64 row = 0; row < rows; row++)
    for (int e = ends[row]; e < ends[row + 1]; e++)
      lowest[row] = values[e] < lowest[row] ? values[e] : lowest[row];
  int32_t count = 0;
  for (i64 row = 0; row < rows; row++) {
    if (pair[row] >= 0) continue;
    int32_t best = row;
    double strongest = share * lowest[row];
    for (int e = ends[row]; e < ends[row + 1]; e++) {
      int32_t column = columns[e];
      if (values[e] < strongest && pair[column] < 0 && values[e] < share / 2 * lowest[column])
        best = column, strongest = values[e];
    }
    pair[row] = pair[best] = count++;
  }
  return count;
}
