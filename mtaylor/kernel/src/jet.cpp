// The storage of a Jet, and the choice of the instruction set that works on it.
#include "jet.hpp"

#include "jet.inc"

namespace mt {
namespace {

#ifdef MT_X86_DISPATCH
template <class Task>
__attribute__((target("avx2,fma"))) void run_avx2(Jet& jet, const System& system, const Task& task) {
    Jet::Solver<4>{jet, system}.run(task);
}
template <class Task>
__attribute__((target("avx512f,fma"))) void run_avx512(Jet& jet, const System& system, const Task& task) {
    Jet::Solver<8>{jet, system}.run(task);
}
#endif

template <class Task>
void dispatch([[maybe_unused]] size_t width, Jet& jet, const System& system, const Task& task) {
#ifdef MT_X86_DISPATCH
    if (width == 4) return run_avx2(jet, system, task);
    if (width == 8) return run_avx512(jet, system, task);
#endif
    Jet::Solver<BASELINE>{jet, system}.run(task);
}

size_t padded(size_t doubles) { return (doubles + Jet::WIDEST - 1) / Jet::WIDEST * Jet::WIDEST; }

}  // namespace

Jet::Jet(const System& system, u32 order, size_t rows, [[maybe_unused]] const char* instructions, Run& run)
    : system_(system), run_(run), length_(order + 1), stride_(padded(length_)), width_(BASELINE),
      numbers_(system.slots * stride_), powers_(stride_), kept_(system.slots), blocks_(system.slots),
      tables_(system.slots) {
    const size_t size = system.size, inputs = system.states + system.parameters.size() / size;
#ifdef MT_X86_DISPATCH
    if (std::strcmp(instructions, "baseline")) width_ = !std::strcmp(instructions, "avx512") && size > 1 ? 8 : 4;
#endif
    std::vector<char> varies(system.slots), operand(system.slots), kept(system.slots);
    std::fill_n(varies.begin(), inputs, 1);
    std::fill_n(kept.begin(), inputs, 1);
    for (size_t row = 0; row < rows; ++row) kept[system.shown[row]] = 1;
    for (const Step& s : system.steps) varies[s.out] = 1;
    for (const Step& s : system.steps) {
        const bool scales = (s.op == MULTIPLY || s.op == DIVIDE) && !varies[s.b];
        Operation step{s, s.a, s.b, s.op > SUBTRACT && s.op != COMBINE && !scales};
        if (s.op == DIVIDE && !scales) step.left = s.b, step.right = s.out;
        if (s.op == ROOT || s.op == CHAIN_DIVIDE) step.left = s.out;
        if (s.op == ROOT || s.op == POWER) step.right = s.out;
        if (step.convolves) operand[step.left] = operand[step.right] = 1;
        step.kind = s.op == MULTIPLY && s.a == s.b ? SQUARE : s.op;
        if (scales) step.kind = s.op == MULTIPLY ? TIMES_CONSTANT : OVER_CONSTANT;
        if (s.op != COMBINE) step.x = number(step.left), step.y = number(step.right);
        step.h = number(s.out);
        steps_.push_back(step);
    }
    for (u32 i = 1; i < system.states; ++i) rates_.emplace_back(number(i), number(system.rates[i]));
    for (size_t from = 1, to = 1; from < size; from = to) {
        while (to < std::min(size, from + 2 * width_) && system.degrees[to] == system.degrees[from]) ++to;
        strips_.push_back({from, to});
    }
    if (size > 1) {
        const size_t block = padded(length_ * 2 * width_), table = size * stride_;
        const size_t whole = std::count(kept.begin(), kept.end(), 1);
        const size_t operands = std::count(operand.begin(), operand.end(), 1);
        storage_.resize((whole * strips_.size() + system.slots - whole) * block + operands * table + WIDEST);
        double* next = storage_.data() + (WIDEST - reinterpret_cast<std::uintptr_t>(storage_.data()) / 8 % WIDEST);
        for (u32 slot = 0; slot < system.slots; ++slot) {
            if (kept[slot]) kept_[slot] = next, next += strips_.size() * block;
            else blocks_[slot] = next, next += block;
            if (operand[slot]) tables_[slot] = next, next += table;
        }
    }
    for (u32 slot = 0; slot < system.slots; ++slot) *number(slot) = system.constants[slot];
    for (u32 slot = system.states; slot < inputs; ++slot) set(slot, &system.parameters[(slot - system.states) * size]);
}

void Jet::get_strips(u32 slot, size_t k, double* polynomial) {
    for (size_t i = 0; i < strips_.size(); ++i)
        std::copy_n(series(slot, i) + k * 2 * width_, strips_[i].to - strips_[i].from, polynomial + strips_[i].from);
}

void Jet::set(u32 slot, const double* polynomial) {
    *number(slot) = *polynomial;
    for (size_t i = 0; i < strips_.size(); ++i)
        std::copy(polynomial + strips_[i].from, polynomial + strips_[i].to, series(slot, i));
}

void Jet::expand(const double* state, double unit) {
    for (u32 i = 0; i < system_.states; ++i) set(i, state + i * system_.size);
    dispatch(width_, *this, system_, Expand{unit});
}

void Jet::sum(double h, const Sums& sums) {
    double power = 1;
    for (size_t k = 1; k < length_; ++k) powers_[k] = power *= h;
    dispatch(width_, *this, system_, sums);
}

}  // namespace mt
