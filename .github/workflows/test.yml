# Written against the image's source. It has not been run.
name: test
on: [push, pull_request]

jobs:
  test:
    strategy:
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm]
    runs-on: ${{ matrix.runner }}
    container: dolfinx/dolfinx:v0.11.0
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v4
      - run: sh .ci/run

  debian:
    runs-on: ubuntu-24.04
    container: debian:13
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v4
      - run: sh .ci/packages make
      - run: make test-debian
