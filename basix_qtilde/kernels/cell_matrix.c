/* S = D M⁻¹ Dᵀ for pressures, as a dense block for each pair of cells that touch, and its
   incomplete Cholesky factor.

   cell_matrix.py defines the type `real`, the pressures in a cell (SIZE), the length to which a
   block's rows are padded (STRIDE), and the number of reals in a vector register (WIDTH).
   FACTORED says whether the factor is wanted. */

typedef real strip __attribute__((vector_size(sizeof(real) * WIDTH), aligned(sizeof(real)), may_alias));
enum { STRIPS = STRIDE / WIDTH, BLOCK = SIZE * STRIPS };
#define EACH_STRIP UNROLL for (int s = 0; s < STRIPS; s++)

/* A leg is a nodal DOF as one cell sees it. A DOF has one or two, and a missing one has cell -1. */
typedef struct {
  int32_t cell;
  int16_t number, sign;
} Leg;

i64 find_legs(i64 cells, const int32_t *dofs, Leg *legs) {
  for (i64 cell = 0; cell < cells; cell++)
    for (int l = 0; l < NODAL; l++, dofs++) {
      Leg *pair = legs + (*dofs & ~1);
      pair[pair[0].cell >= 0] = (Leg){cell, l, 1 - 2 * (*dofs & 1)};
    }
  return 0;
}

/* Add the blocks that the pattern (starts, columns) has in its first `cells` rows, in this order.

   M⁻¹ is stored as in blocks.c. A cell has GROUP of its DOFs in each block.
   gradient[l] is the row of Dᵀ for a cell's DOF l. `place` is -1 for each cell, on entry and on
   return, and `sums` has GROUP zeroed rows for each block of the longest row. */
i64 assemble(i64 cells, const int32_t *starts, const int32_t *columns, const int32_t *order,
             const int32_t *dofs, const Leg *legs, i64 symmetric, const Line *lines,
             const double *inverse, const double *scales, const strip *gradient, int32_t *place,
             strip *restrict sums, int32_t *touched, strip *restrict blocks) {
  enum { NODES = NODAL / GROUP };
  for (i64 turn = 0; turn < cells; turn++) {
    i64 cell = order[turn];
    fetch_row(cells, order, NODAL, dofs, turn);
    for (int b = starts[cell]; b < starts[cell + 1]; b++) place[columns[b]] = 2 * (b - starts[cell]);
    for (int node = 0; node < NODES; node++) {
      const int32_t *dof = dofs + cell * NODAL + node;
      int32_t row = dof[0] >> 1, count = 0, slot[GROUP];
      double sign[GROUP];
      UNROLL for (int a = 0; a < GROUP; a++) {
        slot[a] = slot_of(lines, dof[a * NODES] >> 1);
        sign[a] = (1 - 2 * (dof[a * NODES] & 1)) * scales[cell];
      }
      for (int j = 0; j < lines[row / LANES].size; j++) {
        double values[GROUP];
        UNROLL for (int a = 0; a < GROUP; a++)
          values[a] = sign[a] * inverse[block_start(lines, row) + LANES * entry(symmetric, slot[a], j)];
        const Leg *leg = legs + 2 * row_beside(lines, row, j);
        for (int side = 0; side < 2 && leg->cell >= 0; side++, leg++) {
          int32_t at = place[leg->cell];
          if (at < 0) continue;
          touched[count] = leg->cell; /* the low bit marks a sum in use */
          count += !(at & 1);
          place[leg->cell] = at | 1;
          UNROLL for (int a = 0; a < GROUP; a++) {
            real weight = values[a] * leg->sign * scales[leg->cell];
            strip *sum = sums + ((at >> 1) * GROUP + a) * STRIPS;
            EACH_STRIP sum[s] += weight * gradient[leg->number * STRIPS + s];
          }
        }
      }
      const real *own = (const real *)(gradient + node * STRIPS);
      for (int t = 0; t < count; t++) {
        int at = (place[touched[t]] ^= 1) >> 1;
        strip *sum = sums + at * GROUP * STRIPS, *block = blocks + (i64)(starts[cell] + at) * BLOCK;
        for (int i = 0; i < SIZE; i++)
          UNROLL for (int a = 0; a < GROUP; a++)
            EACH_STRIP block[i * STRIPS + s] += own[a * NODES * STRIDE + i] * sum[a * STRIPS + s];
        memset(sum, 0, sizeof(strip) * GROUP * STRIPS);
      }
    }
    for (int b = starts[cell]; b < starts[cell + 1]; b++) place[columns[b]] = -1;
  }
  return 0;
}

#if FACTORED
/* target -= leftᵀ right. Several rows at a time, so that each row of `right` serves them all. */
enum { ROWS = STRIPS > 4 ? 1 : STRIPS > 2 ? 3 : 4 };
INLINE void subtract_rows(int first, int count, const real *left, const strip *right, strip *target) {
  strip rows[ROWS][STRIPS];
  UNROLL for (int i = 0; i < count; i++) EACH_STRIP rows[i][s] = target[(first + i) * STRIPS + s];
  for (int p = 0; p < SIZE; p++)
    UNROLL for (int i = 0; i < count; i++)
      EACH_STRIP rows[i][s] -= left[p * STRIDE + first + i] * right[p * STRIPS + s];
  UNROLL for (int i = 0; i < count; i++) EACH_STRIP target[(first + i) * STRIPS + s] = rows[i][s];
}

