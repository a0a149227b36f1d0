/* Sparse triangular sweeps over many right-hand sides at once.
 *
 * The work array is row-major with `width` columns, a multiple of 4. Each entry of the factor is
 * then read once for a whole strip of columns, whose sums stay in registers. */
#include <stdint.h>

#if defined(__x86_64__) && defined(__GLIBC__)
#define DISPATCHED __attribute__((target_clones("fma", "default")))
#else
#define DISPATCHED
#endif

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
DISPATCHED void sweep(int64_t first, int64_t count, int64_t step, const int32_t *starts,
                      const int32_t *others, const double *entries, const double *scales,
                      int64_t width, double *work) {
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

/* work[rows[i]][c] = columns[c][i] for all i < size with rows[i] >= 0; or the other way round. */
void transpose(int64_t to_work, int64_t count, int64_t size, double *columns, const int32_t *rows,
               int64_t width, double *work) {
  enum { TILE = 256 };
  for (int64_t start = 0; start < size; start += TILE) {
    int64_t stop = start + TILE < size ? start + TILE : size;
    for (int64_t c = 0; c < count; ++c) {
      double *column = columns + c * size;
      for (int64_t i = start; i < stop; ++i) {
        if (!to_work)
          column[i] = rows[i] < 0 ? 0 : work[rows[i] * width + c];
        else if (rows[i] >= 0)
          work[rows[i] * width + c] = column[i];
      }
    }
  }
}
