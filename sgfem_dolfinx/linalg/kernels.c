/* Sparse products, triangular sweeps and pointwise forms, over many columns at once.
 *
 * The work array is row-major with `width` columns, a multiple of 4. Each entry of a matrix is
 * then read once for a whole strip of columns, whose sums stay in registers. */
#include <stdint.h>
#include <string.h>

#if defined(__x86_64__) && defined(__GLIBC__)
#define WITH_FMA __attribute__((target("fma")))
#define HAS_FMA __builtin_cpu_supports("fma")
#else
#define WITH_FMA
#define HAS_FMA 0
#endif

/* Exports `name` in two builds, and picks one for the processor. `target_clones` would do that, but
 * clang 14 to 16 export its functions under other names. */
#define DISPATCHED(name, parameters, arguments)                                                  \
  static inline __attribute__((always_inline)) void name##_body parameters;                      \
  static WITH_FMA void name##_fma parameters { name##_body arguments; }                          \
  void name parameters {                                                                         \
    if (HAS_FMA)                                                                                 \
      name##_fma arguments;                                                                      \
    else                                                                                         \
      name##_body arguments;                                                                     \
  }                                                                                              \
  static inline __attribute__((always_inline)) void name##_body parameters

typedef double quad __attribute__((vector_size(32), aligned(8)));

enum { MAX_QUADS = 6 };

static inline __attribute__((always_inline)) void
sweep_strip(const int quads, int64_t first, int64_t count, int64_t step, const int32_t *starts,
            const int32_t *others, const double *entries, const double *scales, int64_t width,
            double *work) {
  for (int64_t j = first; count > 0; --count, j += step) {
    quad *row = (quad *)(work + j * width), sums[MAX_QUADS];
    for (int q = 0; q < quads; ++q)
      sums[q] = row[q];
    for (int32_t p = starts[j]; p < starts[j + 1]; ++p) {
      if (others[p] == j)
        continue;
      const quad *other = (const quad *)(work + others[p] * width);
      for (int q = 0; q < quads; ++q)
        sums[q] -= entries[p] * other[q];
    }
    for (int q = 0; q < quads; ++q)
      row[q] = scales[j] * sums[q];
  }
}

/* For `count` rows j = first, first + step, ...:
 * work[j] = scales[j] * (work[j] - sum of entries[p] * work[others[p]]),
 * over starts[j] <= p < starts[j + 1] with others[p] != j. */
DISPATCHED(sweep,
           (int64_t first, int64_t count, int64_t step, const int32_t *starts, const int32_t
            *others, const double *entries, const double *scales, int64_t width, double *work),
           (first, count, step, starts, others, entries, scales, width, work)) {
#define STRIP(quads)                                                                             \
  case quads:                                                                                    \
    sweep_strip(quads, first, count, step, starts, others, entries, scales, width, work + done); \
    break;
  for (int64_t done = 0; done < width; done += 4 * MAX_QUADS) {
    int64_t left = (width - done) / 4;
    switch (left < MAX_QUADS ? left : MAX_QUADS) {
      STRIP(1) STRIP(2) STRIP(3) STRIP(4) STRIP(5) STRIP(6)
    }
  }
}

/* work[rows[i]][c] = columns[c * outer + i * inner] for all i < size with rows[i] >= 0; or the
 * other way round. */
void transpose(int64_t to_work, int64_t count, int64_t size, int64_t outer, int64_t inner,
               double *columns, const int32_t *rows, int64_t width, double *work) {
  const int64_t tile = outer == 1 ? 8 : 64; /* long rows on both sides would clash in the cache */
  for (int64_t start = 0; start < size; start += tile) {
    int64_t stop = start + tile < size ? start + tile : size;
    for (int64_t c = 0; c < count; ++c) {
      double *column = columns + c * outer;
      for (int64_t i = start; i < stop; ++i) {
        if (!to_work)
          column[i * inner] = rows[i] < 0 ? 0 : work[rows[i] * width + c];
        else if (rows[i] >= 0)
          work[rows[i] * width + c] = column[i * inner];
      }
    }
  }
}

/* The nonzeros of the G_m by row, and the products that they need. A task is four numbers: an m,
 * the first of some quads of the work array, their number, and where their products go. An entry's
 * slot is the place of its product. */
