"""Say what a checkpoint holds."""

import argparse


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", metavar="CHECKPOINT", help="a name from `koopnet list`, or a file")
    parser.add_argument("--config", action="store_true", help="print only the config that made it, as YAML")


def execute(arguments: argparse.Namespace) -> None:
    import yaml

    from koopnet.checkpoint import load
    from koopnet.checkpoint.describe import describe
    from koopnet.errors import CheckpointError

    module = load(arguments.checkpoint)
    shown = getattr(module, "info", {}).get("config") if arguments.config else describe(module)
    if shown is None:
        raise CheckpointError(f"{arguments.checkpoint} was not made by a config, so it holds none.")
    print(
        yaml.safe_dump(shown, sort_keys=False, allow_unicode=True, default_flow_style=None, width=100), end=""
    )
