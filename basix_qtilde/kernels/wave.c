/* The steps of Maxwell's equations, with K = 2. Each cell has its own copy of B, stored as
   [batch][DOF][lane], so that a step reaches only E and its load through an index map. */
#include "cell.c"

/* Between a vector of B and the cells' copies */
i64 split(i64 batches, const int32_t *dofs, const double *x, vec *b) {
  EACH_BATCH gather(DOFS, dofs, batch, x, b + batch * DOFS);
  return 0;
}

i64 join(i64 batches, const int32_t *dofs, const vec *b, double *x) {
  EACH_BATCH scatter(DOFS, dofs, batch, 0, b + batch * DOFS, x);
  return 0;
}

#define DRIFT                                                                                    \
  const int32_t *nodal_dofs, i64 kind, const vec *metric, vec *b, double *e, double *load, double time
#define THE_DRIFT nodal_dofs, kind, metric, b, e, load, time

static void drift_batch(i64 batch, DRIFT) {
  vec form[DOFS], *own = b + batch * DOFS;
  if (e) {
    nodal_derivative(nodal_dofs, batch, e, form);
    for (int i = 0; i < DOFS; i++) {
      __builtin_prefetch(own + DOFS + i);
      own[i] -= time * form[i];
    }
  }
  if (load) {
    mass((Metric){kind, metric}, batch, own, form);
    add_adjoint(nodal_dofs, batch, form, load);
  }
}

/* b -= time D e, and then load += Dᵀ W b. Either is left out if its vector is null. */
i64 drift(i64 batches, DRIFT) {
  EACH_BATCH drift_batch(batch, THE_DRIFT);
  return 0;
}

/* That, and then e += kick inverse load and load = 0, as far as the schedule goes */
i64 leap(SCHEDULE, DRIFT, const double *inverse, double kick) {
  FOLLOW(drift_batch(batch, THE_DRIFT), break, inverse, load, e, kick)
  return 0;
}

/* A perfectly matched layer stretches axis j by s_j = 1 + σ_j / (α + d/dt). That multiplies the
   Cartesian component a of ε and of μ by the product of all s_j, over s_a². Each factor s_j or
   1 / s_j has one memory variable q at each point, which takes steps of the midpoint rule.
   An adiabatic absorber leaves out the factor of the component along j, and so is passive. */

typedef struct {
  vec alpha[N], matched[N]; /* along each axis; the latter is one, or zero in an absorber */
  vec kept[N];              /* 1 / (1 + time α / 2) */
  double time;              /* the step's length, or zero for the rates at this instant */
  double weight;            /* of the rates that are added to `next` */
  const vec *memory;
} Step;

/* `sides` is [batch][α, matched][axis][lane]. */
INLINE Step step_of(const vec *sides, i64 batch, double time, double weight, const vec *memory) {
  Step step = {.time = time, .weight = weight, .memory = memory};
  UNROLL for (int j = 0; j < N; j++) {
    step.alpha[j] = sides[2 * batch * N + j], step.matched[j] = sides[(2 * batch + 1) * N + j];
    step.kept[j] = 1 / (1 + time / 2 * step.alpha[j]);
  }
  return step;
}

/* What the factors add to u, in component a of ε, or if `magnetic` of 1 / μ. `next` is null,
   another array, or the memory itself. */
INLINE vec stretch(int magnetic, int a, const vec *sigma, const Step *step, vec *next, i64 place,
                   vec u) {
  vec y = u;
  UNROLL for (int divides = 0; divides < 2; divides++) /* the order that `start` in wave.py counts on */
    UNROLL for (int j = 0; j < N; j++)
      if (((j == a) != magnetic) == divides) {
        vec q = step->memory[place + j] + step->time / 2 * y, rate = sigma[j];
        vec decay = step->alpha[j];
        if (j == a) rate *= step->matched[j];
        if (divides) decay += rate;
        q = divides ? q / (1 + step->time / 2 * decay) : q * step->kept[j];
        if (next) next[place + j] += step->weight * (y - decay * q);
        y += (1 - 2 * divides) * rate * q;
      }
  return y - u;
}

/* Matrices are [batch][point, or one for all][row][column][lane]. */
typedef struct {
  const vec *values;
  i64 points;
} Matrices;

/* out += factor matrix in, where a vector's entries are so far apart */
INLINE void apply(int m, Matrices matrices, i64 batch, int p, double factor, const vec *in,
                  int in_stride, vec *out, int out_stride) {
  const vec *g = matrices.values + (batch * matrices.points + (matrices.points > 1 ? p : 0)) * m * m;
  UNROLL for (int i = 0; i < m; i++) {
    vec sum = g[i * m] * in[0];
    UNROLL for (int j = 1; j < m; j++) sum += g[i * m + j] * in[j * in_stride];
    out[i * out_stride] += factor * sum;
  }
}

