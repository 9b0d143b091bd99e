/* Gauss–Seidel on a symmetric sparse matrix, of which only the lower triangle is stored.

   A row that has changed passes that on to the earlier rows through the same entries. So one pass
   over half the matrix gives the sweep and its residual. The entries are floats unless `wide`. */

#define ROWS i64 rows, const int32_t *ends, const int32_t *columns, i64 wide, const void *values
#define THE_ROWS(wide) rows, ends, columns, wide, values
#define VALUE (wide ? ((const double *)values)[e] : ((const float *)values)[e])

/* Copy the entries below the diagonal, and return their count. What rounding takes from them goes
   to `diagonal`, so that the matrix still does the same to a constant. */
i64 lower_triangle(i64 rows, const int32_t *in_ends, const int32_t *in_columns, const double *in_values,
                   int32_t *ends, int32_t *columns, i64 wide, void *values, double *diagonal) {
  i64 e = 0;
  for (i64 row = 0; row < rows; ends[++row] = e)
    for (int i = in_ends[row]; i < in_ends[row + 1]; i++) {
      if (in_columns[i] >= row) continue;
      if (wide) ((double *)values)[e] = in_values[i];
      else ((float *)values)[e] = in_values[i];
      double lost = in_values[i] - VALUE;
      diagonal[row] += lost;
      diagonal[columns[e++] = in_columns[i]] += lost;
    }
  return e;
}

INLINE void sweep_forward(ROWS, const double *diagonal, const double *steps, const double *b,
                          double *restrict x, double *residual) {
  for (i64 row = 0; row < rows; row++) {
    int first = ends[row], last = ends[row + 1];
    double sum = b[row];
    for (int e = first; e < last; e++) sum -= VALUE * x[columns[e]];
    double own = x[row] = steps[row] * sum;
    residual[row] = sum - diagonal[row] * own;
    for (int e = first; e < last; e++) residual[columns[e]] -= VALUE * own;
  }
}

/* x = one sweep from zero, and residual = b - A x. The residual may take the place of b. */
i64 forward(ROWS, const double *diagonal, const double *steps, const double *b, double *x, double *residual) {
  if (wide) sweep_forward(THE_ROWS(1), diagonal, steps, b, x, residual);
  else sweep_forward(THE_ROWS(0), diagonal, steps, b, x, residual);
  return 0;
}

INLINE void sweep_backward(ROWS, const double *diagonal, const double *steps, double *restrict b,
                           double *restrict x) {
  for (i64 row = rows - 1; row >= 0; row--) {
    int first = ends[row], last = ends[row + 1];
    double sum = diagonal[row] * x[row];
    for (int e = first; e < last; e++) sum += VALUE * x[columns[e]];
    double own = x[row] += steps[row] * (b[row] - sum);
    for (int e = first; e < last; e++) b[columns[e]] -= VALUE * own;
  }
}

/* One sweep on x from the last row to the first. It overwrites b. */
i64 backward(ROWS, const double *diagonal, const double *steps, double *b, double *x) {
  if (wide) sweep_backward(THE_ROWS(1), diagonal, steps, b, x);
  else sweep_backward(THE_ROWS(0), diagonal, steps, b, x);
  return 0;
}
