# The paper's CIFAR-10 task with plain SGD and a plain mean, in a setting that comes near the paper's accuracy.
# docs/results.md says how it departs from the paper, and why.
rounds: 1800
data:
  dataset: cifar10
  samples_per_device: 800
  train_transform:
    - class_path: torchvision.transforms.v2.RandomHorizontalFlip
model:
  network:
    class_path: CifarCNN
  freeze_batch_norm_after: 200
  theory:
    smoothness: 1.0  # which makes the rate 0.01
  local:
    batch_size: 20
