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

/* Cells in another order than the array's: fetch a later one's row of dofs[cell][width]. */
INLINE void fetch_row(i64 cells, const int32_t *order, i64 width, const int32_t *dofs, i64 place) {
  for (int i = 0; place + 8 < cells && i < width + 15; i += 16) __builtin_prefetch(dofs + order[place + 8] * width + i);
}

/* Position in a packed lower triangle. */
INLINE int packed(int i, int j) { return i >= j ? i * (i + 1) / 2 + j : j * (j + 1) / 2 + i; }

/* Where entry (i, j) lies in a node's block. It does not depend on the block's size. */
INLINE int entry(int symmetric, int i, int j) {
  return symmetric ? packed(i, j) : i >= j ? i * i + j : j * j + j + 1 + i;
}

/* How a batch of cells reaches a vector. map[batch] is where its record lies in the map. That is
   followed by its runs, and then by its other DOFs. If each cell's DOFs follow each other, with one
   sign, the record is IN_ROWS and lists only the first, and then those of a later batch, to fetch
   ahead. Spare lanes repeat the first lane. */
enum { IN_ROWS = -1 };
typedef struct {
  int32_t runs, lanes;
} __attribute__((may_alias)) Record;
typedef struct {
  uint32_t start;
  uint16_t dof, signs; /* a bit for each lane */
} __attribute__((may_alias)) Run;
typedef struct {
  int32_t dof, dofs[LANES];
} __attribute__((may_alias)) Scattered;

INLINE const Record *record_of(const int32_t *map, i64 batch) {
  return (const Record *)(map + (uint32_t)map[batch]);
}

/* LANES rows of a block-diagonal matrix: where the first one's block starts, and their slot in
   their blocks of `size` rows, which lie `stride` apart. */
typedef struct {
  i64 start;
  int16_t slot, size;
  int32_t stride;
} Line;

INLINE i64 block_start(const Line *lines, uint32_t row) { return lines[row / LANES].start + row % LANES; }
INLINE int slot_of(const Line *lines, uint32_t row) { return lines[row / LANES].slot; }

/* The row in slot j of the same block */
INLINE i64 row_beside(const Line *lines, uint32_t row, int j) {
  return row + (i64)(j - slot_of(lines, row)) * lines[row / LANES].stride;
}
