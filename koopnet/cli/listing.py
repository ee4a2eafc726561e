"""List the shipped experiments and checkpoints."""

import argparse

from koopnet._files import shipped

NAME = "list"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Copy a config from the folder shown to start one of your own."


def execute(_arguments: argparse.Namespace) -> None:
    import yaml

    configs = shipped("configs", ".yaml")
    print(f"Experiments, for `koopnet run NAME`, in {next(iter(configs.values())).parent}:")
    for name, path in configs.items():
        print(f"  {name:<20}{yaml.safe_load(path.read_bytes()).get('description', '')}")
    print("\nCheckpoints, for `koopnet show NAME` and koopnet.load(NAME):")
    for name in shipped("checkpoints", ".safetensors"):
        print(f"  {name}")
