// Matrices whose entries hold one frequency in each SIMD lane. The parameter L of a template is Lane, or
// double for a single frequency.
#pragma once

#include <algorithm>
#include <cmath>
#include <memory>

#include "base/dense.hpp"

namespace qef {

#if defined(QEF_LANES)
constexpr int kLanes = QEF_LANES;
#elif defined(__AVX512F__)
constexpr int kLanes = 8;
#elif defined(__AVX__)
constexpr int kLanes = 4;
#else
constexpr int kLanes = 2;
#endif

typedef double Lane __attribute__((vector_size(kLanes * sizeof(double))));

template <class L>
constexpr int kWidth = sizeof(L) / sizeof(double);

inline double& at(Lane& x, int lane) { return reinterpret_cast<double*>(&x)[lane]; }
inline double at(const Lane& x, int lane) { return x[lane]; }
inline double& at(double& x, int) { return x; }
inline double at(const double& x, int) { return x; }

inline Lane broadcast(double x) { return x - Lane{}; }

inline double sum(const Lane& x) {
  double total = 0;
  for (int l = 0; l < kLanes; ++l) total += x[l];
  return total;
}

template <class L>
double largest(const L& x) {
  double result = 0;
  for (int l = 0; l < kWidth<L>; ++l) result = at(x, l) > result ? at(x, l) : result;
  return result;
}

template <class L>
L smaller(const L& a, const L& b) {
  return a < b ? a : b;
}

using std::sqrt;
inline Lane sqrt(const Lane& x) {
  Lane root{};
  for (int l = 0; l < kLanes; ++l) root[l] = std::sqrt(x[l]);
  return root;
}

template <class L>
struct alignas(2 * sizeof(L)) EntryOf {
  L re, im;

  // Copied as two vectors: left to itself, the compiler moves a struct in narrower pieces.
  EntryOf() = default;
  EntryOf(const L& real, const L& imag) : re(real), im(imag) {}
  EntryOf(const EntryOf& z) : re(z.re), im(z.im) {}
  EntryOf& operator=(const EntryOf& z) {
    re = z.re, im = z.im;
    return *this;
  }

  EntryOf& operator+=(const EntryOf& z) { return *this = {re + z.re, im + z.im}; }
  Complex operator[](int lane) const { return {re[lane], im[lane]}; }
  void set(int lane, Complex z) {
    re[lane] = z.real();
    im[lane] = z.imag();
  }

  friend EntryOf conj(const EntryOf& z) { return {z.re, -z.im}; }
  friend EntryOf operator-(const EntryOf& z) { return {-z.re, -z.im}; }
  friend EntryOf operator+(const EntryOf& a, const EntryOf& b) { return {a.re + b.re, a.im + b.im}; }
  friend EntryOf operator-(const EntryOf& a, const EntryOf& b) { return {a.re - b.re, a.im - b.im}; }
  friend EntryOf operator*(const L& s, const EntryOf& z) { return {s * z.re, s * z.im}; }
  friend EntryOf operator*(const EntryOf& a, const EntryOf& b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
  }
};
using Entry = EntryOf<Lane>;

inline Entry broadcast(Complex z) { return {broadcast(z.real()), broadcast(z.imag())}; }
inline Complex sum(const Entry& z) { return {sum(z.re), sum(z.im)}; }

inline Lane norm(const Entry& z) { return z.re * z.re + z.im * z.im; }
inline Entry reciprocal(const Entry& z) { return (1 / norm(z)) * conj(z); }

// sum += a b, written so that it compiles to four fused operations.
template <class L>
inline void add_product(EntryOf<L>& sum, const EntryOf<L>& a, const EntryOf<L>& b) {
  sum.re += a.re * b.re;
  sum.im += a.re * b.im;
  sum.re -= a.im * b.im;
  sum.im += a.im * b.re;
}

// A window onto a row-major matrix.
template <class L>
struct ViewOf {
  EntryOf<L>* data = nullptr;
  Index rows = 0, cols = 0, stride = 0;

  EntryOf<L>* row(Index i) const { return data + i * stride; }
  const L* lanes(Index i) const { return reinterpret_cast<const L*>(row(i)); }
  EntryOf<L>& operator()(Index i, Index j) const { return row(i)[j]; }
  ViewOf block(Index i, Index j, Index height, Index width) const {
    return {row(i) + j, height, width, stride};
  }
  ViewOf trailing(Index corner) const { return block(corner, corner, rows - corner, cols - corner); }
  ViewOf middle_rows(Index i, Index height) const { return block(i, 0, height, cols); }
  ViewOf columns(Index j, Index width) const { return block(0, j, rows, width); }

  // The same memory as a real matrix, in which real parts, imaginary parts and lanes are further columns.
  Eigen::Map<RowMatrix, 0, Eigen::OuterStride<>> real() const {
    return {reinterpret_cast<double*>(data), rows, 2 * kWidth<L> * cols,
            Eigen::OuterStride<>(2 * kWidth<L> * stride)};
  }

  CMatrix lane(int l) const {
    return CMatrix::NullaryExpr(rows, cols, [&](Index i, Index j) { return (*this)(i, j)[l]; });
  }
  void set_lane(int l, const CMatrix& a) const {
    for (Index i = 0; i < rows; ++i)
      for (Index j = 0; j < cols; ++j) (*this)(i, j).set(l, a(i, j));
  }
};

// Owns its entries, which start uninitialised. The odd stride spreads a column over the cache's sets.
template <class L>
class MatrixOf : public ViewOf<L> {
 public:
  MatrixOf(Index height, Index width) : ViewOf<L>{nullptr, height, width, width | 1} {
    if (height == 0) return;
    // Aligned by hand: an aligned allocation misses the allocator's cache, and took a fifth of a small
    // design.
    size_t bytes = (height * this->stride + 1) * sizeof(EntryOf<L>);
    storage_.reset(new char[bytes]);
    void* start = storage_.get();
    this->data =
        static_cast<EntryOf<L>*>(std::align(alignof(EntryOf<L>), bytes - sizeof(EntryOf<L>), start, bytes));
  }

 private:
  std::unique_ptr<char[]> storage_;
};

using View = ViewOf<Lane>;
using LaneMatrix = MatrixOf<Lane>;

// Sets a(i, j) = entry(i, j) everywhere, or on the lower triangle.
template <class L, class Function>
void fill(const ViewOf<L> a, Function entry) {
  for (Index i = 0; i < a.rows; ++i)
    for (Index j = 0; j < a.cols; ++j) a(i, j) = entry(i, j);
}

template <class L, class Function>
void fill_lower(const ViewOf<L> a, Function entry) {
  for (Index i = 0; i < a.rows; ++i)
    for (Index j = 0; j <= i; ++j) a(i, j) = entry(i, j);
}

// Rows are transposed in bands of this many, which stay in the cache.
constexpr Index kTransposeBand = 8;

// Fills a Hermitian matrix, of whose lower triangle `entry` is asked.
template <class L, class Function>
void fill_hermitian(const ViewOf<L> a, Function entry) {
  for (Index band = 0; band < a.rows; band += kTransposeBand) {
    const Index end = std::min(a.rows, band + kTransposeBand);
    for (Index j = 0; j + 1 < end; ++j)
      for (Index i = std::max(band, j + 1); i < end; ++i) {
        const EntryOf<L> z = entry(i, j);
        a(i, j) = z;
        a(j, i) = conj(z);
      }
    for (Index i = band; i < end; ++i) a(i, i) = {entry(i, i).re, L{}};
  }
}

inline void set_zero(const View& a) {
  fill(a, [](Index, Index) { return Entry{}; });
}

}  // namespace qef
