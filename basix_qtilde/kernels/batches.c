/* The order in which the cell loops take the cells, and their index maps in that order. */

/* Follow each chain from its head. Its whole batches stay together, and its last cells wait for
   those of the next chains. `ends` gets the end of each such stretch. Returns their count. */
i64 follow_chains(i64 cells, const int32_t *next, const int32_t *previous, uint8_t *taken,
                  int32_t *order, int32_t *ends) {
  int32_t waiting[2 * LANES];
  i64 done = 0, count = 0, left = 0;
  for (int32_t seed = 0; seed < cells; seed++) {
    if (taken[seed]) continue;
    int32_t cell = seed, length = 0;
    while (previous[cell] >= 0 && previous[cell] != seed) cell = previous[cell];
    for (; cell >= 0 && !taken[cell]; cell = next[cell]) taken[order[done + length++] = cell] = 1;
    for (int i = length - length % LANES; i < length; i++) waiting[left++] = order[done + i];
    if (length >= LANES) ends[count++] = done += length - length % LANES;
    if (left < LANES) continue;
    memcpy(order + done, waiting, sizeof(int32_t) * LANES);
    memcpy(waiting, waiting + LANES, sizeof(int32_t) * (left -= LANES));
    ends[count++] = done += LANES;
  }
  memcpy(order + done, waiting, sizeof(int32_t) * left);
  ends[count++] = cells;
  return count;
}

/* Number the indices below `size` as they first occur, and then the others. Within a stretch, one
   column of dofs[cell][width] is taken at a time, which makes runs of them. `out` starts at -1. */
i64 first_seen(i64 count, const int32_t *ends, const int32_t *order, i64 width, const int32_t *dofs,
               i64 size, int32_t *out) {
  int32_t next = 0;
  for (i64 s = 0, start = 0; s < count; start = ends[s++])
    for (int i = 0; i < width; i++)
      for (i64 place = start; place < ends[s]; place++) {
        int32_t index = dofs[order[place] * width + i] >> 1;
        if (index < size && out[index] < 0) out[index] = next++;
      }
  for (i64 i = 0; i < size; i++)
    if (out[i] < 0) out[i] = next++;
  return 0;
}

/* Write dofs[cell][width] as the `Record`s of vector.h, and return their length. */
i64 pack(i64 cells, const int32_t *order, i64 width, const int32_t *dofs, int32_t *map) {
  i64 batches = (cells + LANES - 1) / LANES;
  int32_t *end = map + batches;
  for (i64 batch = 0; batch < batches; batch++) {
    Record *record = (Record *)end;
    const int32_t *rows[LANES];
    int lanes = cells - batch * LANES < LANES ? cells - batch * LANES : LANES, in_rows = 1;
    map[batch] = end - map;
    for (int l = 0; l < LANES; l++) {
      fetch_row(cells, order, width, dofs, batch * LANES + l);
      rows[l] = dofs + order[batch * LANES + (l < lanes ? l : 0)] * width;
      for (int i = 1; in_rows && i < width; i++) in_rows = rows[l][i] == rows[l][0] + 2 * i;
    }
    *record = (Record){in_rows ? IN_ROWS : 0, lanes};
    Scattered others[width + 1], *other = others;
    Run *run = (Run *)(record + 1);
    for (int i = 0; i < (in_rows ? 1 : width); i++) {
      int follows = !in_rows, signs = 0;
      UNROLL for (int l = 0; l < LANES; l++) {
        follows &= rows[l][i] >> 1 == (rows[0][i] >> 1) + l;
        signs |= (rows[l][i] & 1) << l;
        other->dofs[l] = rows[l][i];
      }
      if (follows) run[record->runs++] = (Run){rows[0][i] >> 1, i, signs};
      else other++->dof = i;
    }
    for (int l = 0; in_rows && l < LANES; l++) {
      i64 later = (batch + 2) * LANES + l;
      other->dofs[l] = dofs[order[later < cells ? later : 0] * width];
    }
    if (in_rows) other++->dof = 0;
    else run += record->runs;
    memcpy(run, others, (other - others) * sizeof *other);
    end = (int32_t *)((Scattered *)run + (other - others));
  }
  return end - map;
}

/* The first and the last row of each run of a batch, and the row of each other DOF */
#define EACH_ROW(action)                                                                         \
  const Record *record = record_of(map, batch);                                                  \
  const Run *run = (const Run *)(record + 1);                                                    \
  int runs = record->runs == IN_ROWS ? 0 : record->runs;                                         \
  const Scattered *other = (const Scattered *)(run + runs);                                      \
  for (int i = 0; i < runs; i++)                                                                 \
    for (i64 row = run[i].start; row < run[i].start + LANES; row += LANES - 1) action;           \
  for (int i = 0; i < width - runs; i++)                                                         \
    for (int l = 0; l < LANES; l++) {                                                            \
      i64 row = record->runs == IN_ROWS ? (other->dofs[l] >> 1) + i : other[i].dofs[l] >> 1;     \
      action;                                                                                    \
    }

/* out[batch] = the largest of values[row / LANES] over its rows, or `beyond` from row `size` on */
i64 latest_of_rows(i64 batches, i64 width, const int32_t *map, i64 size, const int32_t *values,
                   i64 beyond, int32_t *out) {
  for (i64 batch = 0; batch < batches; batch++) {
    int32_t most = 0, value;
    EACH_ROW((value = row < size ? values[row / LANES] : beyond, most = value > most ? value : most))
    out[batch] = most;
  }
  return 0;
}

INLINE void widen(int32_t value, int32_t *least, int32_t *largest) {
  *least = value < *least ? value : *least;
  *largest = value > *largest ? value : *largest;
}

/* The least and the largest stages[batch] at each row / LANES, for the rows below `size` */
i64 stages_of_rows(i64 batches, i64 width, const int32_t *map, i64 size, const int32_t *stages,
                   int32_t *least, int32_t *largest) {
  for (i64 batch = 0; batch < batches; batch++) {
    EACH_ROW(if (row < size) widen(stages[batch], least + row / LANES, largest + row / LANES))
  }
  return 0;
}
