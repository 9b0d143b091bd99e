/* The lowest-order flux in N dimensions, eliminated vertex by vertex with no stored mass.

   The cells' corners at vertex v are corners[starts[v]:starts[v + 1]], each as CORNERS times its
   cell plus its place there. The cells from `own` on are other ranks', and have `far_dofs`.
   A cell's mass is masses[rows[cell]][corner, or one for all][N][N]. `slots` is FREE or FIXED for
   each DOF, but while it is in a block. Each lane of a block is one vertex. */

enum { CORNERS = 1 << N, WIDTH = N * CORNERS, FREE = -1, FIXED = -2, WEIGHTS = 2 - SYMMETRIC };

typedef struct {
  i64 own;
  const int32_t *dofs, *far_dofs, *starts, *corners;
} Mesh;
#define MESH i64 own, const int32_t *dofs, const int32_t *far_dofs, const int32_t *starts, const int32_t *corners
#define THE_MESH ((Mesh){own, dofs, far_dofs, starts, corners})

typedef struct {
  i64 valence, points; /* the most corners at a vertex, and the masses in a cell */
  const double *masses;
  const int32_t *rows;
  int16_t *slots;
} Mass;
#define MASS i64 valence, i64 points, const double *masses, const int32_t *rows, int16_t *slots
#define THE_MASS ((Mass){valence, points, masses, rows, slots})

#define A(i, j) a[entry(SYMMETRIC, i, j)]
#define EACH_CORNER(c, vertex) for (int32_t c = mesh.starts[vertex]; c < mesh.starts[(vertex) + 1]; c++)

/* A corner's DOFs lie CORNERS apart from here on. */
INLINE const int32_t *dofs_at(Mesh mesh, uint32_t corner) {
  i64 cell = corner / CORNERS;
  return (cell < mesh.own ? mesh.dofs + cell * WIDTH : mesh.far_dofs + (cell - mesh.own) * WIDTH) + corner % CORNERS;
}

/* Order the vertices below `count` by the last own cell that they are in, and list their corners.
   vertices[cell][:] is in the order `places`. `counts` starts at zero, and `latest` at -1. */
i64 list_corners(i64 own, i64 cells, const int32_t *vertices, const int32_t *places, i64 count,
                 int32_t *counts, int32_t *latest, int32_t *starts, int32_t *corners) {
#define EACH_OWNED for (i64 c = 0, v; c < cells * CORNERS; c++) if ((v = (uint32_t)vertices[c]) < count)
  EACH_OWNED {
    counts[v]++;
    if (c < own * CORNERS) latest[v] = c;
  }
  int32_t listed = 0, *next = counts;
#define LIST(v) starts[listed + 1] = starts[listed] + counts[v], next[v] = starts[listed++]
  for (i64 v = 0; v < count; v++)
    if (latest[v] < 0 && counts[v]) LIST(v);
  EACH_OWNED if (latest[v] == c) LIST(v);
  EACH_OWNED corners[next[v]++] = c - c % CORNERS + places[c % CORNERS];
  return listed;
}

/* The last own cell at each vertex, or -1. Returns the most by which that follows the first. */
i64 find_last_cells(MESH, i64 count, int32_t *last) {
  Mesh mesh = THE_MESH;
  i64 span = 0;
  for (i64 v = 0; v < count; v++) {
    last[v] = -1;
    EACH_CORNER(c, v) if (corners[c] / CORNERS < own) last[v] = corners[c] / CORNERS;
    if (last[v] - corners[starts[v]] / CORNERS > span) span = last[v] - corners[starts[v]] / CORNERS;
  }
  return span;
}

/* List the vertices that have a DOF in the mask, and mark their cells. Returns their count. */
i64 select_vertices(MESH, i64 count, const uint8_t *mask, int32_t *chosen, uint8_t *cells) {
  Mesh mesh = THE_MESH;
  i64 found = 0;
  for (i64 v = 0; v < count; v++) {
    int any = 0;
    for (int32_t c = starts[v]; c < starts[v + 1] && !any; c++)
      UNROLL for (int i = 0; i < N; i++) any |= mask[dofs_at(mesh, corners[c])[i * CORNERS] >> 1];
    if (!any) continue;
    chosen[found++] = v;
    EACH_CORNER(c, v) cells[corners[c] / CORNERS] = 1;
  }
  return found;
}

/* One vertex in a block: its free DOFs, and the signed slot of each of its corners' DOFs. */
typedef struct {
  const int32_t *corners;
  int count, size;
  int32_t *dofs, *slots;
} Lane;

