/* Cofactors and determinants of many Jacobians, stored as [row][column][point]. */

#define J(a, b) jacobians[((a) % n * n + (b) % n) * count + p]

INLINE void run(int n, i64 count, const double *restrict jacobians, double *restrict cofactors,
                double *restrict determinants, uint8_t *restrict regular) {
  for (i64 p = 0; p < count; p++) {
    double determinant = 0, box = 1, shortest = INFINITY, longest = 0;
    UNROLL for (int b = 0; b < n; b++) {
      double square = 0;
      UNROLL for (int a = 0; a < n; a++) {
        double cofactor = n == 2 ? (a == b ? 1 : -1) * J(a + 1, b + 1)
                                 : J(a + 1, b + 1) * J(a + 2, b + 2) - J(a + 1, b + 2) * J(a + 2, b + 1);
        cofactors[(a * n + b) * count + p] = cofactor;
        if (a == 0) determinant += cofactor * J(0, b);
        square += J(a, b) * J(a, b);
      }
      box *= square;
      shortest = square < shortest ? square : shortest;
      longest = square > longest ? square : longest;
    }
    determinants[p] = determinant;
    regular[p] = determinant * determinant > 1e-24 * box && shortest > 1e-26 * longest;
  }
}

i64 invert(i64 n, i64 count, const double *jacobians, double *cofactors, double *determinants,
           uint8_t *regular) {
  if (n == 2) run(2, count, jacobians, cofactors, determinants, regular);
  else run(3, count, jacobians, cofactors, determinants, regular);
  return 0;
}
