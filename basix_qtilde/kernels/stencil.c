/* D M⁻¹ Dᵀ for one pressure a cell, summed vertex by vertex in one pass over M⁻¹.

   Each row of M⁻¹ is a flux, which leaves the cell sides[row][0] and enters sides[row][1]. The
   outside is cell -1. */

/* A cell's DOF leaves it if its own sign, its facet's and the cell's multiply to plus. */
i64 find_sides(i64 cells, i64 width, const int32_t *dofs, const uint8_t *inward,
               const int8_t *orientation, int32_t *sides) {
  for (i64 cell = 0; cell < cells; cell++)
    for (int i = 0; i < width; i++) sides[*dofs++ ^ inward[i] ^ (orientation[cell] < 0)] = cell;
  return 0;
}

/* The cells' rows, each with `room` for entries, of which it has used counts[cell]. */
typedef struct {
  i64 room;
  int32_t *counts, *columns;
  double *values;
  int32_t *place; /* -1 for each cell, but while it is in use */
} Rows;

/* Add the block that starts at this row. Returns whether there was room. */
static int add_vertex(Rows out, int symmetric, int size, i64 stride, const double *a, const int32_t *sides) {
  int32_t cells[2 * size], ends[size][2], count = 0;
  for (int i = 0; i < 2 * size; i++) {
    int32_t cell = sides[i / 2 * 2 * stride + i % 2];
    if (cell >= 0 && out.place[cell] < 0) cells[out.place[cell] = count++] = cell;
    ends[i / 2][i % 2] = cell < 0 ? 2 * size : out.place[cell];
  }
  double fluxes[size][2 * size + 1], sums[2 * size + 1][count + 1];
  memset(fluxes, 0, sizeof fluxes);
  memset(sums, 0, sizeof sums);
  for (int j = 0; j < size; j++)
    for (int i = 0; i < size; i++) {
      double value = a[LANES * entry(symmetric, i, j)];
      fluxes[i][ends[j][0]] += value, fluxes[i][ends[j][1]] -= value;
    }
  for (int i = 0; i < size; i++)
    for (int c = 0; c < count; c++) sums[ends[i][0]][c] += fluxes[i][c], sums[ends[i][1]][c] -= fluxes[i][c];
  for (int b = 0; b < count; b++) {
    int32_t *used = out.counts + cells[b], *columns = out.columns + cells[b] * out.room;
    double *values = out.values + cells[b] * out.room;
    int at[count + 1];
    for (int c = 0; c < count; c++) at[c + 1] = -1;
    for (int e = 0; e < *used; e++) at[out.place[columns[e]] + 1] = e;
    for (int c = 0; c < count; c++) {
      if (at[c + 1] < 0 && *used == out.room) return 0;
      if (at[c + 1] < 0) columns[at[c + 1] = (*used)++] = cells[c];
      values[at[c + 1]] += sums[b][c];
    }
  }
  for (int c = 0; c < count; c++) out.place[cells[c]] = -1;
  return 1;
}

/* Add the blocks of M⁻¹, which is stored as in blocks.c. Returns whether there was room. */
i64 add_vertices(i64 symmetric, const Line *lines, i64 rows, const double *inverse, const int32_t *sides,
                 i64 room, int32_t *counts, int32_t *columns, double *values, int32_t *place) {
  Rows out = {room, counts, columns, values, place};
  for (i64 row = 0; row < rows; row++) {
    Line line = lines[row / LANES];
    if (line.slot == 0 &&
        !add_vertex(out, symmetric, line.size, line.stride, inverse + block_start(lines, row), sides + 2 * row))
      return 0;
  }
  return 1;
}

/* Move the rows together, so that they have these `ends`, and sort each by column. */
i64 compress(i64 cells, i64 room, const i64 *ends, int32_t *columns, double *values) {
  for (i64 cell = 0; cell < cells; cell++)
    for (i64 e = ends[cell], from = cell * room; e < ends[cell + 1]; e++, from++) {
      int32_t column = columns[from];
      double value = values[from];
      i64 at = e;
      for (; at > ends[cell] && columns[at - 1] > column; at--)
        columns[at] = columns[at - 1], values[at] = values[at - 1];
      columns[at] = column, values[at] = value;
    }
  return 0;
}
