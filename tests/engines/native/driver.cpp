// Serves compiled networks over pipes, so that they can run under a sanitizer or an emulator. It follows the generated
// source. Every array has exactly its size, and see piped.py for the order.
#include <cstdio>
#include <cstdlib>
#include <vector>

template <class T>
std::vector<T> receive() {
  std::int64_t count = 0;
  if (std::fread(&count, sizeof(count), 1, stdin) != 1) std::exit(1);
  std::vector<T> values(count);
  if (count > 0 && std::fread(values.data(), sizeof(T), count, stdin) != values.size()) std::exit(1);
  return values;
}

template <class T>
void send(const std::vector<T>& values) {
  if (!values.empty()) std::fwrite(values.data(), sizeof(T), values.size(), stdout);
  std::fflush(stdout);
}

int main() {
  void* network = wfl_create(receive<double>().data(), wfl::wfl_make_own_stage);
  const auto constants = receive<float>();
  std::vector<float> weights, statistics, gradient, outputs;
  std::vector<std::vector<float>> inputs;
  for (int command; (command = std::getchar()) != EOF;) {
    if (command == 'f') {
      const auto sizes = receive<std::int64_t>();  // whether it trains, the samples, the inputs and the outputs
      weights = receive<float>();
      statistics = receive<float>();
      inputs.clear();
      std::vector<const float*> addresses;
      for (int count = 0; count < sizes[2]; count++) addresses.push_back(inputs.emplace_back(receive<float>()).data());
      gradient = std::vector<float>(weights.size(), __builtin_nanf(""));
      outputs = std::vector<float>(sizes[3], __builtin_nanf(""));
      send(std::vector<int>{wfl_forward(network, sizes[1], weights.data(), statistics.data(), constants.data(),
                                        sizes[0] ? gradient.data() : nullptr, addresses.data(), outputs.data())});
      send(outputs);
    } else if (command == 'l') {
      const auto loss = receive<double>();
      const int samples = receive<std::int64_t>()[0];
      const auto targets = receive<char>();
      std::vector<float> slopes(outputs.size());
      send(std::vector<double>{
          wfl_loss(loss.data(), samples, outputs.size() / samples, outputs.data(), targets.data(), slopes.data())});
      send(slopes);
    } else {
      send(std::vector<int>{wfl_backward(network, receive<float>().data(), weights.size())});
      send(gradient);
      send(statistics);
    }
  }
  wfl_destroy(network);
}
