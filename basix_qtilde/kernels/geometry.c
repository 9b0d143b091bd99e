/* The maps of cells in N dimensions, and what they pull back, LANES cells at a time.

   A cell's nodes lie at x[axis][nodes[cell][:]]. Its Jacobian at a point is the sum over the first
   `terms` nodes of their offsets times gradients[point][node][axis]. With one point in that table,
   it is the same at all. */

typedef i64 mask_vec __attribute__((vector_size(8 * LANES)));
typedef struct {
  vec at[N][N];
} Matrix;

#define EACH(i, count) UNROLL for (int i = 0; i < (count); i++)
#define CELLS const double *x, i64 size, const int32_t *nodes, i64 width, i64 count, const i64 *cells
#define TABLE i64 terms, i64 maps, const double *gradients

/* Spare lanes repeat the last cell. */
#define EACH_BATCH(terms)                                                                        \
  i64 lane[LANES];                                                                               \
  vec offsets[terms][N];                                                                         \
  for (i64 first = 0; first < count && read_offsets(x, size, nodes, width, count, cells, first, terms, lane, offsets); first += LANES)

/* From the first node, so that a far origin costs no digits. */
static int read_offsets(CELLS, i64 first, i64 terms, i64 *lane, vec offsets[][N]) {
  const int32_t *rows[LANES];
  EACH(l, LANES) {
    lane[l] = first + l < count ? first + l : count - 1;
    rows[l] = nodes + cells[lane[l]] * width;
    if (first + l + 4 * LANES >= count) continue;
    __builtin_prefetch(nodes + cells[first + l + 4 * LANES] * width);
    const int32_t *later = nodes + cells[first + l + 2 * LANES] * width;
    EACH(i, N) __builtin_prefetch(x + i * size + later[0]), __builtin_prefetch(x + i * size + later[terms - 1]);
  }
  for (int t = 0; t < terms; t++) EACH(i, N) {
      vec position = {0};
      EACH(l, LANES) position[l] = x[i * size + rows[l][t]];
      if (t) position -= offsets[0][i];
      offsets[t][i] = position;
    }
  return 1;
}

INLINE Matrix jacobian_of(i64 terms, vec offsets[][N], const double *gradients) {
  Matrix j = {0};
  for (int t = 1; t < terms; t++) EACH(a, N) EACH(b, N) j.at[a][b] += offsets[t][a] * gradients[t * N + b];
  return j;
}

INLINE Matrix cofactors_of(Matrix j) {
#define J(a, b) j.at[(a) % N][(b) % N]
  Matrix c;
  EACH(a, N) EACH(b, N) {
    if (N == 2) c.at[a][b] = (a == b ? 1.0 : -1.0) * J(a + 1, b + 1);
    else c.at[a][b] = J(a + 1, b + 1) * J(a + 2, b + 2) - J(a + 1, b + 2) * J(a + 2, b + 1);
  }
  return c;
}

/* With where the Jacobian is regular beyond rounding. */
INLINE vec determinant_of(Matrix j, Matrix cofactors, mask_vec *regular) {
  vec determinant = {0}, box = determinant + 1, squares[N] = {0};
  EACH(b, N) {
    determinant += cofactors.at[0][b] * j.at[0][b];
    EACH(a, N) squares[b] += j.at[a][b] * j.at[a][b];
    box *= squares[b];
  }
  *regular = determinant * determinant > 1e-24 * box;
  EACH(a, N) EACH(b, N) if (a != b) *regular &= squares[a] > 1e-26 * squares[b];
  return determinant;
}

INLINE int all(mask_vec mask) {
  i64 every = -1;
  EACH(l, LANES) every &= mask[l];
  return every != 0;
}

/* Whether each node is within tolerance[axis] of where the edges at the cell's first node put it.
   `points` are the nodes' places in the reference cell. */
i64 is_affine(CELLS, const double *points, const double *tolerance) {
  EACH_BATCH(width) {
    mask_vec close = ~(mask_vec){0};
    for (int t = 1; t < width; t++) EACH(i, N) {
        vec defect = offsets[t][i];
        EACH(b, N) defect -= points[t * N + b] * offsets[1 << b][i];
        close &= (defect <= tolerance[i]) & (-defect <= tolerance[i]);
      }
    if (!all(close)) return 0;
  }
  return 1;
}