/* Take off each component its part of degree below R on every axis. */
INLINE void keep_highest(Factor smooth, vec *nodal) {
  for (int a = 0; a < N; a++, nodal += NODES) {
    vec lower[NODES];
    tensor(0, smooth, smooth, nodal, lower);
    for (int p = 0; p < NODES; p++) nodal[p] -= lower[p];
  }
}

#define MATRICES(name) const vec *name##_values, i64 name##_points
#define OF(name) ((Matrices){name##_values, name##_points})

/* The layer's part of ε E' + conductivity E, at the nodes, for E = e + time / 2 rate. Given no
   rate, it is taken off the load. Given one, the memory advances. */
i64 stretch_electric(i64 batches, const int32_t *nodal_dofs, const vec *sigma, const double *weights,
                     MATRICES(epsilon), MATRICES(loss), MATRICES(test), const vec *filter,
                     const vec *sides, const vec *memory, vec *next, const double *e,
                     const double *rate, double *load, double time, double weight) {
  EACH_BATCH {
    vec field[NODAL_DOFS], change[NODAL_DOFS], out[NODAL_DOFS];
    Step step = step_of(sides, batch, time, weight, memory);
    if (loss_values || (filter && !rate)) gather(NODAL_DOFS, nodal_dofs, batch, e, field);
    if (rate) gather(NODAL_DOFS, nodal_dofs, batch, rate, change);
    else memset(out, 0, sizeof out);
    if (filter && !rate) { /* a conductivity that only the highest degree feels */
      memcpy(change, field, sizeof field);
      keep_highest(FACTOR(SMOOTH, R + 1, R + 1), change);
      for (int p = 0; p < NODES; p++) {
        vec u[N] = {0};
        apply(N, OF(epsilon), batch, p, 1, change + p, NODES, u, 1);
        UNROLL for (int a = 0; a < N; a++) u[a] *= filter[batch];
        apply(N, OF(test), batch, p, -weights[p], u, 1, out + p, NODES);
      }
      keep_highest(TRANSPOSE(SMOOTH, R + 1, R + 1), out);
    }
    for (int p = 0; p < NODES; p++, sigma += N) {
      vec u[N] = {0};
      i64 place = (batch * NODES + p) * N * N;
      if (loss_values) apply(N, OF(loss), batch, p, 1, field + p, NODES, u, 1);
      if (rate) {
        apply(N, OF(epsilon), batch, p, 1, change + p, NODES, u, 1);
        if (loss_values) apply(N, OF(loss), batch, p, time / 2, change + p, NODES, u, 1);
        UNROLL for (int a = 0; a < N; a++)
          stretch(0, a, sigma, &step, next, place + a * N, u[a]);
      } else {
        UNROLL for (int a = 0; a < N; a++)
          u[a] = stretch(0, a, sigma, &step, 0, place + a * N, u[a]);
        apply(N, OF(test), batch, p, -weights[p], u, 1, out + p, NODES);
      }
    }
    if (!rate) scatter(NODAL_DOFS, nodal_dofs, batch, 1, out, load);
  }
  return 0;
}

/* The layer's part of H, at the Gauss points, is one more variable there. Advance it by the rate
   -D e of B, and add its curl to the load. Its memory follows that of E, from `start` on. */
i64 stretch_magnetic(i64 batches, const int32_t *nodal_dofs, const vec *sigma, MATRICES(frames),
                     MATRICES(test), const vec *sides, i64 start, const vec *memory, vec *next,
                     const double *e, double *load, double time, double weight) {
  enum { M = FORM_COMPONENTS, size = FORM_SIZE };
  EACH_BATCH {
    Step step = step_of(sides, batch, time, weight, memory);
    vec in[DOFS], out[DOFS], values[M * POINTS];
    nodal_derivative(nodal_dofs, batch, e, in);
    EACH_FORM(TO_POINTS)
    for (int p = 0; p < POINTS; p++, sigma += N) {
      vec u[M] = {0};
      apply(M, OF(frames), batch, p, -1, values + p, POINTS, u, 1);
      UNROLL for (int a = 0; a < M; a++) {
        i64 place = start + ((batch * POINTS + p) * M + a) * (N + 1);
        vec added = stretch(1, N == 2 ? 2 : a, sigma, &step, next, place, u[a]);
        next[place + N] += weight * added;
        u[a] = memory[place + N];
        values[a * POINTS + p] = (vec){0};
      }
      apply(M, OF(test), batch, p, 1, u, 1, values + p, POINTS);
    }
    EACH_FORM(FROM_POINTS)
    add_adjoint(nodal_dofs, batch, out, load);
  }
  return 0;
}
