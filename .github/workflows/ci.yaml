name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.13"]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - uses: actions/setup-node@v4
        with:
          node-version: 20
      - name: Make room for two copies of PyTorch
        run: sudo rm -rf /usr/local/lib/android /usr/share/dotnet
      - name: Let the live tests make a network namespace
        run: sudo sysctl --ignore kernel.apparmor_restrict_unprivileged_userns=0
      - name: Install pdflatex and booktabs, for the exported tables
        run: |
          sudo apt-get update -qq
          sudo apt-get install -y -qq --no-install-recommends texlive-latex-recommended
      - run: bash .ci/run
