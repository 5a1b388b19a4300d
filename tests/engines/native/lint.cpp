// Uses every template once, so that `make lint` sees their warnings.
#include "banded.h"
#include "block.h"
#include "convolutions.h"
#include "dense.h"
#include "elementwise.h"
#include "exports.h"
#include "rearranging.h"
#include "winograd.h"

wfl::Stage* wfl::wfl_make_common_stage(int kind, Plan& plan) {
  using Filter = Window<3, 3, 1, 1, 1, 1>;
  using Overlap = Window<3, 3, 2, 2, 1, 1>;
  using Large = Maps<9, 6, 6, 16>;
  using Small = Maps<9, 3, 3, 16>;
  using First = Banded<Maps<3, 6, 6, 3>, Large, Filter>;
  constexpr Function relu = Function::relu;
  if (kind == 0) return new Block<First, BatchNorm, Window<2, 2, 2, 2, 0, 0>, Small, relu, false, false>(plan);
  if (kind == 1)
    return new Block<Winograd<Large, Large, Filter, 16>, BiasOnly, Overlap, Small, relu, false, true>(plan);
  if (kind == 2) return new Block<Direct<Small, Small, Filter>, GroupNorm, NoPool, Small, relu, true, true>(plan);
  if (kind == 3) return new Block<Depthwise<Small, Small, Filter>, BiasOnly, NoPool, Small, relu, false, true>(plan);
  if (kind == 4)
    return new Block<Unfolded<Small, Small, Filter, 3, 1, 1>, BiasOnly, NoPool, Small, relu, false, true>(plan);
  if (kind == 5) return new Block<Identity<Small>, BatchNorm, NoPool, Small, Function::gelu, false, true>(plan);
  if (kind == 6) return new Pointwise<Function::mish>(plan);
  if (kind == 7) return new AveragePool<2>(plan);
  if (kind == 8) return new WithStored<Way::prelu>(plan);
  return new Dense(plan);
}