typedef struct {
  int lanes, size, most, coupled; /* the largest size and count of a lane; whether M is not diagonal */
  Lane lane[LANES];
} Block;

static void find_slots(Mesh mesh, int16_t *slots, i64 vertex, Lane *lane) {
  int size = 0;
  lane->corners = mesh.corners + mesh.starts[vertex], lane->count = mesh.starts[vertex + 1] - mesh.starts[vertex];
  for (int c = 0; c < lane->count; c++) {
    const int32_t *dofs = dofs_at(mesh, lane->corners[c]);
    UNROLL for (int i = 0; i < N; i++) {
      int32_t dof = dofs[i * CORNERS];
      int slot = slots[dof >> 1];
      if (slot == FREE) lane->dofs[slots[dof >> 1] = slot = size++] = dof >> 1;
      lane->slots[c * N + i] = 2 * slot + (dof & 1);
    }
  }
  for (int i = 0; i < size; i++) slots[lane->dofs[i]] = FREE;
  lane->size = size;
}

INLINE double signed_by(int32_t dof, double value) { return (1 - 2 * (dof & 1)) * value; }

INLINE const double *mass_at(Mass mass, uint32_t corner) {
  return mass.masses + N * N * (mass.rows[corner / CORNERS] * mass.points + (corner & (mass.points - 1)));
}

/* The cells at a vertex are far apart in memory. */
INLINE void fetch_vertex(Mesh mesh, Mass mass, i64 vertex) {
  EACH_CORNER(c, vertex) {
    const double *g = mass_at(mass, mesh.corners[c]);
    const int32_t *dofs = dofs_at(mesh, mesh.corners[c]);
    __builtin_prefetch(g), __builtin_prefetch(g + N * N - 1);
    __builtin_prefetch(dofs), __builtin_prefetch(dofs + (N - 1) * CORNERS);
  }
}

/* Whether an entry beside these two on the diagonal is only the rounding of a Jacobian */
INLINE int is_rounding(double entry, double first, double second) {
  return entry <= 1e-13 * (first + second) && (entry == 0 || entry <= 1e-13 * sqrt(first) * sqrt(second));
}

/* Zero the rows and columns from `first` to `last`. */
INLINE void clear(int first, int last, vec *a) {
  memset(&A(first, 0), 0, sizeof(vec) * (&A(last, 0) - &A(first, 0)));
}

/* M at the next vertices. */
static Block assemble(Mesh mesh, Mass mass, i64 count, const int32_t *vertices, int32_t *scratch, vec *a) {
  Block block = {count < LANES ? count : LANES};
  for (int l = 0; l < block.lanes; l++) {
    Lane *lane = block.lane + l;
    lane->dofs = scratch + 2 * l * N * mass.valence, lane->slots = lane->dofs + N * mass.valence;
    find_slots(mesh, mass.slots, vertices[l], lane);
    if (lane->size > block.size) block.size = lane->size;
    if (lane->count > block.most) block.most = lane->count;
  }
  clear(0, block.size, a);
  for (int l = 0; l < LANES; l++) {
    Lane lane = block.lane[l];
    if (l + LANES < count) fetch_vertex(mesh, mass, vertices[l + LANES]);
    for (int i = lane.size; i < block.size; i++) A(i, i)[l] = 1;
    for (int c = 0; c < lane.count; c++) {
      const int32_t *s = lane.slots + c * N;
      const double *g = mass_at(mass, lane.corners[c]);
      UNROLL for (int i = 0; i < N; i++) {
        if (s[i] < 0) continue;
        A(s[i] >> 1, s[i] >> 1)[l] += g[i * N + i] / CORNERS;
        UNROLL for (int j = 0; j < (SYMMETRIC ? i : N); j++) {
          double value = g[i * N + j];
          if (j == i || s[j] < 0 || is_rounding(fabs(value), fabs(g[i * N + i]), fabs(g[j * N + j]))) continue;
          A(s[i] >> 1, s[j] >> 1)[l] += signed_by(s[i] ^ s[j], value / CORNERS);
          block.coupled = 1;
        }
      }
    }
  }
  return block;
}

