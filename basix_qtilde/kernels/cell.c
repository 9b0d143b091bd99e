/* Sum-factorised operators on K-forms of degree R in N dimensions, LANES cells at a time.

   cell.py defines the sizes, the one-dimensional matrices, and the lists EACH_*. A component is
   known by its mask, with one bit for each of its axes. reference.py has the same operators as
   matrices. LOWER, FORM and UPPER are the forms of degree K - 1, K and K + 1. The arguments dofs
   and nodal_dofs are maps from batches.c. */
#include "schedule.h"
#include "transfer.h"

/* A one-dimensional operator. With no entries it is the identity. */
typedef struct {
  const double *entries;
  int rows, columns, row_stride, column_stride;
} Factor;
#define FACTOR(entries, rows, columns) ((Factor){entries, rows, columns, columns, 1})
#define TRANSPOSE(entries, rows, columns) ((Factor){entries, columns, rows, 1, columns})
#define IDENTITY FACTOR(0, R + 1, R + 1)

/* The pulled-back coefficient of an inner product, as a packed triangle. */
enum { DIAGONAL, CONSTANT, POINTWISE };
typedef struct {
  i64 kind;
  const vec *values;
} Metric;

/* Apply a factor to the middle index of in[before][columns][after]. */
INLINE void sweep(Factor a, int before, int after, const vec *restrict in, vec *restrict out) {
  for (int b = 0; b < before; b++)
    for (int c = 0; c < after; c++) {
      vec line[Q + R];
      UNROLL for (int j = 0; j < a.columns; j++) line[j] = in[(b * a.columns + j) * after + c];
      UNROLL for (int i = 0; i < a.rows; i++) {
        vec sum = a.entries[i * a.row_stride] * line[0];
        UNROLL for (int j = 1; j < a.columns; j++)
          sum += a.entries[i * a.row_stride + j * a.column_stride] * line[j];
        out[(b * a.rows + i) * after + c] = sum;
      }
    }
}

/* Apply `along` on the axes in the mask and `across` on the others. */
INLINE void tensor(int mask, Factor along, Factor across, const vec *in, vec *out) {
  Factor x = mask & 1 ? along : across, y = mask & 2 ? along : across;
  Factor z = N == 2 ? FACTOR(0, 1, 1) : mask & 4 ? along : across;
  vec first[LARGEST], second[LARGEST];
  if (x.entries) {
    vec *to = y.entries || z.entries ? first : out;
    sweep(x, 1, y.columns * z.columns, in, to);
    in = to;
  }
  if (y.entries) {
    vec *to = z.entries ? second : out;
    sweep(y, x.rows, z.columns, in, to);
    in = to;
  }
  if (z.entries) sweep(z, x.rows * y.rows, 1, in, out);
  else if (in != out) memcpy(out, in, sizeof(vec) * x.rows * y.rows * z.rows);
}

INLINE int extent(int mask, int axis) { return axis >= N ? 1 : mask >> axis & 1 ? R : R + 1; }

/* One term of d, or of its transpose: differences along an axis that is not in the mask.
   The `first` term of a component overwrites it, and the others add to it. */
INLINE void difference(int mask, int axis, double sign, int transposed, int first,
                       vec *restrict low, vec *restrict high) {
  int before = (axis > 0 ? extent(mask, 0) : 1) * (axis > 1 ? extent(mask, 1) : 1);
  int after = (axis < 1 ? extent(mask, 1) : 1) * (axis < 2 ? extent(mask, 2) : 1);
  for (int b = 0; b < before; b++)
    for (int c = 0; c < after; c++) {
      vec *nodes = low + b * (R + 1) * after + c, *edges = high + b * R * after + c;
      UNROLL for (int i = 0; i < R + transposed; i++) {
        vec step, *out = (transposed ? nodes : edges) + i * after;
        if (!transposed) step = nodes[(i + 1) * after] - nodes[i * after];
        else if (i == 0) step = -edges[0];
        else if (i == R) step = edges[(R - 1) * after];
        else step = edges[(i - 1) * after] - edges[i * after];
        if (first) *out = sign * step;
        else *out += sign * step;
      }
    }
}

