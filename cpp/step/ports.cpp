#include "step/ports.hpp"

namespace qef {
namespace {

class FactorisedTaps final : public Taps {
 public:
  FactorisedTaps(const Ports& ports, double theta)
      : of_fields_(*ports.of_fields, theta, false), of_commands_(*ports.of_commands, 2, false, false) {
    record_scale = ports.record_scale;
    outputs = ports.of_fields->outputs() - record_scale.size();
    fields = ports.of_fields->fields(), commands = ports.of_commands->fields() / 2;
    node_flops = ports.of_fields->node_flops();
  }

  std::unique_ptr<PortReader> reader() const override { return std::make_unique<Own>(*this); }

 private:
  struct Own final : PortReader {
    explicit Own(const FactorisedTaps& taps) : of_fields(taps.of_fields_), of_commands(taps.of_commands_) {}

    Reader& fields() override { return of_fields; }
    View commands(const Frequency* frequencies) override { return of_commands.whole(frequencies); }

    FactorResponse of_fields, of_commands;
  };

  ScaledSource of_fields_, of_commands_;
};

class FeedbackTaps final : public Taps {
 public:
  FeedbackTaps(const Feedback& loop, double theta) : loop_(loop), theta_(theta) {
    record_scale = loop.plant->record_scale;
    outputs = loop.outputs(), fields = loop.fields(), commands = loop.plant->commands();
    node_flops = loop.node_flops();
  }

  std::unique_ptr<PortReader> reader() const override { return std::make_unique<Own>(loop_, theta_); }

 private:
  struct Own final : PortReader {
    Own(const Feedback& loop, double theta)
        : all(loop, theta, true),
          scale(loop.plant->command_scale),
          driven(loop.plant->outputs(), scale.size()) {}

    Reader& fields() override { return all; }
    View commands(const Frequency*) override {
      fill(driven, [&](Index i, Index j) { return broadcast(1 / scale[j]) * all.closure.driven(i, j); });
      return driven;
    }

    FeedbackReader all;
    const Vector& scale;
    LaneMatrix driven;
  };

  const Feedback& loop_;
  double theta_;
};

}  // namespace

std::unique_ptr<Taps> Taps::of(const Ports& ports, double theta) {
  return std::make_unique<FactorisedTaps>(ports, theta);
}

std::unique_ptr<Taps> Taps::of(const Feedback& loop, double theta) {
  return std::make_unique<FeedbackTaps>(loop, theta);
}

Ports make_ports(const Problem& p, const Factorisation& factorisation) {
  const ModalForm& form = factorisation.form;
  const Index n = p.A.rows(), outputs = p.S.rows(), r = p.C.rows(), d = p.E.cols(),
              modes = form.transfer().modes();
  const auto scale = factorisation.scale.head(n).asDiagonal();
  Transfer transfer = form.transfer();
  const CMatrix record = form.as_outputs(p.C * scale);
  // The estimate of round-off sums over the outputs, so the record is put in units in which it adds nothing.
  const double size = transfer.C.norm();
  Ports ports;
  ports.record_scale = record.rowwise().norm().unaryExpr(
      [&](double row) { return row > 0 && size > 0 ? 1e-2 * size / row : 1; });
  transfer.C.conservativeResize(outputs + r, modes);
  transfer.C.bottomRows(r) = ports.record_scale.asDiagonal() * record;
  Matrix direct = Matrix::Zero(outputs + r, p.B.cols());
  direct.bottomRows(r) = ports.record_scale.asDiagonal() * p.D;
  ports.of_fields = std::make_unique<Source>(transfer, direct);

  // The commands enter as the first quadratures of d fields, so at θ = 2 both halves of F are their response.
  transfer.B.setZero(modes, 2 * d);
  transfer.B.leftCols(d) =
      complex_gemm(form.W().topLeftCorner(modes, n), kPlain, CMatrix(scale.inverse() * p.E), kPlain);
  direct.setZero(outputs + r, 2 * d);
  direct.topLeftCorner(outputs, d) = p.K;
  ports.of_commands = std::make_unique<Source>(std::move(transfer), direct);
  return ports;
}

}  // namespace qef
