// The arithmetic of a row program; see mtaylor/kernel/rows.py.

// out = factor * sum of weight * a * b, over `count` doubles, a multiple of ROW_STEP. A null b or
// factor stands for 1.
void row_sum(double* out, const RowTerm* terms, size_t term_count, const double* factor, size_t count) {
    constexpr size_t HELD = 4;
    static_assert(ROW_STEP % (HELD * W) == 0);
    for (size_t at = 0; at < count; at += HELD * W) {
        Vec sum[HELD] = {};
        for (const RowTerm *term = terms, *end = terms + term_count; term != end; ++term) {
            const double *a = term->a + at, weight = term->weight;
            if (!term->b) {
                MT_UNROLL for (size_t v = 0; v < HELD; ++v) sum[v] += load(a + v * W) * weight;
            } else {
                const double* b = term->b + at;
                MT_UNROLL for (size_t v = 0; v < HELD; ++v) sum[v] += load(a + v * W) * weight * load(b + v * W);
            }
        }
        MT_UNROLL for (size_t v = 0; v < HELD; ++v)
            store(out + at + v * W, factor ? sum[v] * load(factor + at + v * W) : sum[v]);
    }
}

// Adds `count` doubles, a multiple of ROW_STEP, to ROW_TOTALS running totals in turn.
void row_totals(double* totals, const double* row, size_t count) {
    for (size_t v = 0; v < ROW_TOTALS; v += W) {
        Vec even{}, odd{};
        for (size_t at = v; at < count; at += 2 * ROW_TOTALS) even += load(row + at), odd += load(row + at + ROW_TOTALS);
        store(totals + v, load(totals + v) + (even + odd));
    }
}
