import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from koopnet.errors import ConfigError
from koopnet.experiments import load_config, run


def test_a_smaller_study_finds_the_paper_s_penalties(tmp_path):
    smaller = {"paths": 16, "dt": 0.002, "snr": [20, 40], "log_gamma": [-7, -6, -5, -4, -3, -2, -1, 0]}
    smaller["sensitivity"] = {"modes": [2, 6], "periods": [1, 16], "paths": 2}
    levels = run(load_config("so3-rates", smaller), tmp_path, quiet=True)["levels"]
    for name, gamma in (("20dB", 1e-2), ("40dB", 1e-5)):
        level, board = levels[name], EventAccumulator(str(tmp_path / "tensorboard" / name)).Reload()
        assert level["best_gamma"] == pytest.approx(gamma)
        assert level["estimated_sigma"] == pytest.approx(level["sigma"], rel=0.03)
        assert (
            max(level["rmise"]["automatic"], level["rmise"]["automatic_alpha"])
            < 1.5 * level["rmise"]["best_gamma"]
        )
        assert [e.value for e in board.Scalars("rmise_against_gamma_in_db")] == pytest.approx(
            level["rmise"]["gammas"]
        )
        assert board.Tags()["images"] == ["figures/path"]
    assert levels["40dB"]["rmise"]["best_gamma"] < 0.08
    # A basis that lacks the rate's own cosine loses all of its oscillation: 3 × 5² / 2 of a power of 112.5.
    quiet = levels["40dB"]
    assert min(quiet["against_modes"]["2"], quiet["against_periods"]["16"]) > 37.5 / 112.5
    assert max(quiet["against_modes"]["6"], quiet["against_periods"]["1"]) < 0.15
    drawn = {path.stem for path in (tmp_path / "figures").iterdir()}
    assert drawn == {"rmise", "sensitivity", "path-20dB", "path-40dB"}


@pytest.mark.parametrize(
    "change", [{"dt": 0.1}, {"direction": [0, 0, 0]}, {"snr": [20, 20]}, {"log_gamma": []}]
)
def test_a_bad_config_makes_no_folder(tmp_path, change):
    with pytest.raises(ConfigError):
        run(load_config("so3-rates", change), tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("kind", ["so3-rates", "log"])
def test_a_config_without_its_kind_is_told_which_to_add(kind):
    values = {"logs": ["log.csv"], "read": {}} if kind == "log" else {"snr": [20], "mean": [1, 0, 0]}
    with pytest.raises(ConfigError, match=f"Add `kind: {kind}`"):
        load_config(values)