/* jacobians[row][column][cell][map], unless that is null, and the same for the other two. */
i64 differentiate(CELLS, TABLE, double *jacobians, double *determinants, uint8_t *regular) {
  EACH_BATCH(terms) for (i64 p = 0; p < maps; p++) {
    Matrix j = jacobian_of(terms, offsets, gradients + p * terms * N);
    mask_vec good;
    vec determinant = determinant_of(j, cofactors_of(j), &good);
    EACH(l, LANES) {
      i64 at = lane[l] * maps + p;
      determinants[at] = determinant[l], regular[at] = good[l] & 1;
      if (jacobians) EACH(i, N * N) jacobians[i * count * maps + at] = j.at[i / N][i % N][l];
    }
  }
  return 0;
}

/* The same for given matrices[row][column][:count]. */
i64 invert(i64 count, const double *matrices, double *cofactors, double *determinants, uint8_t *regular) {
  for (i64 first = 0; first < count; first += LANES) {
    Matrix j;
    i64 lane[LANES];
    EACH(l, LANES) lane[l] = first + l < count ? first + l : first;
    EACH(i, N * N) EACH(l, LANES) j.at[i / N][i % N][l] = matrices[i * count + lane[l]];
    Matrix c = cofactors_of(j);
    mask_vec good;
    vec determinant = determinant_of(j, c, &good);
    EACH(i, N * N) EACH(l, LANES) cofactors[i * count + lane[l]] = c.at[i / N][i % N][l];
    EACH(l, LANES) determinants[lane[l]] = determinant[l], regular[lane[l]] = good[l] & 1;
  }
  return 0;
}

enum { SCALAR, HCURL, HDIV, DENSITY, PRESSURE }; /* as in geometry.py */

/* A proxy's frame is `matrix` times `factor`. */
typedef struct {
  Matrix matrix;
  vec factor, volume;
  int is_regular;
} Frame;

static void find_frame(i64 proxy, i64 terms, vec offsets[][N], const double *gradients, const vec *sign,
                       Frame *restrict frame) {
  Matrix j = jacobian_of(terms, offsets, gradients), c = cofactors_of(j);
  mask_vec good;
  vec determinant = determinant_of(j, c, &good);
  frame->volume = determinant * *sign, frame->is_regular = all(good & (frame->volume > 0));
  if (proxy == SCALAR) frame->factor = (vec){0} + 1;
  else if (proxy == PRESSURE) frame->factor = *sign;
  else frame->factor = 1 / determinant;
  if (proxy == HCURL) frame->matrix = c;
  else if (proxy == HDIV) /* the component without dx_i is (-1)^i times entry i */
    EACH(a, N) EACH(b, N) frame->matrix.at[a][b] = (b == N - 2 ? -1.0 : 1.0) * j.at[a][N - 1 - b];
  else frame->matrix.at[0][0] = (vec){0} + 1;
}

/* Entry i of values[cell][given][entries], at this point or else at the only one */
#define SAMPLES const double *values, i64 given, i64 entries
#define FIND_SAMPLES(p)                                                                          \
  const double *samples[LANES];                                                                  \
  EACH(l, LANES) samples[l] = values + (lane[l] * given + (given > 1 ? p : 0)) * entries;

INLINE vec sample(const double **samples, int i) {
  vec v = {0};
  EACH(l, LANES) v[l] = samples[l][i];
  return v;
}

INLINE vec signs_of(const int8_t *orientation, const i64 *cells, const i64 *lane) {
  vec sign = {0};
  EACH(l, LANES) sign[l] = orientation[cells[lane[l]]];
  return sign;
}

enum { CHECKED, INVERTED, AS_IT_IS }; /* what to do with a coefficient */

/* Read a scalar, diagonal or full one into c. Returns where it is symmetric positive definite. */
INLINE mask_vec read_coefficient(int m, int entries, int use, const double **in, vec c[N][N]) {
  mask_vec good = ~(mask_vec){0};
  if (entries != m * m || m == 1) {
    EACH(i, m) {
      vec value = sample(in, entries == 1 ? 0 : i);
      if (use != AS_IT_IS) good &= value > 0;
      EACH(j, m) c[i][j] = (vec){0};
      if (use == INVERTED) value = 1 / value;
      c[i][i] = value;
    }
    return good;
  }
  EACH(i, m * m) c[i / m][i % m] = sample(in, i);
  if (use == AS_IT_IS) return good;
  vec a[N][N];
  EACH(i, m) EACH(j, i + 1) {
    vec gap = c[i][j] - c[j][i];
    if (!all(gap == 0)) good &= gap / c[i][i] * (gap / c[j][j]) <= 1e-20; /* squares may overflow */
    a[i][j] = c[i][j] = c[j][i] = (c[i][j] + c[j][i]) / 2;
  }
#define LOWER(i, j) a[i > j ? i : j][i > j ? j : i]
  EACH(p, m) { /* Gauss–Jordan on a triangle, which leaves minus the inverse */
    good &= (a[p][p] > 1e-15 * c[p][p]) & (c[p][p] > 0);
    vec pivot = 1 / a[p][p];
    EACH(i, m) EACH(j, i + 1) if (i != p && j != p) a[i][j] -= LOWER(i, p) * pivot * LOWER(j, p);
    EACH(i, m) LOWER(i, p) *= pivot;
    a[p][p] = -pivot;
  }
  if (use == INVERTED) EACH(i, m) EACH(j, m) c[i][j] = -LOWER(i, j);
  return good;
}

