/* The loops that build and use index maps, which NumPy could run only through large temporaries. */

/* How a cell sees an edge or a face: the corner of its origin, plus 4 if the axes swap. */
INLINE int orientation(int d, const int32_t *corners, const int32_t *vertices, const i64 *numbers) {
  i64 v[4];
  for (int i = 0; i < 1 << d; i++) v[i] = numbers[vertices[corners[i]]];
  if (d == 1) return v[1] < v[0];
  int low = v[1] < v[0], high = 2 + (v[3] < v[2]), origin = v[high] < v[low] ? high : low;
  return origin + 4 * (v[origin ^ 2] < v[origin ^ 1]);
}

/* Fill the columns of out[cell][width] that belong to the cell's `count` entities of dimension d.

   table[orientation][size] holds signed places within an entity. They count from the entity's
   first[links[cell][entity]]; or, given a dofmap[cell][width], from its column first[entity]. */
i64 number_entities(i64 n, i64 d, i64 cells, i64 width, i64 count, i64 size, const int32_t *corners,
                    const int32_t *columns, const int32_t *table, const int32_t *vertices,
                    const i64 *numbers, const int32_t *links, const int32_t *first,
                    const int32_t *dofmap, int32_t *restrict out) {
  for (i64 cell = 0; cell < cells; cell++, out += width, vertices += 1 << n)
    for (int e = 0; e < count; e++) {
      int turn = d == 0 || d == n ? 0
                 : d == 1         ? orientation(1, corners + 2 * e, vertices, numbers)
                                  : orientation(2, corners + 4 * e, vertices, numbers);
      const int32_t *within = table + turn * size, *column = columns + e * size;
      if (dofmap) {
        const int32_t *dofs = dofmap + cell * width + first[e];
        for (int i = 0; i < size; i++) out[column[i]] = 2 * dofs[within[i] >> 1] + (within[i] & 1);
      } else {
        int32_t start = 2 * first[links[cell * count + e]];
        for (int i = 0; i < size; i++) out[column[i]] = start + within[i];
      }
    }
  return 0;
}

/* out[dofs[cell][component][point]] = nodes[cell][point] */
i64 spread(i64 cells, i64 m, i64 points, const int32_t *dofs, const int32_t *nodes, int32_t *out) {
  for (i64 cell = 0; cell < cells; cell++, nodes += points)
    for (int a = 0; a < m; a++)
      for (int p = 0; p < points; p++) out[*dofs++ >> 1] = nodes[p] >> 1;
  return 0;
}

i64 mark(i64 count, const int32_t *dofs, uint8_t *mask) {
  for (i64 i = 0; i < count; i++) mask[dofs[i] >> 1] = 1;
  return 0;
}

i64 count(i64 size, const int32_t *dofs, double *counts) {
  for (i64 i = 0; i < size; i++) counts[dofs[i] >> 1]++;
  return 0;
}

i64 renumber(i64 count, int32_t *dofs, const int32_t *positions) {
  for (i64 i = 0; i < count; i++) dofs[i] = 2 * positions[dofs[i] >> 1] + (dofs[i] & 1);
  return 0;
}

/* The entry that a loop over dofs will soon need */
INLINE void fetch_entry(i64 count, const int32_t *dofs, i64 i, const double *x) {
  if (i + 96 < count) __builtin_prefetch(x + (dofs[i + 96] >> 1));
}

/* x[dofs] += values, with the signs if `signs` is one */
i64 add(i64 count, const int32_t *dofs, i64 signs, const double *values, double *x) {
  for (i64 i = 0; i < count; i++) {
    fetch_entry(count, dofs, i, x);
    x[dofs[i] >> 1] += (1 - 2 * (dofs[i] & signs)) * values[i];
  }
  return 0;
}

/* x[dofs] = values, likewise */
i64 put(i64 count, const int32_t *dofs, i64 signs, const double *values, double *x) {
  for (i64 i = 0; i < count; i++) x[dofs[i] >> 1] = (1 - 2 * (dofs[i] & signs)) * values[i];
  return 0;
}

/* out = x[dofs], likewise */
i64 gather(i64 count, const int32_t *dofs, i64 signs, const double *x, double *out) {
  for (i64 i = 0; i < count; i++) {
    fetch_entry(count, dofs, i, x);
    out[i] = (1 - 2 * (dofs[i] & signs)) * x[dofs[i] >> 1];
  }
  return 0;
}

/* out[i] = x[positions[i]], or the reverse; but not where the position is negative */
i64 permute(i64 count, const int32_t *positions, i64 reverse, const double *x, double *out) {
  for (i64 i = 0; i < count; i++)
    if (positions[i] >= 0) out[reverse ? positions[i] : i] = x[reverse ? i : positions[i]];
  return 0;
}

/* For each entry of links[rows][width], the other row that has it, or -1. `first` starts at -1. */
i64 neighbours(i64 rows, i64 width, const int32_t *links, int32_t *first, int32_t *out) {
  for (int32_t row = 0, e = 0; row < rows; row++)
    for (; e < (row + 1) * width; e++) {
      int32_t other = first[links[e]];
      if (other < 0) first[links[e]] = e, out[e] = -1;
      else out[e] = other / (int32_t)width, out[other] = row;
    }
  return 0;
}

INLINE int32_t root(int32_t *parents, int32_t i) {
  for (; parents[i] != i; i = parents[i]) parents[i] = parents[parents[i]];
  return i;
}

INLINE void join(int32_t *parents, int32_t i, int32_t j) {
  int32_t a = root(parents, i), b = root(parents, j);
  parents[a > b ? a : b] = a > b ? b : a;
}

/* From parents to the numbers of the connected parts. Returns their count. */
static i64 number_parts(i64 size, int32_t *labels) {
  int32_t count = 0; /* a parent comes before its children, so it has its label already */
  for (i64 i = 0; i < size; i++) labels[i] = labels[i] == i ? count++ : labels[labels[i]];
  return count;
}

/* Join the entries of each row of links[rows][width]. Returns the number of connected parts. */
i64 label(i64 rows, i64 width, const int32_t *links, i64 size, int32_t *labels) {
  for (i64 i = 0; i < size; i++) labels[i] = i;
  for (i64 row = 0; row < rows; row++, links += width)
    for (int j = 1; j < width; j++) join(labels, links[0], links[j]);
  return number_parts(size, labels);
}

/* The same, joining each row to its neighbours[row][:] whose weights are above `least`.
   Neighbour -1 is none, and two rows list each other. */
i64 label_graph(i64 rows, i64 width, const int32_t *neighbours, const double *weights, double least,
                i64 size, int32_t *labels) {
  for (i64 i = 0; i < size; i++) labels[i] = i;
  for (i64 row = 0; row < rows; row++)
    for (i64 e = row * width; e < (row + 1) * width; e++)
      if (neighbours[e] > row && weights[e] > least) join(labels, row, neighbours[e]);
  return number_parts(size, labels);
}

/* Add the weights that leave each label to sums[label], unless that is -1. */
i64 sum_leaving(i64 rows, i64 width, const int32_t *neighbours, const double *weights,
                const int32_t *labels, double *sums) {
  for (i64 row = 0; row < rows; row++)
    for (i64 e = row * width; labels[row] >= 0 && e < (row + 1) * width; e++)
      if (neighbours[e] < 0 || labels[neighbours[e]] != labels[row]) sums[labels[row]] += weights[e];
  return 0;
}