/* Gaussian elimination of M from a matrix of `total` rows. The pivots are left inverted. */
static void eliminate(int size, int total, vec *restrict a) {
  for (int p = 0; p < size; p++) {
    vec pivot = A(p, p) = 1 / A(p, p), row[total + 1];
    for (int j = p + 1; j < total; j++) row[j] = A(p, j) * pivot;
    for (int i = p + 1; i < total; i++) {
      vec factor = A(i, p), *lower = &A(i, 0);
      for (int j = p + 1; j <= i; j++) lower[j] -= factor * row[j];
      for (int j = i + 1; !SYMMETRIC && j < total; j++) A(i, j) -= factor * row[j];
    }
  }
}

/* The factors of some blocks. The `index` of each is its size, whether it is coupled, and its
   DOFs as [slot][lane], with -1 for none. Its `values` are the pivots or what `eliminate` left. */
typedef struct {
  int32_t *index;
  vec *values;
} Factors;

INLINE int stored(int size, int coupled) { return !coupled ? size : SYMMETRIC ? size * (size + 1) / 2 : size * size; }

static void store(const Block *block, const vec *a, Factors *out) {
  *out->index++ = block->size, *out->index++ = block->coupled;
  for (int i = 0; i < block->size; i++)
    UNROLL for (int l = 0; l < LANES; l++) *out->index++ = i < block->lane[l].size ? block->lane[l].dofs[i] : -1;
  if (block->coupled) memcpy(out->values, a, sizeof(vec) * stored(block->size, 1));
  else for (int i = 0; i < block->size; i++) out->values[i] = 1 / A(i, i);
  out->values += stored(block->size, block->coupled);
}

/* Factor M at these vertices. `a` has room for a block. lengths[:2] become those of the `Factors`. */
i64 factor(MESH, MASS, vec *a, i64 count, const int32_t *vertices, int32_t *index, vec *values, i64 *lengths) {
  int32_t scratch[2 * LANES * N * valence];
  Factors out = {index, values};
  for (; count > 0; count -= LANES, vertices += LANES) {
    Block block = assemble(THE_MESH, THE_MASS, count, vertices, scratch, a);
    if (block.coupled) eliminate(block.size, block.size, a);
    store(&block, a, &out);
  }
  lengths[0] = out.index - index, lengths[1] = out.values - values;
  return 0;
}

/* x = M⁻¹ x on the blocks of some `Factors`, whose index has this length. */
i64 substitute(i64 length, const int32_t *index, const vec *a, double *x) {
  for (const int32_t *end = index + length; index < end;) {
    int size = *index++, coupled = *index++;
    vec y[size + 1];
#define EACH_DOF UNROLL for (int l = 0; l < LANES; l++) if (index[i * LANES + l] >= 0)
    for (int i = 0; i < size; i++) {
      vec sum = {0};
      EACH_DOF sum[l] = x[index[i * LANES + l]];
      for (int p = 0; coupled && p < i; p++) sum -= A(i, p) * y[p];
      y[i] = sum * a[coupled ? entry(SYMMETRIC, i, i) : i];
    }
    for (int i = size - 1; i >= 0; i--) {
      for (int p = 0; coupled && p < i; p++) y[p] -= A(p, i) * A(p, p) * y[i];
      EACH_DOF x[index[i * LANES + l]] = y[i][l];
    }
    index += size * LANES, a += stored(size, coupled);
  }
  return 0;
}

/* A term w (x_i - x_j) of row i, for j > i. The last weight is that of the opposite term, in row j. */
typedef struct {
  double weights[WEIGHTS];
  i64 column;
} Coupling;

/* Where the couplings go: to terms[rows[cell]][:room], of which there are used[rows[cell]]; or for
   the outside, which is one more cell with the pressure zero, to ground[cell]. */
typedef struct {
  const int32_t *rows;
  i64 room;
  int32_t *used;
  Coupling *terms;
  double *ground;
} Lists;

INLINE Coupling *next_term(Lists out, int32_t cell) {
  return out.terms + out.rows[cell] * out.room + out.used[out.rows[cell]];
}

/* A flux of a block: the places of the cells that it joins, of which the second is -1 for the
   outside; its facet in each; and its entry in the first one's row of D. */
typedef struct {
  int16_t first, second, facets[2];
  double flow;
} Flux;

#define CELL(place) ((uint32_t)lane.corners[place] / CORNERS)
#define EACH_LANE for (int l = 0; l < block->lanes && (lane = block->lane[l], 1); l++)

