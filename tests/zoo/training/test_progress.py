from zoo.training.progress import TrainProgress


def test_a_checkpoint_keeps_the_keys_of_the_first_release():
    saved = {"last_step": 60, "step": 45, "progress": 0.75, "seconds": 9.0, "best": 0.5}
    saved |= {"stalls": 2, "validated": [40, 0.7], "failures": 1}
    progress = TrainProgress.from_json(saved)
    assert (progress.fraction, progress.bad_validations, progress.nonfinite_steps) == (0.75, 2, 1)
    assert progress.to_json() == saved
