# Our best scheme for noisy links: a tracked broadcast, and updates on the uplink. It sets no noise level.
channel:
  broadcast: tracked
aggregation:
  send: update
power:
  class_path: ClosedFormPowerControl
