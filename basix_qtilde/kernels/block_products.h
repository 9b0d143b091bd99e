/* Products with the block-diagonal matrices of blocks.py. */

/* The blocks of one size, from this row and this value on. */
typedef struct {
  i64 size, batches, row, value;
} Group;

INLINE int entries(int symmetric, int size) {
  return symmetric ? size * (size + 1) / 2 : size * size;
}

INLINE void deliver(vec product, vec *x, vec *y, i64 i, double factor) {
  if (y) y[i] += factor * product, x[i] = (vec){0};
  else x[i] = product;
}

INLINE void multiply_whole(int size, i64 stride, i64 first, i64 last,
                           const vec *restrict values, vec *x, vec *y, double factor) {
  values += first * entries(0, size);
  for (i64 b = first; b < last; b++, values += entries(0, size)) {
    vec in[size];
    for (int j = 0; j < size; j++) in[j] = x[j * stride + b];
    for (int i = 0; i < size; i++) {
      vec sum = {0};
      for (int j = 0; j < size; j++) sum += values[entry(0, i, j)] * in[j];
      deliver(sum, x, y, i * stride + b, factor);
    }
  }
}

/* The same for symmetric blocks, reading each entry once and in order. */
static void multiply_symmetric(int size, i64 stride, i64 first, i64 last, const vec *restrict values,
                               vec *x, vec *y, double factor) {
  values += first * entries(1, size);
  for (i64 b = first; b < last; b++) {
    vec in[size], out[size];
    for (int i = 0; i < size; values += ++i) {
      __builtin_prefetch(x + i * stride + b + 2);
      vec own = in[i] = x[i * stride + b], sum = values[i] * own;
      for (int j = 0; j < i; j++) sum += values[j] * in[j], out[j] += values[j] * own;
      out[i] = sum;
    }
    for (int i = 0; i < size; i++) deliver(out[i], x, y, i * stride + b, factor);
  }
}

/* And for those of a constant size. */
INLINE void multiply_unrolled(int size, i64 stride, i64 first, i64 last, const vec *restrict values,
                              vec *x, vec *y, double factor) {
  values += first * entries(1, size);
  for (i64 b = first; b < last; b++) {
    vec in[12], out[12];
    UNROLL for (int i = 0; i < size; i++) {
      __builtin_prefetch(x + i * stride + b + 8);
      if (y) __builtin_prefetch(y + i * stride + b + 8);
      in[i] = x[i * stride + b];
      out[i] = values[i] * in[i];
      UNROLL for (int j = 0; j < i; j++) {
        out[i] += values[j] * in[j];
        out[j] += values[j] * in[i];
      }
      values += i + 1;
    }
    UNROLL for (int i = 0; i < size; i++) deliver(out[i], x, y, i * stride + b, factor);
  }
}

/* On the batches from `first` to `last`: x = A x; or given y, y += factor A x and x = 0. */
static void multiply_part(int symmetric, Group g, i64 first, i64 last, const double *values,
                          double *x, double *y, double factor) {
#define REST g.batches, first, last, (const vec *)(values + g.value), (vec *)(x + g.row), y ? (vec *)(y + g.row) : 0, factor
  switch (symmetric ? g.size : 0) { /* the sizes inside a structured mesh */
#define CASE(size) case size: multiply_unrolled(size, REST); break;
    CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6) CASE(8) CASE(12)
  case 0: multiply_whole(g.size, REST); break;
  default: multiply_symmetric(g.size, REST);
  }
#undef REST
}
