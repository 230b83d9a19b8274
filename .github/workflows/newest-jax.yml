name: Newest jax

# `jaxmc/_internals` leans on JAX and XLA, so a new release of them may break it.
on:
  schedule:
    - cron: "17 4 * * 1"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.x"
      - run: pip install -e ".[dev]"
      - run: pip install --upgrade jax jaxlib
      - run: pytest
