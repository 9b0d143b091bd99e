/* Shared by every kernel. A `vec` holds one number from each of LANES cells or nodes. */
#include <math.h>
#include <stdint.h>
#include <string.h>

typedef int64_t i64;
typedef double vec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef int32_t dofs_vec __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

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

/* LANES rows of a block-diagonal matrix: where the first one's block starts, and their slot in
   their blocks of `size` rows. */
typedef struct {
  i64 start;
  int32_t slot, size;
} Line;

INLINE i64 block_start(const Line *lines, uint32_t row) { return lines[row / LANES].start + row % LANES; }
INLINE int slot_of(const Line *lines, uint32_t row) { return lines[row / LANES].slot; }
