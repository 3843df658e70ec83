#include "feedback/modes.hpp"

#include <algorithm>
#include <stdexcept>

#include "factor/balance.hpp"
#include "factor/modal_form.hpp"

namespace qef {
namespace {

// The largest multiplier with which two poles are decoupled. Their terms cancel by about as much, and
// a spectrum by its square.
constexpr double kMostMultiplier = 100;
// A form whose refinement has converged is far more accurate than this.
constexpr double kMostLeftover = 1e-14;
// A block costs the cube of its order at each node. Together they may cost as much as one of this order, or
// so many times the simple modes.
constexpr double kFreeOrder = 16, kBlockWork = 16;

}  // namespace

std::optional<OpenForm> OpenForm::of(const Matrix& A, const Matrix& B, const Matrix& C, int threads) {
  try {
    const ModalForm form(BalancedSystem(A, B, C, balance(A, B, C, false), BalancedSystem::kByGroups),
                         kMostMultiplier, threads);
    const Transfer& transfer = form.transfer();
    double work = 0;
    for (Index b = 0; b < transfer.blocks(); ++b)
      work += std::pow(transfer.starts[b + 1] - transfer.starts[b], 3);
    if (transfer.leftover <= kMostLeftover &&
        work <= std::pow(kFreeOrder, 3) + kBlockWork * transfer.modes() && transfer.B.allFinite() &&
        transfer.C.allFinite())
      return OpenForm{transfer, A.rows() - transfer.modes()};
  } catch (const std::range_error&) {
  }
  return std::nullopt;
}

Modes::Modes(const OpenForm& form) : paired(form.paired) {
  const Transfer& transfer = form.transfer;
  places.resize(transfer.modes());
  for (Index j = 0; j < transfer.modes(); ++j)
    poles.push_back({transfer.T(j, j).real(), {transfer.T(j, j).imag(), transfer.detuning[j]}});
  for (Index b = 0; b < transfer.blocks(); ++b) {
    const Index begin = transfer.starts[b], end = transfer.starts[b + 1], order = end - begin;
    double roughness = square(2 * kEpsilon + transfer.leftover);
    if (order == 1) {
      all.simple.push_back(begin);
    } else {
      all.blocks.push_back(blocks_.size());
      blocks_.push_back({begin, Index(places.size()), transfer.T.block(begin, begin, order, order)});
      const double width = blocks_.back().T.diagonal().real().cwiseAbs().minCoeff();
      if (transfer.spread[b] > 0) roughness *= 1 + square(transfer.spread[b] / width);
    }
    for (Index i = begin; i < end; ++i) {
      places[i] = {i, i, order == 1, roughness};
      for (Index k = i + 1; k < end; ++k) places.push_back({i, k, false, roughness});
    }
  }
}

Modes::Selection Modes::select(const Selection& candidates,
                               const std::function<bool(const Point&)>& wanted) const {
  Selection chosen;
  for (const Index j : candidates.simple)
    if (wanted(poles[j])) chosen.simple.push_back(j);
  for (const Index b : candidates.blocks)
    if (const auto first = poles.begin() + blocks_[b].begin;
        std::any_of(first, first + blocks_[b].T.rows(), wanted))
      chosen.blocks.push_back(b);
  return chosen;
}

LaneMatrix Modes::resolve(const Block& block, const Points& s, double sign) const {
  const Index order = block.T.rows();
  LaneMatrix both(order, 2 * order);
  for (Index i = order - 1; i >= 0; --i) {
    const auto [growth, frequency] = poles[block.begin + i];
    const Entry own = reciprocal(
        {s.growth - growth, (sign * s.anchor - frequency.anchor) + (sign * s.offset - frequency.offset)});
    for (Index k = i; k < order; ++k) {
      Entry plain = broadcast(Complex(k == i)), squared{};
      for (Index l = i + 1; l <= k; ++l) {
        add_product(plain, broadcast(block.T(i, l)), both(l, k));
        add_product(squared, broadcast(block.T(i, l)), both(l, order + k));
      }
      both(i, k) = own * plain;
      both(i, order + k) = own * (both(i, k) + squared);
    }
  }
  return both;
}

CMatrix Modes::residues(const CView& C, const CView& B) const {
  return CMatrix::NullaryExpr(C.rows() * B.cols(), places.size(), [&](Index entry, Index place) {
    return C(entry / B.cols(), places[place].row) * B(places[place].column, entry % B.cols());
  });
}

// Each entry has a pass of its own, in which its sums stay in registers.
Entry Modes::respond(const CMatrix& residues, const Points& s, const View& value, const View& slope) const {
  Entry trace{};
  for (Index entry = 0; entry < residues.rows(); ++entry) {
    Entry up{}, down{}, up_squared{}, down_squared{}, own{};
    for_each<true>(s, [&](Index place, const Values& at) {
      const Entry residue = broadcast(residues(entry, place));
      add_product(up, residue, at.up), add_product(down, residue, at.down);
      add_product(up_squared, residue, at.up_squared), add_product(down_squared, residue, at.down_squared);
      // A mode that is its own mirror image comes twice.
      if (place < size()) own += broadcast(place < paired ? 1 : 0.5) * (at.up + conj(at.down));
    });
    value(entry / value.cols, entry % value.cols) = up + conj(down);
    slope(entry / value.cols, entry % value.cols) = -(up_squared + conj(down_squared));
    trace = own;
  }
  return trace;
}

}  // namespace qef