/* Part p of the batch of array[cell][points][width] that starts at this cell */
INLINE void fetch_part(const double *array, i64 cell, i64 points, i64 p, int width) {
  for (int i = 0; i < LANES * width; i += 8) __builtin_prefetch(array + (cell * points + p * LANES) * width + i);
}

#define PRODUCT                                                                                  \
  CELLS, TABLE, const int8_t *orientation, i64 proxy, SAMPLES, const double *centre, i64 use, double *out

INLINE i64 pull_back_matrices(int m, PRODUCT) {
  i64 points = maps > given ? maps : given;
  EACH_BATCH(terms) {
    vec sign = signs_of(orientation, cells, lane), c[N][N] = {0};
    Frame trial, central, *test = centre ? &central : &trial;
    if (centre) find_frame(proxy, terms, offsets, centre, &sign, test);
    for (i64 p = 0; p < points; p++) {
      if (p < maps) find_frame(proxy, terms, offsets, gradients + p * terms * N, &sign, &trial);
      fetch_part(out, first + 2 * LANES, points, p, m * m);
      if (p < given) fetch_part(values, first + 2 * LANES, given, p, entries);
      if (!trial.is_regular || !test->is_regular) return -2;
      if (p < given) {
        FIND_SAMPLES(p)
        mask_vec good = read_coefficient(m, entries, use, samples, c);
        if (!all(good)) EACH(l, LANES) if (!good[l]) return lane[l] * points + p;
      }
      vec scale = test->factor * test->volume * trial.factor;
      EACH(j, m) {
        vec half[N] = {0};
        EACH(i, m) EACH(k, m) half[i] += c[i][k] * trial.matrix.at[k][j];
        EACH(i, m) {
          vec sum = {0};
          EACH(k, m) sum += test->matrix.at[k][i] * half[k];
          sum *= scale;
          EACH(l, LANES) out[((lane[l] * points + p) * m + i) * m + j] = sum[l];
        }
      }
    }
  }
  return -1;
}

/* out[cell][point] = volume testᵀ coefficient trial, for the proxy's frames. The test frame is
   that of the gradients at the `centre`, if those are given. Returns a point with a bad
   coefficient, or -2 for a bad map, or else -1. */
i64 pull_back(PRODUCT) {
#define THE_PRODUCT                                                                              \
  x, size, nodes, width, count, cells, terms, maps, gradients, orientation, proxy, values, given, entries, centre, use, out
  return proxy == HCURL || proxy == HDIV ? pull_back_matrices(N, THE_PRODUCT) : pull_back_matrices(1, THE_PRODUCT);
}

/* out[component][cell][point] = volume frameᵀ values. Returns -2 for a bad map, or else -1. */
i64 pull_back_load(CELLS, TABLE, const int8_t *orientation, i64 proxy, SAMPLES, double *out) {
  i64 points = maps > given ? maps : given;
  EACH_BATCH(terms) {
    vec sign = signs_of(orientation, cells, lane);
    Frame frame;
    for (i64 p = 0; p < points; p++) {
      if (p < maps) find_frame(proxy, terms, offsets, gradients + p * terms * N, &sign, &frame);
      if (!frame.is_regular) return -2;
      FIND_SAMPLES(p)
      vec v[N];
      for (int k = 0; k < entries; k++) v[k] = sample(samples, k) * (frame.factor * frame.volume);
      for (int i = 0; i < entries; i++) {
        vec sum = {0};
        for (int k = 0; k < entries; k++) sum += frame.matrix.at[k][i] * v[k];
        EACH(l, LANES) out[(i * count + lane[l]) * points + p] = sum[l];
      }
    }
  }
  return -1;
}
