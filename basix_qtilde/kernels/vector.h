/* Shared by every kernel. A `vec` holds one number from each of LANES cells or nodes. */
#include <math.h>
#include <stdint.h>
#include <string.h>

typedef int64_t i64;
typedef double vec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

/* Inlined so that each call is compiled for its constant sizes. */
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")

/* Arrays named dofs hold signed indices: twice the index, plus one for a minus sign. */

/* Position in a packed lower triangle. */
INLINE int packed(int i, int j) { return i >= j ? i * (i + 1) / 2 + j : j * (j + 1) / 2 + i; }

/* Where entry (i, j) lies in a node's block. It does not depend on the block's size. */
INLINE int entry(int symmetric, int i, int j) {
  return symmetric ? packed(i, j) : i >= j ? i * i + j : j * j + j + 1 + i;
}
