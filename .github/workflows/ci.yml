name: CI
on: [push, pull_request]
permissions:
  contents: read
jobs:
  run:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # the package is also installed from this clone's git URL
      - uses: actions/setup-python@v5
        with:
          # The last is `python3`. The newest jax needs the first.
          python-version: |
            3.13
            3.11
      - run: .ci/run