typedef struct {
  int64_t rows, num_tasks, num_slots;
  const int32_t *tasks, *starts, *slots;
  const double *values;
} coupling;

static inline __attribute__((always_inline)) void
multiply_strip(const int quads, int32_t begin, int32_t end, const int32_t *others,
               const double *entries, int64_t width, const double *work, double *products) {
  quad sums[MAX_QUADS] = {{0}};
  for (int32_t p = begin; p < end; ++p)
    for (int q = 0; q < quads; ++q)
      sums[q] += entries[p] * ((const quad *)(work + others[p] * width))[q];
  for (int q = 0; q < quads; ++q)
    ((quad *)products)[q] = sums[q];
}

/* out[r][i] = -sum over m and c of G_m[r][c] (A_m work)[i][c], for i < size.
 * The A_m share one CSR pattern. `products` has room for 8 rows of slots. */
DISPATCHED(kronecker,
           (const coupling *g, int64_t size, const int32_t *starts, const int32_t *others, const
            double *const *matrices, int64_t width, const double *work, double *restrict products,
            double *restrict out),
           (g, size, starts, others, matrices, width, work, products, out)) {
  enum { LANES = 8 };
#undef STRIP
#define STRIP(quads)                                                                             \
  case quads:                                                                                    \
    for (int64_t i = 0; i < lanes; ++i)                                                          \
      multiply_strip(quads, starts[first + i], starts[first + i + 1], others, matrices[task[0]], \
                     width, work + 4 * task[1], products + i * g->num_slots + task[3]);          \
    break;
  for (int64_t first = 0; first < size; first += LANES) {
    const int64_t lanes = size - first < LANES ? size - first : LANES;
    for (const int32_t *task = g->tasks; task < g->tasks + 4 * g->num_tasks; task += 4)
      switch (task[2]) { STRIP(1) STRIP(2) STRIP(3) STRIP(4) STRIP(5) STRIP(6) }
    for (int64_t r = 0; r < g->rows; ++r) {
      double sums[LANES] = {0};
      for (int32_t e = g->starts[r]; e < g->starts[r + 1]; ++e)
        for (int i = 0; i < LANES; ++i)
          sums[i] -= g->values[e] * products[i * g->num_slots + g->slots[e]];
      if (lanes == LANES)
        memcpy(out + r * size + first, sums, sizeof sums);
      else
        memcpy(out + r * size + first, sums, lanes * sizeof(double));
    }
  }
}

/* One step of a sweep over indices: work[target] += factor * t[mode] * work[source]. */
typedef struct {
  int32_t target, source, mode;
  double factor;
} step;

/* Functions on a Lagrange space: values[unknown][k] stands for row first + k of the work array.
 * table[group][derivative][node] holds the basis at a group of 4 quadrature points. The input
 * starts at row 0, and the output's count is padded to a multiple of 4. */
typedef struct {
  int64_t nodes, first, count;
  const int32_t *cell_nodes;
  const quad *table;
  double *values;
} side;

/* Cell by cell, for `groups` groups of 4 points. `tensors` has size^2 quads for each, where size is
 * block * derivatives, and each of the `modes` has one. `work` has 3 spare rows. */
typedef struct {
  int64_t cells, groups, block, derivatives, rows, num_before, num_after;
  const quad *tensors, *const *modes;
  const step *before, *after;
  const double *weights;
  quad *energies, *work;
} pointwise_task;

static inline __attribute__((always_inline)) void
run_steps(const int size, const step *steps, int64_t count, const quad *const *modes, int64_t place,
          quad *work) {
  for (const step *s = steps; s < steps + count; ++s) {
    const quad t = s->factor * modes[s->mode][place];
    for (int f = 0; f < size; ++f)
      work[s->target * size + f] += t * work[s->source * size + f];
  }
}

