/* Between a vector and the DOFs of a batch of cells, through a map of batches.c. */

typedef uint64_t bits_vec __attribute__((vector_size(8 * LANES)));

#define BIT(signs, lane) (uint64_t)((signs) >> lane & 1) << 63
#define MASK(signs) {BIT(signs, 0), BIT(signs, 1), BIT(signs, 2), BIT(signs, 3)}
#define MASKS(signs) MASK(signs), MASK(signs + 1), MASK(signs + 2), MASK(signs + 3)
static const bits_vec SIGN_MASKS[1 << LANES] = {MASKS(0), MASKS(4), MASKS(8), MASKS(12)};

INLINE vec signed_run(Run run, vec values) { return (vec)((bits_vec)values ^ SIGN_MASKS[run.signs]); }

INLINE vec signed_lanes(const int32_t *dofs, vec values) {
  bits_vec wide = __builtin_convertvector(*(const dofs_vec *)dofs, bits_vec);
  return (vec)((bits_vec)values ^ wide << 63);
}

INLINE vec read_lanes(const int32_t *dofs, const double *x) {
  vec v = {0};
  UNROLL for (int l = 0; l < LANES; l++) v[l] = x[(uint32_t)dofs[l] >> 1];
  return signed_lanes(dofs, v);
}

INLINE void write_lanes(const int32_t *dofs, int lanes, int add, vec values, double *x) {
  vec v = signed_lanes(dofs, values);
  UNROLL for (int l = 0; l < LANES; l++) {
    if (l == lanes) break;
    double *target = x + ((uint32_t)dofs[l] >> 1);
    *target = add ? *target + v[l] : v[l];
  }
}

/* The entries that the next batches of a chain will want, and the map further on */
INLINE void fetch_ahead(const Run *run, const double *x) {
  __builtin_prefetch(x + run->start + 3 * LANES - 1);
  __builtin_prefetch(run + 128);
}

INLINE Scattered rows_of(const Record *record, int size, const double *x) {
  const Scattered *pair = (const Scattered *)(record + 1);
  UNROLL for (int l = 0; l < LANES; l++) {
    const double *row = x + ((uint32_t)pair[1].dofs[l] >> 1);
    for (int i = 0; i < size - 1; i += 8) __builtin_prefetch(row + i);
    __builtin_prefetch(row + size - 1);
  }
  return pair[0];
}

INLINE void gather(int size, const int32_t *map, i64 batch, const double *x, vec *restrict out) {
  const Record *record = record_of(map, batch);
  const Run *run = (const Run *)(record + 1);
  int runs = record->runs;
  if (runs == IN_ROWS) {
    Scattered first = rows_of(record, size, x);
    for (int i = 0; i < size; i++) out[i] = read_lanes(first.dofs, x + i);
    return;
  }
  for (const Run *end = run + runs; run < end; run++) {
    fetch_ahead(run, x);
    out[run->dof] = signed_run(*run, *(const vec *)(x + run->start));
  }
  for (const Scattered *other = (const Scattered *)run; runs < size; runs++, other++)
    out[other->dof] = read_lanes(other->dofs, x);
}

INLINE void scatter(int size, const int32_t *map, i64 batch, int add, const vec *restrict in, double *x) {
  const Record *record = record_of(map, batch);
  const Run *run = (const Run *)(record + 1);
  int runs = record->runs, lanes = record->lanes;
  if (runs == IN_ROWS) {
    Scattered first = rows_of(record, size, x);
    for (int i = 0; i < size; i++) write_lanes(first.dofs, lanes, add, in[i], x + i);
    return;
  }
  for (const Run *end = run + runs; run < end; run++) {
    vec *target = (vec *)(x + run->start), v = signed_run(*run, in[run->dof]);
    fetch_ahead(run, x);
    if (add) *target += v;
    else *target = v;
  }
  for (const Scattered *other = (const Scattered *)run; runs < size; runs++, other++)
    if (lanes == LANES) write_lanes(other->dofs, LANES, add, in[other->dof], x);
    else write_lanes(other->dofs, lanes, add, in[other->dof], x);
}
