/* Pull a coefficient back to the reference cell, point by point. */

enum { AS_IT_IS = 2 }; /* in place of `invert`, for any full matrix */

/* Read a scalar, diagonal or full coefficient into c, inverted on request.
   Returns whether it is symmetric positive definite. */
INLINE int read_coefficient(int m, int size, int invert, const double *in, double c[3][3]) {
  int good = 1;
  if (invert == AS_IT_IS) {
    UNROLL for (int i = 0; i < m * m; i++) c[i / m][i % m] = in[i];
    return 1;
  }
  if (size != m * m || m == 1) {
    UNROLL for (int i = 0; i < m; i++) {
      double value = in[size == 1 ? 0 : i];
      good &= value > 0;
      UNROLL for (int j = 0; j < m; j++) c[i][j] = i != j ? 0 : invert ? 1 / value : value;
    }
    return good;
  }
  double a[3][3];
  UNROLL for (int i = 0; i < m; i++) UNROLL for (int j = 0; j < m; j++) {
    double gap = in[i * m + j] - in[j * m + i];
    good &= gap * gap <= 1e-20 * in[i * m + i] * in[j * m + j];
    a[i][j] = c[i][j] = (in[i * m + j] + in[j * m + i]) / 2;
  }
  UNROLL for (int p = 0; p < m; p++) { /* Gauss–Jordan: the pivots are positive if a is definite */
    good &= a[p][p] > 1e-15 * c[p][p] && c[p][p] > 0;
    double pivot = 1 / a[p][p];
    a[p][p] = 1;
    UNROLL for (int j = 0; j < m; j++) a[p][j] *= pivot;
    UNROLL for (int i = 0; i < m; i++) if (i != p) {
      double factor = a[i][p];
      a[i][p] = 0;
      UNROLL for (int j = 0; j < m; j++) a[i][j] -= factor * a[p][j];
    }
  }
  if (invert) UNROLL for (int i = 0; i < m; i++) UNROLL for (int j = 0; j < m; j++) c[i][j] = a[i][j];
  return good;
}

INLINE i64 run(int m, i64 cells, i64 points, const double *test, i64 test_points,
               const double *trial, i64 trial_points, const double *coefficient,
               i64 coefficient_points, int size, int invert, double *out) {
  for (i64 cell = 0; cell < cells; cell++)
    for (i64 p = 0; p < points; p++, out += m * m) {
#define AT(array, count, width) (array + (cell * count + (count > 1 ? p : 0)) * width)
      const double *left = AT(test, test_points, m * m), *right = AT(trial, trial_points, m * m);
      double c[3][3], half[3][3];
      if (!read_coefficient(m, size, invert, AT(coefficient, coefficient_points, size), c))
        return cell * points + p;
      UNROLL for (int i = 0; i < m; i++) UNROLL for (int j = 0; j < m; j++) {
        half[i][j] = 0;
        UNROLL for (int l = 0; l < m; l++) half[i][j] += c[i][l] * right[l * m + j];
      }
      UNROLL for (int i = 0; i < m; i++) UNROLL for (int j = 0; j < m; j++) {
        double sum = 0;
        UNROLL for (int l = 0; l < m; l++) sum += left[l * m + i] * half[l][j];
        out[i * m + j] = sum;
      }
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
