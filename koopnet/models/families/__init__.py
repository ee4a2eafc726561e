"""The kinds of model. Each implements `Model`, with the tools of `fitting`."""
