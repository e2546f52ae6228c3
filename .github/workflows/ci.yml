name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: constraints.txt
      # The reference folder is not part of this repository. Where the variable names a repository that holds it,
      # its tests are required; otherwise they are reported as skipped.
      - if: vars.HARNESS_REFERENCE_REPOSITORY
        uses: actions/checkout@v4
        with:
          repository: ${{ vars.HARNESS_REFERENCE_REPOSITORY }}
          path: runs/reference
      - run: bash .ci/run
        env:
          HARNESS_REFERENCE_DIR: ${{ github.workspace }}/runs/reference
          HARNESS_REQUIRE_REFERENCE: ${{ vars.HARNESS_REFERENCE_REPOSITORY }}
