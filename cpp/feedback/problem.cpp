#include "feedback/problem.hpp"

#include "base/lapack.hpp"
#include "feedback/open_loop.hpp"

namespace qef {

std::shared_ptr<const OpenLoop> Problem::open_loop(int threads) const {
  std::call_once(memo->once, [&] { memo->open_loop = OpenLoop::of(*this, threads); });
  return memo->open_loop;
}

std::array<Matrix, 3> closed_loop(const Problem& p, const Gains& gains) {
  const Index n = p.A.rows(), k = gains.a.rows(), r = gains.b.cols();
  Matrix A(n + k, n + k), B(n + k, p.B.cols()), C(p.S.rows(), n + k);
  A.topLeftCorner(n, n) = p.A;
  A.topRightCorner(n, k) = real_gemm(p.E, kPlain, gains.c, kPlain);
  A.bottomLeftCorner(k, n) = real_gemm(gains.b, kPlain, Panel(p.C).block(0, 0, r, n), kPlain);
  A.bottomRightCorner(k, k) = gains.a;
  B.topRows(n) = p.B;
  B.bottomRows(k) = real_gemm(gains.b, kPlain, Panel(p.D).block(0, 0, r, B.cols()), kPlain);
  C.leftCols(n) = p.S;
  C.rightCols(k) = real_gemm(p.K, kPlain, gains.c, kPlain);
  return {std::move(A), std::move(B), std::move(C)};
}

}  // namespace qef
