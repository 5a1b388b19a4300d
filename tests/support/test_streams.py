import numpy as np

from wfl_lightning.support.streams import seeded_globals, stream


def test_numpys_global_generator_goes_on_as_if_nothing_had_been_drawn():
    undisturbed = np.random.RandomState(5)
    np.random.seed(5)  # noqa: NPY002
    for _ in range(2):  # an odd number of draws leaves a Gaussian value waiting in the state
        assert np.random.standard_normal(3).tolist() == undisturbed.standard_normal(3).tolist()  # noqa: NPY002
        with seeded_globals(stream(0, "test")):
            np.random.standard_normal(1001)  # noqa: NPY002