/* out[q][k] = in[k * stride][q], for q and k below 4. */
static inline __attribute__((always_inline)) void turn(const quad *in, int stride, quad *out) {
  const quad a = in[0], b = in[stride], c = in[2 * stride], d = in[3 * stride];
  const quad ab_even = {a[0], b[0], a[2], b[2]}, ab_odd = {a[1], b[1], a[3], b[3]};
  const quad cd_even = {c[0], d[0], c[2], d[2]}, cd_odd = {c[1], d[1], c[3], d[3]};
  out[0] = (quad){ab_even[0], ab_even[1], cd_even[0], cd_even[1]};
  out[1] = (quad){ab_odd[0], ab_odd[1], cd_odd[0], cd_odd[1]};
  out[2] = (quad){ab_even[2], ab_even[3], cd_even[2], cd_even[3]};
  out[3] = (quad){ab_odd[2], ab_odd[3], cd_odd[2], cd_odd[3]};
}

static inline __attribute__((always_inline)) void
pointwise_sized(const int block, const int derivatives, const int nodes, const pointwise_task *p,
                const side *in, const side *out) {
  const int size = block * derivatives;
  const int64_t width = (out->count + 3) / 4 * 4;
  quad *restrict work = p->work;
  for (int64_t place = 0; place < p->cells * p->groups; ++place) {
    const int64_t cell = place / p->groups, group = place % p->groups;
    const quad *table = in->table + group * derivatives * nodes;
    const quad *tensor = p->tensors + place * size * size;
    memset(work + in->count * size, 0, (p->rows - in->count) * size * sizeof(quad));
    for (int b = 0; b < block; ++b) {
      const double *rows[nodes];
      for (int i = 0; i < nodes; ++i)
        rows[i] = in->values + ((int64_t)in->cell_nodes[cell * nodes + i] * block + b) * in->count;
      for (int64_t k = 0; k < in->count; ++k)
        for (int d = 0; d < derivatives; ++d) {
          quad sum = {0};
          for (int i = 0; i < nodes; ++i)
            sum += rows[i][k] * table[d * nodes + i];
          work[k * size + b * derivatives + d] = sum;
        }
    }
    run_steps(size, p->before, p->num_before, p->modes, place, work);
    for (int64_t k = 0; k < in->count; ++k) {
      quad fluxes[size], energy = {0};
      for (int f = 0; f < size; ++f) {
        quad sum = {0};
        for (int g = 0; g < size; ++g)
          sum += tensor[f * size + g] * work[k * size + g];
        fluxes[f] = p->weights[k] * sum;
        energy += fluxes[f] * work[k * size + f];
      }
      for (int f = 0; f < size; ++f)
        work[k * size + f] = fluxes[f];
      p->energies[k] += energy;
    }
    if (!out->count)
      continue;
    run_steps(size, p->after, p->num_after, p->modes, place, work);
    table = out->table + group * derivatives * out->nodes;
    for (int b = 0; b < block; ++b) {
      double *rows[out->nodes];
      for (int64_t i = 0; i < out->nodes; ++i)
        rows[i] = out->values + ((int64_t)out->cell_nodes[cell * out->nodes + i] * block + b) * width;
      for (int64_t k = 0; k < out->count; k += 4) {
        /* Four rows are turned, so that the sum over the points needs no sum within a quad. */
        const quad *fluxes = work + (out->first + k) * size + b * derivatives;
        quad turned[derivatives][4];
        for (int d = 0; d < derivatives; ++d)
          turn(fluxes + d, size, turned[d]);
        for (int64_t i = 0; i < out->nodes; ++i) {
          quad sum = *(quad *)(rows[i] + k);
          for (int d = 0; d < derivatives; ++d)
            for (int q = 0; q < 4; ++q)
              sum += ((const double *)(table + d * out->nodes + i))[q] * turned[d][q];
          *(quad *)(rows[i] + k) = sum;
        }
      }
    }
  }
}

/* out += D^T after(weights C before(D in)), and energies[k] += the weighted square in between. */
DISPATCHED(pointwise,
           (const pointwise_task *p, const side *in, const side *out),
           (p, in, out)) {
#define SIZED(b, d, n)                                      \
  if (p->block == b && p->derivatives == d && in->nodes == n) \
    pointwise_sized(b, d, n, p, in, out);                   \
  else
  SIZED(1, 2, 3) SIZED(1, 2, 6) SIZED(1, 3, 4) SIZED(1, 3, 10)
  pointwise_sized(p->block, p->derivatives, in->nodes, p, in, out);
}
