# The paper's CIFAR-10 task, changed so that ideal FedAvg comes near the paper's accuracy on both splits.
# docs/results.md says why each change is there.
rounds: 180
data:
  dataset: cifar10
  samples_per_device: 800
  train_transform:
    - class_path: torchvision.transforms.v2.RandomHorizontalFlip
model:
  network:
    class_path: CifarCNN
  freeze_batch_norm_after: 20
  theory:
    smoothness: 1.0  # which makes the rate 0.01
  local:
    weight_decay: 0.001
    max_grad_norm: 20.0
  server_optimizer:
    class_path: torch.optim.SGD
    init_args:
      lr: 1.0
      momentum: 0.9
      nesterov: true
