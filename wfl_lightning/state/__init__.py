"""Reading, restoring and averaging what a network and its loss hold.

A model's values are of three kinds:

- *Weights* are the trainable parameters, as one flat vector. They go over the air.
- *Statistics* are the floating-point buffers, such as BatchNorm's, as a second vector. The server averages them free
  of noise. The two vectors make a `ModelState`.
- *Extras* are all the others, by name: frozen parameters, other buffers, and plain attributes such as a counter. A
  device reports only its *changes*: the extras that its steps have changed. The server merges those free of noise.

A value of any kind is *personal* if `model.personal` matches its name. It then stays on its device.
All other values are *shared*.
"""
