// Checks product tables once, so that the loops can trust every index in them.
#include "model.hpp"

namespace mt {
namespace {

bool check_factors(Plan& p) {
    size_t at = 0;
    for (u32 r = 0; r <= p.outer_order; ++r) {
        if (p.outer_begin[r + 1] <= p.outer_begin[r]) return false;
        p.starts_at.push_back(at);
        at += size_t(p.outer_begin[r + 1] - p.outer_begin[r]) * (r + 1);
    }
    if (p.starts.size() != at + 1 || p.starts.back() != p.factors.size() ||
        !std::is_sorted(p.starts.begin(), p.starts.end()))
        return false;
    const u32* start = p.starts.data();
    for (u32 r = 0; r <= p.outer_order; ++r) {
        const u32 first = *start;
        for (u32 m = p.outer_begin[r]; m < p.outer_begin[r + 1]; ++m, start += r + 1) {
            for (u32 r1 = 0; r1 <= r; ++r1) {
                if (start[r1 + 1] - start[r1] != start[r - r1 + 1] - start[r - r1]) return false;
                for (u32 t = start[r1]; t < start[r1 + 1]; ++t)
                    if (p.factors[t] < p.outer_begin[r1] || p.factors[t] >= p.outer_begin[r1 + 1])
                        return false;
            }
        }
        p.outer_pairs.push_back(*start - first);
    }
    return true;
}

bool check_rows(Plan& p) {
    p.begin.assign(p.order + 2, 0);
    p.work.assign(p.order + 1, 0);
    for (u32 s = 0; s <= p.inner_order; ++s)
        for (u32 r = 0; r <= std::min(p.outer_order, p.order - s); ++r) {
            p.begin[r + s + 1] += size_t(p.outer_begin[r + 1] - p.outer_begin[r]) * p.lengths[s];
            p.work[r + s] += p.outer_pairs[r] * p.inner_pairs[s];
        }
    for (u32 k = 0; k <= p.order; ++k) {
        p.begin[k + 1] += p.begin[k];
        p.total_work += p.work[k];
    }
    size_t at = 0;
    for (u32 s = 0; s <= p.inner_order; ++s) {
        p.rows_at.push_back(at);
        for (u32 r = 0; r <= std::min(p.outer_order, p.order - s); ++r)
            for (u32 m = p.outer_begin[r]; m < p.outer_begin[r + 1]; ++m, ++at)
                if (at >= p.rows.size() || p.rows[at] < p.begin[r + s] ||
                    size_t(p.rows[at]) + p.lengths[s] > p.begin[r + s + 1])
                    return false;
    }
    return at == p.rows.size();
}

bool check_targets(Plan& p) {
    const size_t side = p.inner_order + 1;
    p.targets_at.assign(side * side, 0);
    p.inner_pairs.assign(side, 0);
    size_t at = 0;
    for (u32 s1 = 0; 2 * s1 <= p.inner_order; ++s1)
        for (u32 s2 = s1; s1 + s2 <= p.inner_order; ++s2) {
            const size_t rows = p.lengths[s1], columns = p.lengths[s2];
            p.inner_pairs[s1 + s2] += double(rows * columns) * (s1 == s2 ? 1 : 2);
            if (!s1) continue;
            p.targets_at[s1 * side + s2] = at;
            if (rows * columns > p.targets.size() - at) return false;
            for (const size_t end = at + rows * columns; at < end; ++at) {
                if (p.targets[at] == DROPPED) p.drops = true;
                else if (p.targets[at] >= p.lengths[s1 + s2]) return false;
            }
        }
    return at == p.targets.size();
}

Merge find_merge(const u32* targets, size_t rows, size_t columns, size_t outputs) {
    const size_t stride = (columns + 7) / 8 * 8;
    if (rows * stride > MERGE_DOUBLES || outputs > rows * columns) return {};
    Merge merge;
    std::vector<size_t> next(rows, 0);
    for (size_t first = 0; first < outputs; first += 8) {
        for (size_t i = 0; i < rows; ++i) {
            Merge::Piece piece{std::uint16_t(i * stride + next[i]), 0};
            for (u32 l = 0; l < 8; ++l)
                if (next[i] < columns && targets[i * columns + next[i]] == first + l)
                    piece.mask |= 1 << l, ++next[i];
            if (piece.mask) merge.pieces.push_back(piece);
        }
        merge.ends.push_back(u32(merge.pieces.size()));
    }
    return size_t(std::count(next.begin(), next.end(), columns)) == rows ? merge : Merge{};
}

bool find_merges(Plan& p) {
    p.merges.resize(p.targets_at.size());
    for (u32 s1 = 1; 2 * s1 <= p.inner_order; ++s1)
        for (u32 s2 = s1; s1 + s2 <= p.inner_order; ++s2)
            p.merges[size_t(s1) * (p.inner_order + 1) + s2] =
                find_merge(p.target(s1, s2), p.lengths[s1], p.lengths[s2], p.lengths[s1 + s2]);
    return true;
}

// Lays the rows out again, in the same order, for their new lengths.
void close_up_rows(Plan& p) {
    struct Row {
        u32 start, index, length;
    };
    std::vector<Row> rows;
    const Plan& from = *p.wider;
    for (u32 s = 0; s <= p.inner_order; ++s)
        for (size_t i = from.rows_at[s]; i < (s < p.inner_order ? from.rows_at[s + 1] : from.rows.size()); ++i)
            rows.push_back({from.rows[i], u32(i), p.lengths[s]});
    std::sort(rows.begin(), rows.end(), [](const Row& a, const Row& b) { return a.start < b.start; });
    p.rows.resize(rows.size());
    u32 start = 0;
    for (const Row& row : rows) p.rows[row.index] = start, start += row.length;
}

bool check_narrowed_targets(Plan& p) {
    p.inner_pairs.assign(p.inner_order + 1, 0);
    for (u32 s1 = 0; 2 * s1 <= p.inner_order; ++s1)
        for (u32 s2 = s1; s1 + s2 <= p.inner_order; ++s2) {
            p.inner_pairs[s1 + s2] += double(p.lengths[s1]) * p.lengths[s2] * (s1 == s2 ? 1 : 2);
            for (size_t i = 0; s1 && i < p.lengths[s1]; ++i) {
                const u32* targets = p.target(s1, s2) + i * p.wider->lengths[s2];
                if (*std::min_element(targets, targets + p.lengths[s2]) < p.skipped(s1 + s2)) return false;
            }
        }
    return true;
}

}  // namespace

bool Plan::narrow(const Plan& from, u32 k) {
    if (from.orbits || from.wider || from.drops || !k) return false;
    wider = &from;
    order = from.order, outer_order = from.outer_order, inner_order = from.inner_order;
    outer_begin = from.outer_begin, starts_at = from.starts_at, outer_pairs = from.outer_pairs;
    lengths.assign(1, 1);
    for (u32 s = 1; s <= inner_order; ++s) {
        const std::uint64_t length = lengths.back() * (std::uint64_t(k) + s - 1) / s;
        if (length > from.lengths[s]) return false;
        lengths.push_back(u32(length));
    }
    close_up_rows(*this);
    return check_narrowed_targets(*this) && check_rows(*this);
}

bool Plan::finish() {
    if (outer_begin.size() < 2 || outer_begin[0] != 0 || lengths.empty() || lengths[0] != 1 ||
        std::count(lengths.begin(), lengths.end(), 0u))
        return false;
    outer_order = u32(outer_begin.size() - 2);
    inner_order = u32(lengths.size() - 1);
    return outer_order <= order && inner_order <= order && order <= outer_order + inner_order &&
           check_factors(*this) && check_targets(*this) && check_rows(*this) && find_merges(*this);
}

}  // namespace mt
