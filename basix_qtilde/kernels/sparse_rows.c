/* Compressed sparse rows for PETSc, made in one pass. */

/* Add to an entry among the `count` that a row has so far. Returns the new count. */
INLINE int add_entry(i64 *columns, double *values, int count, i64 column, double value) {
  int at = count;
  while (at > 0 && columns[at - 1] > column) at--;
  if (at > 0 && columns[at - 1] == column) return values[at - 1] += value, count;
  for (int e = count; e > at; e--) columns[e] = columns[e - 1], values[e] = values[e - 1];
  columns[at] = column, values[at] = value;
  return count + 1;
}

/* A row for each group of sub-cells. Sub-cell i of a cell is in groups[cell][i], and has the faces
   dofs[cell][around[i][:]]. The conductances are laid out like dofs. The groups are counted from
   zero, cell by cell, and a cell's last sub-cell is in its last group.

   sums[face] is the sum of one plus the global row of each sub-cell at it, so each can subtract
   its own. The first row is number `first`. Returns the count of entries. */
i64 two_point_rows(i64 cells, i64 size, i64 sides, i64 width, const int32_t *dofs,
                   const int32_t *around, const int32_t *groups, const double *conductance,
                   const double *sums, i64 first, const double *diagonal, i64 *ends, i64 *columns,
                   double *values) {
  i64 row = 0, start = 0;
  for (; cells--; dofs += width, conductance += width, groups += size, diagonal += size)
    for (; row <= groups[size - 1]; row++) {
      int count = 0;
      double total = 0;
      for (int i = 0; i < size; i++) {
        if (groups[i] != row) continue;
        total += diagonal[i];
        for (int side = 0; side < sides; side++) {
          i64 other = (i64)sums[dofs[around[i * sides + side]] >> 1] - (first + row) - 2;
          if (other == first + row) continue;
          double weight = conductance[around[i * sides + side]];
          total += weight;
          if (other >= 0) count = add_entry(columns + start, values + start, count, other, -weight);
        }
      }
      start += add_entry(columns + start, values + start, count, first + row, total);
      ends[row + 1] = start;
    }
  return start;
}

/* Sum matrices (cells, height, width) into the signed `rows` and `columns` of each cell, row by row.
   The cells' rows that go into row i are sources[starts[i]:starts[i + 1]]. Entries that are zero in
   a cell take no room. `place` is -1 for each column. Returns the count of entries, unsorted. */
i64 sum_cells(i64 count, const i64 *starts, const i64 *sources, i64 height, i64 width,
              const int32_t *rows, const int32_t *columns, const double *matrices, i64 *place,
              i64 *ends, int32_t *indices, double *values) {
  i64 end = 0;
  for (i64 row = 0; row < count; ends[++row] = end)
    for (i64 s = starts[row]; s < starts[row + 1]; s++) {
      i64 later = sources[s + 16 < starts[count] ? s + 16 : s];
      __builtin_prefetch(matrices + later * width);
      __builtin_prefetch(rows + later);
      __builtin_prefetch(columns + later / height * width);
      const int32_t *dofs = columns + sources[s] / height * width;
      const double *line = matrices + sources[s] * width;
      for (i64 j = 0; j < width; j++) {
        if (line[j] == 0) continue;
        i64 *at = place + (dofs[j] >> 1);
        if (*at < ends[row]) *at = end, indices[end] = dofs[j] >> 1, values[end++] = 0;
        values[*at] += (dofs[j] ^ rows[sources[s]]) & 1 ? -line[j] : line[j];
      }
    }
  return end;
}

/* Row i is weights[i] times one cell's row of a matrix that all cells share, in the signed `rows` and
   `columns` of that cell. holders[i] is `height` times the cell plus its row, or -1 for none. */
i64 copy_cell_rows(i64 count, const i64 *holders, const double *weights, i64 height, i64 width,
                   const int32_t *rows, const int32_t *columns, const int32_t *local_ends,
                   const int32_t *local_columns, const double *local_values, i64 *ends,
                   i64 *indices, double *values) {
  for (i64 row = 0; row < count; row++) {
    i64 holder = holders[row], later = holders[row + 16 < count ? row + 16 : row], start = ends[row];
    __builtin_prefetch(rows + later), __builtin_prefetch(columns + later / height * width);
    int length = 0;
    if (holder >= 0)
      for (int32_t e = local_ends[holder % height]; e < local_ends[holder % height + 1]; e++) {
        int32_t dof = columns[holder / height * width + local_columns[e]];
        double value = (1 - 2 * ((dof ^ rows[holder]) & 1)) * weights[row] * local_values[e];
        length = add_entry(indices + start, values + start, length, dof >> 1, value);
      }
    ends[row + 1] = start + length;
  }
  return ends[count];
}

/* Drop the entries below 1e-14 of the geometric mean of the largest in their row and in their
   column, and sort the others by column. `tops` is zero for each column. Returns their count. */
i64 prune(i64 rows, int32_t *ends, int32_t *columns, double *values, double *tops) {
  for (i64 e = 0; e < ends[rows]; e++)
    if (fabs(values[e]) > tops[columns[e]]) tops[columns[e]] = fabs(values[e]);
  int32_t kept = 0;
  for (i64 row = 0, start = 0; row < rows; start = ends[++row], ends[row] = kept) {
    double top = 0;
    for (i64 e = start; e < ends[row + 1]; e++) top = fabs(values[e]) > top ? fabs(values[e]) : top;
    for (i64 e = start; e < ends[row + 1]; e++) {
      int32_t column = columns[e], at = kept;
      double value = values[e];
      if (fabs(value / top * (value / tops[column])) < 1e-28) continue;
      for (kept++; at > ends[row] && columns[at - 1] > column; at--)
        columns[at] = columns[at - 1], values[at] = values[at - 1];
      columns[at] = column, values[at] = value;
    }
  }
  return kept;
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
