/* Gauss–Seidel on a graph Laplacian of sub-cells, with no matrix, LANES cells at a time.

   relaxation.py defines a cell's counts of sub-cells (SIZE), of faces (FACES) and of those on its
   surface (OUTER). Sub-cell i has the faces FACE[i][:], and beyond them the values OTHER[i][:]:
   the cell's own, and then its neighbours'. Vectors are [batch][sub-cell][lane].

   The weights are in single precision. They only multiply differences, so a constant stays exact. */
#include "transfer.h"

typedef float narrow_vec __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
#define EACH_SUB_CELL _Pragma("GCC unroll 32")
#define WIDE(values) __builtin_convertvector(values, vec)

typedef struct {
  narrow_vec conductance[FACES], sink[SIZE], step[SIZE];
} Weights;

INLINE vec residual(const Weights *w, const vec *b, const vec *values, int i) {
  vec sums[2] = {b[i], -WIDE(w->sink[i]) * values[i]};
  UNROLL for (int s = 0; s < SIDES; s++)
    sums[s & 1] += WIDE(w->conductance[FACE[i][s]]) * (values[OTHER[i][s]] - values[i]);
  return sums[0] + sums[1];
}

INLINE void read_batch(const int32_t *neighbours, i64 batch, const vec *x, vec *values) {
  EACH_SUB_CELL for (int i = 0; i < SIZE; i++) values[i] = x[batch * SIZE + i];
  gather(OUTER, neighbours, batch, (const double *)x, values + SIZE);
}

/* What the batch that is so far ahead will read */
INLINE void fetch(const int32_t *neighbours, const Weights *weights, const vec *b, i64 batch, int ahead) {
  const char *starts[] = {(const char *)record_of(neighbours, batch), (const char *)(weights + batch),
                          (const char *)(b + batch * SIZE)};
  const int lengths[] = {OUTER * sizeof(Scattered), sizeof(Weights), SIZE * sizeof(vec)};
  UNROLL for (int i = 0; i < 3; i++)
    for (int byte = 0; byte < lengths[i]; byte += 64) __builtin_prefetch(starts[i] + ahead * lengths[i] + byte);
}

/* Each cell in turn takes two sweeps, over the first RED sub-cells in ORDER and then the others.
   The backward pass is the transpose of the forward one. */
i64 relax(i64 batches, const int32_t *neighbours, const Weights *weights, const vec *b, vec *x, i64 backward) {
#define RELAX(first, last)                                                                       \
  EACH_SUB_CELL for (int place = first; place < last; place++) values[ORDER[place]] +=           \
      WIDE(weights[batch].step[ORDER[place]]) * residual(weights + batch, b + batch * SIZE, values, ORDER[place])
  for (i64 count = 0; count < batches; count++) {
    i64 batch = backward ? batches - 1 - count : count;
    vec values[SIZE + OUTER];
    fetch(neighbours, weights, b, batch, backward ? -2 : 2);
    read_batch(neighbours, batch, x, values);
    for (i64 colour = backward; colour < backward + 4; colour++)
      if (colour % 2) RELAX(RED, SIZE);
      else RELAX(0, RED);
    EACH_SUB_CELL for (int i = 0; i < SIZE; i++) x[batch * SIZE + i] = values[i];
  }
  return 0;
}

/* Add b - A x to the sums of the sub-cells' groups, which are laid out like a vector */
i64 restrict_residual(i64 batches, const int32_t *neighbours, const Weights *weights, const vec *b,
                      const vec *x, const int32_t *groups, double *sums) {
  for (i64 batch = 0; batch < batches; batch++) {
    vec values[SIZE + OUTER];
    read_batch(neighbours, batch, x, values);
    EACH_SUB_CELL for (int i = 0; i < SIZE; i++) {
      vec left = residual(weights + batch, b + batch * SIZE, values, i);
      UNROLL for (int l = 0; l < LANES; l++) sums[*groups++] += left[l];
    }
  }
  return 0;
}

/* x += constants[groups] */
i64 add_constants(i64 count, const int32_t *groups, const double *constants, double *x) {
  for (i64 i = 0; i < count; i++) x[i] += constants[groups[i]];
  return 0;
}

/* From rows[cell][sub-cell] to a vector of this file, or back */
i64 transpose(i64 cells, double *rows, double *x, i64 back) {
  for (i64 cell = 0; cell < cells; cell++, rows += SIZE) {
    double *lane = x + cell / LANES * SIZE * LANES + cell % LANES;
    if (back) UNROLL for (int i = 0; i < SIZE; i++) rows[i] = lane[i * LANES];
    else UNROLL for (int i = 0; i < SIZE; i++) lane[i * LANES] = rows[i];
  }
  return 0;
}

/* Fill in the steps. A neighbour is `simultaneous` if it is in the same batch, or on another rank.
   Those couplings shorten the step as far as is needed for every sweep to converge. */
i64 find_steps(i64 batches, const uint8_t *simultaneous, double relaxation, Weights *w) {
  for (i64 batch = 0; batch < batches; batch++, w++)
    for (int l = 0; l < LANES; l++, simultaneous += OUTER)
      for (int i = 0; i < SIZE; i++) {
        double diagonal = w->sink[i][l], lagging = 0;
        UNROLL for (int s = 0; s < SIDES; s++) {
          diagonal += w->conductance[FACE[i][s]][l];
          if (OTHER[i][s] >= SIZE) lagging += simultaneous[OTHER[i][s] - SIZE] * w->conductance[FACE[i][s]][l];
        }
        w->step[i][l] = diagonal > 0 ? 1 / (diagonal / relaxation + lagging / 2) : 0;
      }
  return 0;
}
