/* Pull a coefficient back to the reference cell, LANES points at a time. */

enum { AS_IT_IS = 2 }; /* in place of `invert`, for any full matrix */

typedef i64 mask_vec __attribute__((vector_size(8 * LANES)));

/* An array [cell][point, or one for all][width], at the points of one vector register */
typedef struct {
  const double *lanes[LANES];
} Entries;

INLINE Entries entries_at(const double *array, i64 count, int width, const i64 *cell, const i64 *point) {
  Entries at;
  UNROLL for (int l = 0; l < LANES; l++) at.lanes[l] = array + (count > 1 ? point[l] : cell[l]) * width;
  return at;
}

INLINE vec value_of(Entries at, int i) {
  vec v = {0};
  UNROLL for (int l = 0; l < LANES; l++) v[l] = at.lanes[l][i];
  return v;
}

/* Read a scalar, diagonal or full coefficient into c, inverted on request.
   Returns where it is symmetric positive definite. */
INLINE mask_vec read_coefficient(int m, int size, int invert, Entries in, vec c[3][3]) {
  mask_vec good = ~(mask_vec){0};
  if (invert == AS_IT_IS) {
    UNROLL for (int i = 0; i < m * m; i++) c[i / m][i % m] = value_of(in, i);
    return good;
  }
  if (size != m * m || m == 1) {
    UNROLL for (int i = 0; i < m; i++) {
      vec value = value_of(in, size == 1 ? 0 : i);
      good &= value > 0;
      UNROLL for (int j = 0; j < m; j++) c[i][j] = (vec){0};
      if (invert) value = 1 / value;
      c[i][i] = value;
    }
    return good;
  }
  vec a[3][3];
  UNROLL for (int i = 0; i < m; i++) UNROLL for (int j = 0; j <= i; j++) {
    vec lower = value_of(in, i * m + j), upper = value_of(in, j * m + i), gap = lower - upper;
    good &= gap * gap <= 1e-20 * value_of(in, i * m + i) * value_of(in, j * m + j);
    a[i][j] = a[j][i] = c[i][j] = c[j][i] = (lower + upper) / 2;
  }
  UNROLL for (int p = 0; p < m; p++) { /* Gauss–Jordan: the pivots are positive if a is definite */
    good &= (a[p][p] > 1e-15 * c[p][p]) & (c[p][p] > 0);
    vec pivot = 1 / a[p][p];
    a[p][p] = (vec){0} + 1;
    UNROLL for (int j = 0; j < m; j++) a[p][j] *= pivot;
    UNROLL for (int i = 0; i < m; i++) if (i != p) {
      vec factor = a[i][p];
      a[i][p] = (vec){0};
      UNROLL for (int j = 0; j < m; j++) a[i][j] -= factor * a[p][j];
    }
  }
  if (invert) UNROLL for (int i = 0; i < m; i++) UNROLL for (int j = 0; j < m; j++) c[i][j] = a[i][j];
  return good;
}

INLINE i64 run(int m, i64 cells, i64 points, const double *test, i64 test_points,
               const double *trial, i64 trial_points, const double *coefficient,
               i64 coefficient_points, int size, int invert, double *out) {
  for (i64 next = 0, next_cell = 0, last = cells * points - 1, done = 0; done <= last; done += LANES) {
    i64 cell[LANES], point[LANES]; /* spare lanes repeat the last point */
    UNROLL for (int l = 0; l < LANES; l++) {
      cell[l] = next_cell, point[l] = next;
      next += next < last;
      next_cell += next == (next_cell + 1) * points;
    }
    Entries left = entries_at(test, test_points, m * m, cell, point);
    Entries right = entries_at(trial, trial_points, m * m, cell, point);
    vec c[3][3], half[3][3];
    mask_vec good = read_coefficient(m, size, invert, entries_at(coefficient, coefficient_points, size, cell, point), c);
    UNROLL for (int l = 0; l < LANES; l++) if (!good[l]) return point[l];
    UNROLL for (int j = 0; j < m; j++) UNROLL for (int i = 0; i < m; i++) {
      half[i][j] = (vec){0};
      UNROLL for (int k = 0; k < m; k++) half[i][j] += c[i][k] * value_of(right, k * m + j);
    }
    vec product[9] = {0};
    UNROLL for (int i = 0; i < m * m; i++)
      UNROLL for (int k = 0; k < m; k++) product[i] += value_of(left, k * m + i / m) * half[k][i % m];
    UNROLL for (int l = 0; l < LANES; l++)
      UNROLL for (int i = 0; i < m * m; i++) out[point[l] * m * m + i] = product[i][l];
  }
  return -1;
}

/* out = testᵀ coefficient trial. Returns the first point with a bad coefficient, or -1. */
i64 pull_back(i64 m, i64 cells, i64 points, const double *test, i64 test_points,
              const double *trial, i64 trial_points, const double *coefficient,
              i64 coefficient_points, i64 size, i64 invert, double *out) {
#define RUN(m)                                                                                   \
  run(m, cells, points, test, test_points, trial, trial_points, coefficient, coefficient_points, \
      size, invert, out)
  return m == 1 ? RUN(1) : m == 2 ? RUN(2) : RUN(3);
}