/* Multiply values[component][point] by the metric, in place. */
INLINE void weigh(int components, Metric metric, i64 batch, vec *values) {
  int entries = components * (components + 1) / 2, stride = metric.kind == POINTWISE ? entries : 0;
  const vec *g = metric.values + batch * entries * (stride ? POINTS : 1);
  for (int p = 0; p < POINTS; p++, g += stride) {
    vec v[3];
    UNROLL for (int j = 0; j < components; j++) v[j] = values[j * POINTS + p];
    UNROLL for (int i = 0; i < components; i++) {
      vec sum = g[packed(i, 0)] * v[0];
      UNROLL for (int j = 1; j < components; j++) sum += g[packed(i, j)] * v[j];
      values[i * POINTS + p] = sum;
    }
  }
}

/* The cell's mass matrix. A diagonal metric leaves a product of one-dimensional masses. */
#define KRONECKER(c, mask)                                                                       \
  tensor(mask, FACTOR(EDGE_MASS, R, R), FACTOR(NODE_MASS, R + 1, R + 1), in + c * size,          \
         out + c * size);                                                                        \
  for (int i = 0; i < size; i++)                                                                 \
    out[c * size + i] *= metric.values[batch * components * (components + 1) / 2 + packed(c, c)];
#define TO_POINTS(c, mask)                                                                       \
  tensor(mask, FACTOR(EDGE, Q, R), FACTOR(NODE, Q, R + 1), in + c * size, values + c * POINTS);
#define FROM_POINTS(c, mask)                                                                     \
  tensor(mask, TRANSPOSE(EDGE, Q, R), TRANSPOSE(NODE, Q, R + 1), values + c * POINTS,            \
         out + c * size);
#define DEFINE_MASS(name, EACH, COMPONENTS, SIZE)                                                \
  static __attribute__((noinline)) void name(Metric metric, i64 batch, const vec *restrict in,   \
                                             vec *restrict out) {                                \
    enum { components = COMPONENTS, size = SIZE };                                               \
    vec values[components * POINTS];                                                             \
    if (metric.kind == DIAGONAL) {                                                               \
      EACH(KRONECKER)                                                                            \
      return;                                                                                    \
    }                                                                                            \
    EACH(TO_POINTS)                                                                              \
    weigh(components, metric, batch, values);                                                    \
    EACH(FROM_POINTS)                                                                            \
  }

DEFINE_MASS(mass, EACH_FORM, FORM_COMPONENTS, FORM_SIZE)
#if K < N
DEFINE_MASS(upper_mass, EACH_UPPER, UPPER_COMPONENTS, UPPER_SIZE)
#endif

enum { DOFS = FORM_COMPONENTS * FORM_SIZE, NODAL_DOFS = LOWER_COMPONENTS * NODES };

#define EACH_BATCH for (i64 batch = 0; batch < batches; batch++)

#if K > 0
/* out = d Π sigma, on one batch */
static void nodal_derivative(const int32_t *nodal_dofs, i64 batch, const double *sigma,
                             vec *restrict out) {
  vec nodal[NODAL_DOFS], lower[LOWER_COMPONENTS * LOWER_SIZE];
  gather(NODAL_DOFS, nodal_dofs, batch, sigma, nodal);
#define X(c, mask)                                                                               \
  tensor(mask, FACTOR(TRUNCATION, R, R + 1), IDENTITY, nodal + c * NODES, lower + c * LOWER_SIZE);
  EACH_LOWER(X)
#undef X
#define X(from, mask, axis, to, sign, first_from, first_to)                                      \
  difference(mask, axis, sign, 0, first_to, lower + from * LOWER_SIZE, out + to * FORM_SIZE);
  EACH_LOWER_TERM(X)
#undef X
}

/* sigma += its transpose of `form` */
static void add_adjoint(const int32_t *nodal_dofs, i64 batch, vec *restrict form,
                        double *sigma) {
  vec nodal[NODAL_DOFS], lower[LOWER_COMPONENTS * LOWER_SIZE];
#define X(from, mask, axis, to, sign, first_from, first_to)                                      \
  difference(mask, axis, sign, 1, first_from, lower + from * LOWER_SIZE, form + to * FORM_SIZE);
  EACH_LOWER_TERM(X)
#undef X
#define X(c, mask)                                                                               \
  tensor(mask, TRANSPOSE(TRUNCATION, R, R + 1), IDENTITY, lower + c * LOWER_SIZE,                \
         nodal + c * NODES);
  EACH_LOWER(X)
#undef X
  scatter(NODAL_DOFS, nodal_dofs, batch, 1, nodal, sigma);
}

