name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0  # the tests run the programs of earlier releases
      - name: Install Clang, and the libraries that Gmsh is linked against
        run: |
          sudo apt-get update -qq
          sudo apt-get install -qq --no-install-recommends clang python3-venv python3-dev \
            libglu1-mesa libgl1 libxrender1 libxcursor1 libxfixes3 libxft2 libxinerama1
      - name: Lint, test and build the site
        run: .ci/run
      - uses: actions/upload-artifact@v4
        with:
          name: site
          path: docs/_build
