// Matrices whose entries hold one frequency in each SIMD lane.
#pragma once

#include <algorithm>
#include <cmath>
#include <memory>

#include "dense.hpp"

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

inline Lane broadcast(double x) { return x - Lane{}; }

inline double sum(const Lane& x) {
  double total = 0;
  for (int l = 0; l < kLanes; ++l) total += x[l];
  return total;
}

inline double largest(const Lane& x) {
  double result = 0;
  for (int l = 0; l < kLanes; ++l) result = x[l] > result ? x[l] : result;
  return result;
}

inline Lane min(const Lane& a, const Lane& b) { return a < b ? a : b; }

inline Lane sqrt(const Lane& x) {
  Lane root{};
  for (int l = 0; l < kLanes; ++l) root[l] = std::sqrt(x[l]);
  return root;
}

struct alignas(2 * sizeof(Lane)) Entry {
  Lane re, im;

  // Copied as two vectors: left to itself, the compiler moves a struct in narrower pieces.
  Entry() = default;
  Entry(const Lane& real, const Lane& imag) : re(real), im(imag) {}
  Entry(const Entry& z) : re(z.re), im(z.im) {}
  Entry& operator=(const Entry& z) {
    re = z.re, im = z.im;
    return *this;
  }

  Entry& operator+=(const Entry& z) { return *this = {re + z.re, im + z.im}; }
  Complex operator[](int lane) const { return {re[lane], im[lane]}; }
  void set(int lane, Complex z) {
    re[lane] = z.real();
    im[lane] = z.imag();
  }
};

inline Entry broadcast(Complex z) { return {broadcast(z.real()), broadcast(z.imag())}; }
inline Entry conj(const Entry& z) { return {z.re, -z.im}; }
inline Lane norm(const Entry& z) { return z.re * z.re + z.im * z.im; }
inline Complex sum(const Entry& z) { return {sum(z.re), sum(z.im)}; }
inline Entry operator-(const Entry& z) { return {-z.re, -z.im}; }
inline Entry operator+(const Entry& a, const Entry& b) { return {a.re + b.re, a.im + b.im}; }
inline Entry operator-(const Entry& a, const Entry& b) { return {a.re - b.re, a.im - b.im}; }
inline Entry operator*(double s, const Entry& z) { return {s * z.re, s * z.im}; }
inline Entry operator*(const Lane& s, const Entry& z) { return {s * z.re, s * z.im}; }
inline Entry operator*(const Entry& a, const Entry& b) {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

// sum += a b, written so that it compiles to four fused operations.
inline void add_product(Entry& sum, const Entry& a, const Entry& b) {
  sum.re += a.re * b.re;
  sum.im += a.re * b.im;
  sum.re -= a.im * b.im;
  sum.im += a.im * b.re;
}

// A window onto a row-major matrix.
struct View {
  Entry* data = nullptr;
  Index rows = 0, cols = 0, stride = 0;

  Entry* row(Index i) const { return data + i * stride; }
  const Lane* lanes(Index i) const { return reinterpret_cast<const Lane*>(row(i)); }
  Entry& operator()(Index i, Index j) const { return row(i)[j]; }
  View block(Index i, Index j, Index height, Index width) const {
    return {row(i) + j, height, width, stride};
  }
  View trailing(Index corner) const { return block(corner, corner, rows - corner, cols - corner); }
  View columns(Index j, Index width) const { return block(0, j, rows, width); }

  // The same memory as a real matrix, in which real parts, imaginary parts and lanes are further columns.
  Eigen::Map<RowMatrix, 0, Eigen::OuterStride<>> real() const {
    return {reinterpret_cast<double*>(data), rows, 2 * kLanes * cols,
            Eigen::OuterStride<>(2 * kLanes * stride)};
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
class LaneMatrix : public View {
 public:
  LaneMatrix(Index height, Index width)
      : View{nullptr, height, width, width | 1}, storage_(new Entry[height * stride]) {
    data = storage_.get();
  }

 private:
  std::unique_ptr<Entry[]> storage_;
};

// Sets a(i, j) = entry(i, j) everywhere, or on the lower triangle.
template <class Function>
void fill(const View a, Function entry) {
  for (Index i = 0; i < a.rows; ++i)
    for (Index j = 0; j < a.cols; ++j) a(i, j) = entry(i, j);
}

template <class Function>
void fill_lower(const View a, Function entry) {
  for (Index i = 0; i < a.rows; ++i)
    for (Index j = 0; j <= i; ++j) a(i, j) = entry(i, j);
}

// Rows are transposed in bands of this many, which stay in the cache.
constexpr Index kTransposeBand = 8;

// Fills a Hermitian matrix, of whose lower triangle `entry` is asked.
template <class Function>
void fill_hermitian(const View a, Function entry) {
  for (Index band = 0; band < a.rows; band += kTransposeBand) {
    const Index end = std::min(a.rows, band + kTransposeBand);
    for (Index j = 0; j + 1 < end; ++j)
      for (Index i = std::max(band, j + 1); i < end; ++i) {
        const Entry z = entry(i, j);
        a(i, j) = z;
        a(j, i) = conj(z);
      }
    for (Index i = band; i < end; ++i) a(i, i) = {entry(i, i).re, Lane{}};
  }
}

inline void set_zero(const View& a) {
  fill(a, [](Index, Index) { return Entry{}; });
}

}  // namespace qef
