import pytest
import torch
from lightning import Trainer

from koopnet.data import Trajectories
from koopnet.errors import ArgumentError, CheckpointError, ConfigError, TrainingError
from koopnet.geometry import Signature, StateLayout
from koopnet.models import DelayModel, KoopmanModel, LTIModel, NeuralModel, with_delays
from koopnet.observables import Encoder, RadialBasis
from koopnet.report import score
from koopnet.training import ModelTraining, TrainingSettings, WindowData, train

SIGNATURE = Signature(StateLayout.plain(["angle", "speed"]), ["push"], 0.1)
QUICK = {"horizon": 5, "epochs": 4, "batches": 12, "batch_size": 32, "learning_rate": 0.02}


def swings(count, noise=0.0):
    u, x = torch.rand(count, 20, 1).double() - 0.5, [4 * torch.rand(count, 2).double() - 2]
    for push in u[..., 0].T:
        angle, speed = x[-1].T
        speed = speed + 0.1 * (push - 3 * angle.sin() - 0.3 * speed)
        x.append(torch.stack([angle + 0.1 * speed, speed], -1))
    return Trajectories(SIGNATURE, torch.stack(x, 1) + noise * torch.randn(count, 21, 2), u)


@pytest.fixture
def data():
    return swings(60), swings(20)


def network(data):
    torch.manual_seed(1)
    return NeuralModel(SIGNATURE, [16]).fit(*data)


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (lambda: NeuralModel(SIGNATURE, [32, 32]), {"batches": 30}),
        (
            lambda: KoopmanModel(SIGNATURE, Encoder(SIGNATURE.layout, 2, [16])),
            {"refit": True, "mode": "relift"},
        ),
        (
            lambda: KoopmanModel(SIGNATURE, RadialBasis(SIGNATURE.layout, 4, trainable=True)),
            {"mode": "relift", "refit": True},
        ),
    ],
)
def test_training_lowers_the_error_on_unseen_data(data, build, options):
    model, unseen = build().fit(*data), swings(30).windows(20)
    before = score(model, unseen).relative
    train(model, *data, TrainingSettings(**QUICK | options))
    assert score(model, unseen).relative < 0.8 * before


def test_a_multi_step_loss_undoes_the_bias_of_noisy_one_step_pairs():
    noisy, unseen = (swings(100, noise=0.4), swings(50, noise=0.4)), swings(30).windows(20)
    model = LTIModel(SIGNATURE).fit(*noisy)
    before = score(model, unseen).relative
    train(model, *noisy, TrainingSettings(**QUICK | {"horizon": 20}))
    assert score(model, unseen).relative < 0.6 * before


def test_training_stops_early_and_keeps_the_start_if_nothing_beats_it(data):
    model = LTIModel(SIGNATURE).fit(*data)
    before = model.K.detach().clone()
    train(model, *data, TrainingSettings(**QUICK | {"learning_rate": 30.0, "epochs": 50, "patience": 2}))
    assert model.info["training"] == {"epochs": 2, "best_epoch": 0}
    assert torch.equal(model.K, before)


@pytest.mark.parametrize("last", [1, 3, 4])
@pytest.mark.parametrize("build", [network, lambda data: LTIModel(SIGNATURE).fit(*data)])
def test_an_interrupted_training_resumes_to_the_same_weights(data, tmp_path, build, last):
    def interrupt(epoch, *_):
        if epoch == last:
            raise KeyboardInterrupt

    settings, file, unbroken, resumed = (
        TrainingSettings(**QUICK | {"batches": 3}),
        tmp_path / "last.ckpt",
        [],
        [],
    )
    whole = train(build(data), *data, settings, observer=lambda *row: unbroken.append(row))
    with pytest.raises(KeyboardInterrupt):
        train(build(data), *data, settings, resume_file=file, observer=interrupt)
    assert torch.load(file, weights_only=True)["epoch"] == last - 1
    model = train(build(data), *data, settings, resume_file=file, observer=lambda *row: resumed.append(row))
    assert resumed == unbroken
    torch.testing.assert_close(model.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_a_damaged_resume_file_is_named(data, tmp_path):
    (tmp_path / "last.ckpt").write_bytes(b"half a file")
    with pytest.raises(CheckpointError, match="Delete it"):
        train(network(data), *data, TrainingSettings(**QUICK), resume_file=tmp_path / "last.ckpt")


def test_a_nan_loss_stops_with_its_cause_and_keeps_the_best_weights(data):
    model, losses = network(data), []

    def poison(epoch, _, validation):
        losses.append(validation)
        if epoch == 2:
            model.network[0].weight.data.fill_(torch.nan)

    with pytest.raises(TrainingError, match="loss became nan.*epoch 3"):
        train(model, *data, TrainingSettings(**QUICK), observer=poison)
    assert score(model, data[1].windows(20)).relative ** 2 == pytest.approx(min(losses))


@pytest.mark.filterwarnings("ignore:::lightning")
def test_the_modules_run_under_a_users_own_trainer(data, tmp_path):
    settings, model = TrainingSettings(**QUICK | {"batches": 30}), NeuralModel(SIGNATURE, [32, 32]).fit(*data)
    before = score(model, data[1].windows(20)).relative
    module, windows = ModelTraining(model, data[0], settings), WindowData(*data, settings)
    options = {"default_root_dir": tmp_path, "enable_progress_bar": False, "accelerator": "cpu"}
    Trainer(max_epochs=2, **options).fit(module, windows)
    trainer = Trainer(max_epochs=4, **options)
    trainer.fit(module, windows, ckpt_path=next(tmp_path.rglob("*.ckpt")), weights_only=True)
    assert trainer.callback_metrics["loss/validation"] < before**2


def test_mistakes_are_named(data):
    with pytest.raises(ConfigError, match='Did you mean "epochs"'):
        TrainingSettings(epoch=3)
    with pytest.raises(ArgumentError, match="nothing to train"):
        train(LTIModel(SIGNATURE).fit(*data), *data, TrainingSettings(refit=True))


@pytest.mark.parametrize("rank", ["0", "2"])
def test_one_process_ignores_slurm_and_its_stray_checkpoints(data, tmp_path, monkeypatch, rank):
    def trained():
        torch.manual_seed(0)
        model = NeuralModel(SIGNATURE, hidden=[4]).fit(data[0])
        return train(model, *data, TrainingSettings(**QUICK | {"epochs": 1, "batches": 2})).state_dict()

    alone = trained()
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hpc_ckpt_1.ckpt").write_bytes(b"of another job")
    for name, value in {"NTASKS": "4", "JOB_NAME": "job", "PROCID": rank, "LOCALID": rank}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    torch.testing.assert_close(trained(), alone, rtol=0, atol=0)


@pytest.mark.parametrize("delays", [0, 2])
def test_data_without_inputs_is_fitted_trained_and_predicted(delays):
    signature = Signature(StateLayout.plain(["x"]), [], 0.1)
    x = torch.linspace(-1, 1, 10).double()[:, None, None] * 0.9 ** torch.arange(21).double()[:, None]
    data = Trajectories(signature, x)
    model = DelayModel(LTIModel(with_delays(signature, delays))) if delays else LTIModel(signature)
    train(model.fit(data), data, data, TrainingSettings(horizon=3, epochs=1, batches=1))
    history = {"history": (x[:, :2], x[:, :2, :0])} if delays else {}
    for mode in model.modes:
        predicted = model.predict(x[:, 2], None, steps=18, mode=mode, **history)
        torch.testing.assert_close(predicted, x[:, 2:], atol=1e-3, rtol=0)