/* y = D sigma */
i64 derivative(i64 batches, const int32_t *dofs, const int32_t *nodal_dofs, const double *sigma,
               double *y) {
  EACH_BATCH {
    vec form[DOFS];
    nodal_derivative(nodal_dofs, batch, sigma, form);
    scatter(DOFS, dofs, batch, 0, form, y);
  }
  return 0;
}

static void adjoint_batch(i64 batch, const int32_t *dofs, const int32_t *nodal_dofs, Metric b,
                          const double *u, double *sigma) {
  vec form[DOFS], weighted[DOFS];
  gather(DOFS, dofs, batch, u, b.values ? form : weighted);
  if (b.values) mass(b, batch, form, weighted);
  add_adjoint(nodal_dofs, batch, weighted, sigma);
}

/* sigma += Dᵀ W_b u, where W_b is the identity if it has no values */
i64 adjoint(i64 batches, const int32_t *dofs, const int32_t *nodal_dofs, i64 b_kind, const vec *w_b,
            const double *u, double *sigma) {
  EACH_BATCH adjoint_batch(batch, dofs, nodal_dofs, (Metric){b_kind, w_b}, u, sigma);
  return 0;
}
#endif

#define TERMS                                                                                    \
  const int32_t *dofs, const int32_t *nodal_dofs, i64 b_kind, const vec *w_b, i64 c_kind,        \
      const vec *w_c, i64 reaction_kind, const vec *reaction, double *sigma, const double *u,    \
      double *y
#define THE_TERMS dofs, nodal_dofs, b_kind, w_b, c_kind, w_c, reaction_kind, reaction, sigma, u, y

static void balance_batch(i64 batch, TERMS) {
  vec form[DOFS], term[DOFS], sum[DOFS];
  if (!sigma) memset(sum, 0, sizeof sum);
#if K > 0
  else {
    nodal_derivative(nodal_dofs, batch, sigma, w_b ? term : sum);
    if (w_b) mass((Metric){b_kind, w_b}, batch, term, sum);
  }
#endif
  if (w_c || reaction) gather(DOFS, dofs, batch, u, form);
#if K < N
  if (w_c) {
    vec du[UPPER_COMPONENTS * UPPER_SIZE], weighted[UPPER_COMPONENTS * UPPER_SIZE];
#define X(from, mask, axis, to, sign, first_from, first_to)                                      \
  difference(mask, axis, sign, 0, first_to, form + from * FORM_SIZE, du + to * UPPER_SIZE);
    EACH_FORM_TERM(X)
#undef X
    upper_mass((Metric){c_kind, w_c}, batch, du, weighted);
#define X(from, mask, axis, to, sign, first_from, first_to)                                      \
  difference(mask, axis, sign, 1, 0, sum + from * FORM_SIZE, weighted + to * UPPER_SIZE);
    EACH_FORM_TERM(X)
#undef X
  }
#endif
  if (reaction) {
    mass((Metric){reaction_kind, reaction}, batch, form, term);
    for (int i = 0; i < DOFS; i++) sum[i] += term[i];
  }
  scatter(DOFS, dofs, batch, 1, sum, y);
}

/* y += W_b D sigma + dᵀ W_c d u + W_reaction u, without the terms whose arrays are null */
i64 balance(i64 batches, TERMS) {
  EACH_BATCH balance_batch(batch, THE_TERMS);
  return 0;
}

#if K > 0
/* `adjoint`, then sigma = inverse sigma, and then `balance`, as far as the schedule goes */
i64 product(SCHEDULE, const double *inverse, TERMS) {
  FOLLOW(adjoint_batch(batch, dofs, nodal_dofs, (Metric){b_kind, w_b}, u, sigma),
         balance_batch(batch, THE_TERMS), inverse, sigma, 0, 0)
  return 0;
}
#endif