/* From -D M⁻¹ Dᵀ, which is what eliminating M leaves of the matrix with the rows [M, Dᵀ] and [D, 0] */
static void add_multipoint(const Block *block, Flux fluxes[][LANES], vec *a, Lists out) {
  int outside = block->size, first = outside + 1;
  Lane lane;
  clear(outside, first + block->most, a);
  EACH_LANE for (int i = 0; i < lane.size; i++) {
    Flux flux = fluxes[i][l];
    A(first + flux.first, i)[l] = A(i, first + flux.first)[l] = flux.flow;
    A(first + flux.second, i)[l] = A(i, first + flux.second)[l] = -flux.flow;
  }
  eliminate(block->size, first + block->most, a);
  EACH_LANE for (int c = 0; c < lane.count; c++) { /* whose cells ascend */
    Coupling *start = next_term(out, CELL(c)), *term = start;
    out.ground[CELL(c)] += A(first + c, outside)[l];
    for (int d = c + 1; d < lane.count; d++) {
      term->weights[0] = A(first + c, first + d)[l], term->weights[WEIGHTS - 1] = A(first + d, first + c)[l];
      term->column = CELL(d), term += CELL(d) != CELL(c);
    }
    out.used[out.rows[CELL(c)]] += term - start;
  }
}

/* The diagonal of M⁻¹, from what `eliminate` has left. */
static void find_diagonal(int size, const vec *a, vec *diagonal) {
  vec lower[size + 1], upper[size + 1];
  for (int j = 0; j < size; j++) {
    diagonal[j] = lower[j] = upper[j] = A(j, j);
    for (int i = j + 1; i < size; i++) {
      vec column = {0}, row = {0};
      for (int p = j; p < i; p++) column -= (&A(i, 0))[p] * lower[p], row -= A(p, i) * upper[p];
      if (SYMMETRIC) row = column;
      lower[i] = column * A(i, i), upper[i] = row * A(i, i), diagonal[j] += lower[i] * row;
    }
  }
}

/* Append the couplings of D M⁻¹ Dᵀ at these vertices to the `Lists`. A corner's DOF i lies on the
   cell's facet facets[i][corner], where the diagonal of M⁻¹ adds to conductance[cell][facet].
   Given an `index`, this also does as `factor` does. Returns whether any block is coupled. */
i64 add_couplings(MESH, MASS, vec *a, i64 count, const int32_t *vertices, int32_t *index,
                  vec *values, i64 *lengths, const double *divergence,
                  const int32_t *facets, const int8_t *orientation, i64 room, int32_t *used,
                  Coupling *terms, double *ground, double *conductance) {
  int32_t scratch[2 * LANES * N * valence], coupled = 0;
  Lists out = {rows, room, used, terms, ground};
  Factors factors = {index, values};
  Flux fluxes[N * valence][LANES];
  vec inverse[N * valence];
  for (; count > 0; count -= LANES, vertices += LANES) {
    Block assembled = assemble(THE_MESH, THE_MASS, count, vertices, scratch, a), *block = &assembled;
    Lane lane;
    EACH_LANE for (int c = 0, seen = 0; c < lane.count; c++) {
      uint32_t cell = CELL(c), corner = (uint32_t)lane.corners[c] % CORNERS;
      __builtin_prefetch(next_term(out, cell)), __builtin_prefetch(next_term(out, cell) + (lane.count - c) / 2 + 1);
      UNROLL for (int i = 0; i < N; i++) {
        int32_t s = lane.slots[c * N + i];
        if (s < 0) continue;
        int at = i * CORNERS + corner;
        Flux *flux = &fluxes[s >> 1][l];
        if (s >> 1 < seen) flux->second = c, flux->facets[1] = facets[at];
        else *flux = (Flux){c, -1, {facets[at]}, signed_by(s, orientation[cell] * divergence[at])}, seen++;
      }
    }
    coupled |= block->coupled;
    if (block->coupled) add_multipoint(block, fluxes, a, out), find_diagonal(block->size, a, inverse);
    else for (int i = 0; i < block->size; i++) inverse[i] = 1 / A(i, i);
    EACH_LANE for (int i = 0; i < lane.size; i++) {
      Flux flux = fluxes[i][l];
      double weight = flux.flow * flux.flow * inverse[i][l];
      i64 first = CELL(flux.first), second = flux.second < 0 ? -1 : (i64)CELL(flux.second);
      conductance[first * 2 * N + flux.facets[0]] += weight;
      if (second >= 0) conductance[second * 2 * N + flux.facets[1]] += weight;
      if (block->coupled || second == first) continue;
      if (second < 0) ground[first] += weight;
      else {
        Coupling *term = next_term(out, first);
        term->weights[0] = term->weights[WEIGHTS - 1] = weight, term->column = second;
        used[rows[first]]++;
      }
    }
    if (index) store(block, a, &factors);
  }
  if (index) lengths[0] = factors.index - index, lengths[1] = factors.values - values;
  return coupled;
}

