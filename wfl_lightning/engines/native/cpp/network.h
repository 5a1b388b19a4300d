// A graph of stages, run forward and backward on one thread in float32.
//
// A step is declined, with the statistics untouched, if it meets a value that is not finite or is about to overflow.
// PyTorch then takes that step, so every such case behaves exactly as it does there.
#pragma once

#include "stage.h"

namespace wfl {

// Generated sources define two of these: one for the stages that all networks share, and one for a network's own.
// Each gives null for a kind that it lacks.
using StageMaker = Stage*(int kind, Plan& plan);
extern "C" EXPORTED StageMaker wfl_make_common_stage;

// Lends buffers, the last returned first, since that one is still in the cache.
class Lender {
 public:
  explicit Lender(Index most) : buffers_(most), free_(most) {}

  void recall_all() {
    count_ = 0;
    for (Index at = buffers_.size(); at-- > 0;) free_[count_++] = &buffers_[at];
  }
  Buffer* lend(Index size) {
    Buffer* buffer = free_[--count_];
    buffer->reserve(size);
    return buffer;
  }
  void take_back(Buffer*& buffer) {
    if (buffer) free_[count_++] = buffer;
    buffer = nullptr;
  }

 private:
  Array<Buffer> buffers_;
  Array<Buffer*> free_;
  Index count_ = 0;
};

class Network {
 public:
  // The first nodes are the inputs, and the last gives the outputs.
  Network(Plan plan, StageMaker* make_own_stage)
      : inputs_(plan.count()), nodes_(plan.index()), lender_(nodes_.size() + 2) {
    for (Index at = inputs_; at < nodes_.size(); at++) {
      Node& node = nodes_[at];
      node.size = plan.index();
      node.needs_gradient = plan.flag();
      for (Node*& source : node.sources) {
        const Index number = plan.index();
        source = number < 0 ? nullptr : &nodes_[number];
        if (source) source->last_reader = &node;
      }
      const int kind = plan.count();
      node.stage = wfl_make_common_stage(kind, plan);
      if (!node.stage) node.stage = make_own_stage(kind, plan);
    }
  }

  bool forward(const Step& step, const float* const* inputs, float* outputs) {
    step_ = step;
    step_.scratch = &scratch_;
    lender_.recall_all();
    for (Node& node : nodes_) node.lent = nullptr;
    for (int at = 0; at < inputs_; at++) nodes_[at].values = const_cast<float*>(inputs[at]);
    for (Index at = inputs_; at < nodes_.size(); at++) {
      Node& node = nodes_[at];
      const Index count = step.samples * node.size;
      node.values = step.training() ? node.kept.reserve(count) : *(node.lent = lender_.lend(count));
      if (!node.stage->forward(step_, node.ports())) return false;
      for (Node* source : node.sources) {
        if (source && source->last_reader == &node) lender_.take_back(source->lent);
      }
    }
    copy(last().values, outputs, step.samples * last().size);
    return moderate(outputs, step.samples * last().size);
  }

  // Follows a forward pass in training, whose inputs must still be there.
  bool backward(const float* to_outputs, Index parameters) {
    last().lent = lender_.lend(step_.samples * last().size);
    copy(to_outputs, *last().lent, step_.samples * last().size);
    for (Index at = nodes_.size(); at-- > inputs_;) {
      if (nodes_[at].needs_gradient) backward_through(nodes_[at]);
    }
    if (!moderate(step_.gradient, parameters)) return false;
    for (Index at = inputs_; at < nodes_.size(); at++) nodes_[at].stage->track_statistics(step_);
    return true;
  }

  Upcoming& upcoming() { return scratch_.upcoming; }

  // The memory of training.h, which lasts from call to call so that its pages are not fresh in each.
  struct Room {
    Buffer inputs, targets, outputs, slopes, statistics, gradient, distance, velocity;
  } room;

 private:
  struct Node {
    Stage* stage = nullptr;
    Node *sources[2] = {}, *last_reader = nullptr;
    Index size = 0;  // of one sample
    bool needs_gradient = false;
    float* values = nullptr;
    Buffer kept;             // the values, in training
    Buffer* lent = nullptr;  // their gradient in training, and the values in evaluation

    ~Node() { delete stage; }
    Ports ports() const {
      return {sources[0]->values, sources[1] ? sources[1]->values : nullptr, values, nullptr, nullptr, nullptr};
    }
  };

  Node& last() const { return nodes_[nodes_.size() - 1]; }

  void backward_through(Node& node) {
    Buffer* shares[2] = {};
    Ports ports = node.ports();
    ports.to_out = *node.lent;
    for (int side = 0; side < 2; side++) {
      const Node* source = node.sources[side];
      if (!source || !source->needs_gradient) continue;
      shares[side] = lender_.lend(step_.samples * source->size);
      (side == 0 ? ports.to_in : ports.to_other) = *shares[side];
    }
    node.stage->backward(step_, ports);
    lender_.take_back(node.lent);
    for (int side = 0; side < 2; side++) {
      if (!shares[side]) continue;
      Node& source = *node.sources[side];
      if (source.lent) {  // another reader has had its turn
        add(*shares[side], *source.lent, step_.samples * source.size);
        lender_.take_back(shares[side]);
      } else {
        source.lent = shares[side];
      }
    }
  }

  int inputs_;
  Array<Node> nodes_;
  Lender lender_;
  Scratch scratch_;
  Step step_ = {};
};

}  // namespace wfl