static void subtract_product(const strip *left, const strip *right, strip *target) {
  for (int i = 0; i + ROWS <= SIZE; i += ROWS) subtract_rows(i, ROWS, (const real *)left, right, target);
  if (SIZE % ROWS) subtract_rows(SIZE - SIZE % ROWS, SIZE % ROWS, (const real *)left, right, target);
}

/* Replace a block L Lᵀ by L⁻ᵀ. Returns whether it was positive definite. */
static int invert_root(strip *block) {
  strip unit[BLOCK] = {0};
  real *a = (real *)block, *inverse = (real *)unit;
  for (int i = 0; i < SIZE; i++) inverse[i * STRIDE + i] = 1;
  for (int p = 0; p < SIZE; p++) {
    if (!(a[p * STRIDE + p] > 0)) return 0;
    real root = 1 / __builtin_sqrt(a[p * STRIDE + p]);
    EACH_STRIP block[p * STRIPS + s] *= root, unit[p * STRIPS + s] *= root;
    for (int i = p + 1; i < SIZE; i++) {
      real factor = a[p * STRIDE + i];
      EACH_STRIP {
        block[i * STRIPS + s] -= factor * block[p * STRIPS + s];
        unit[i * STRIPS + s] -= factor * unit[p * STRIPS + s];
      }
    }
  }
  for (int i = 0; i < SIZE; i++)
    for (int j = 0; j < SIZE; j++) a[i * STRIDE + j] = inverse[j * STRIDE + i];
  return 1;
}

/* Overwrite the upper triangle, each row's diagonal block first, with the U of Uᵀ U and no fill.
   The diagonal blocks of U are stored inverted. Returns whether all pivots were positive. */
i64 factor(i64 cells, const int32_t *starts, const int32_t *columns, strip *blocks) {
  for (i64 cell = 0; cell < cells; cell++) {
    i64 first = starts[cell], last = starts[cell + 1];
    if (!invert_root(blocks + first * BLOCK)) return 0;
    for (i64 b = first + 1; b < last; b++) {
      strip negated[BLOCK] = {0};
      subtract_product(blocks + first * BLOCK, blocks + b * BLOCK, negated);
      for (int i = 0; i < BLOCK; i++) blocks[b * BLOCK + i] = -negated[i];
    }
    for (i64 b = first + 1; b < last; b++)
      for (i64 c = b, t = starts[columns[b]], end = starts[columns[b] + 1]; c < last && t < end;) {
        if (columns[t] < columns[c]) t++;
        else if (columns[t] > columns[c]) c++;
        else subtract_product(blocks + b * BLOCK, blocks + c++ * BLOCK, blocks + t++ * BLOCK);
      }
  }
  return 1;
}

/* sum += blockᵀ x, in two chains so that one's latency hides the other's */
INLINE void add_transposed(const strip *block, const real *x, strip *sum) {
  strip chains[2][STRIPS] = {0};
  UNROLL for (int i = 0; i < SIZE; i++) EACH_STRIP chains[i & 1][s] += x[i] * block[i * STRIPS + s];
  EACH_STRIP sum[s] += chains[0][s] + chains[1][s];
}

INLINE real total(strip lanes) {
  real sum = 0;
  UNROLL for (int w = 0; w < WIDTH; w++) sum += lanes[w];
  return sum;
}

/* x = (Uᵀ U)⁻¹ x, with STRIDE entries a cell */
i64 solve(i64 cells, const int32_t *starts, const int32_t *columns, const strip *restrict blocks,
          strip *restrict x) {
  for (i64 cell = 0; cell < cells; cell++) {
    strip y[STRIPS] = {0};
    add_transposed(blocks + (i64)starts[cell] * BLOCK, (const real *)(x + cell * STRIPS), y);
    EACH_STRIP x[cell * STRIPS + s] = y[s], y[s] = -y[s];
    for (i64 b = starts[cell] + 1; b < starts[cell + 1]; b++)
      add_transposed(blocks + b * BLOCK, (const real *)y, x + (i64)columns[b] * STRIPS);
  }
  for (i64 cell = cells - 1; cell >= 0; cell--) {
    strip sums[SIZE] = {0}, y[STRIPS];
    for (i64 b = starts[cell + 1] - 1; b > starts[cell]; b--)
      UNROLL for (int i = SIZE - 1; i >= 0; i--) /* all backwards, for the prefetcher */
        EACH_STRIP sums[i] += blocks[b * BLOCK + i * STRIPS + s] * x[(i64)columns[b] * STRIPS + s];
    EACH_STRIP y[s] = x[cell * STRIPS + s];
    for (int i = 0; i < SIZE; i++) ((real *)y)[i] -= total(sums[i]);
    for (int i = 0; i < SIZE; i++) {
      strip sum = {0};
      EACH_STRIP sum += blocks[(i64)starts[cell] * BLOCK + i * STRIPS + s] * y[s];
      ((real *)(x + cell * STRIPS))[i] = total(sum);
    }
  }
  return 0;
}
#endif