/* Sum the terms of the cells from `first` to `last` into compressed rows, and empty their lists.
   `place` starts at -1 for each cell. */
i64 close_rows(i64 first, i64 last, const int32_t *rows, i64 room, int32_t *used, const Coupling *terms,
               i64 *place, i64 *ends, int32_t *columns, double *weights) {
  for (i64 cell = first; cell < last; cell++) {
    i64 end = ends[cell];
    const Coupling *term = terms + rows[cell] * room;
    for (int i = 0; cell + 2 < last && i < used[rows[cell + 2]]; i += 4) __builtin_prefetch(terms + rows[cell + 2] * room + i);
    for (const Coupling *stop = term + used[rows[cell]]; term < stop; term++) {
      if (term->weights[0] == 0 && term->weights[WEIGHTS - 1] == 0) continue;
      i64 *at = place + term->column, is_new = *at < ends[cell];
      if (is_new) columns[*at = end++] = term->column;
      UNROLL for (int w = 0; w < WEIGHTS; w++)
        weights[*at * WEIGHTS + w] = term->weights[w] + (is_new ? 0 : weights[*at * WEIGHTS + w]);
    }
    ends[cell + 1] = end, used[rows[cell]] = 0;
  }
  return 0;
}

/* The compressed rows of a two-point stencil. Side s of a cell has conductance[cell][facets[s]],
   and the cell beyond[cell][s] or -1. A cell from `own` on is another rank's, which has the other
   half of that coupling. Returns the count of couplings. */
i64 join_pairs(i64 own, const int32_t *beyond, const int32_t *facets, const double *conductance,
               i64 *ends, int32_t *columns, double *weights, double *ground) {
  i64 end = 0;
  for (i64 cell = 0; cell < own; ends[++cell] = end)
    UNROLL for (int s = 0; s < 2 * N; s++) {
      i64 other = beyond[cell * 2 * N + s], at = ends[cell];
      double weight = conductance[cell * 2 * N + facets[s]];
      if (other < 0) ground[cell] += weight;
      if (other <= cell || weight == 0) continue;
      while (at < end && columns[at] != other) at++;
      if (at == end) columns[end] = other, weights[end++] = 0;
      weights[at] += other < own ? weight : weight / 2;
    }
  return end;
}

#define STENCIL i64 cells, const i64 *ends, const int32_t *columns, const double *weights, const double *ground

/* y += S x. Only differences are weighed, so a constant stays exact however strong a coupling is. */
i64 apply(STENCIL, const double *restrict x, double *restrict y) {
  for (i64 i = 0; i < cells; i++) {
    double sum = ground[i] * x[i];
    for (i64 e = ends[i]; e < ends[i + 1]; e++) {
      double difference = x[i] - x[columns[e]];
      sum += weights[e * WEIGHTS] * difference;
      y[columns[e]] -= weights[e * WEIGHTS + WEIGHTS - 1] * difference;
    }
    y[i] += sum;
  }
  return 0;
}

/* S in compressed rows with ascending columns. `out_ends` starts at zero. */
i64 expand(STENCIL, i64 *next, i64 *out_ends, int32_t *out_columns, double *out_values) {
  for (i64 e = 0; e < ends[cells]; e++) out_ends[columns[e] + 1]++;
  for (i64 i = 0; i < cells; i++) next[i] = out_ends[i], out_ends[i + 1] += out_ends[i] + ends[i + 1] - ends[i] + 1;
  for (i64 i = 0; i < cells; i++) { /* For now, an entry below the diagonal holds its coupling's number. */
    out_columns[next[i]] = i, out_values[next[i]++] = ground[i];
    for (i64 e = ends[i]; e < ends[i + 1]; e++) out_columns[next[columns[e]]] = i, out_values[next[columns[e]]++] = e;
  }
  for (i64 j = 0; j < cells; j++)
    for (i64 at = out_ends[j], diagonal = next[j] - 1; at < diagonal; at++) {
      i64 i = out_columns[at];
      const double *w = weights + (i64)out_values[at] * WEIGHTS;
      out_columns[next[i]] = j, out_values[next[i]++] = -w[0], out_values[at] = -w[WEIGHTS - 1];
      out_values[out_ends[i + 1] - (ends[i + 1] - ends[i]) - 1] += w[0], out_values[diagonal] += w[WEIGHTS - 1];
    }
  return 0;
}
