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
    # Debian, where .ci/run can install Chromium, PostgreSQL and MariaDB with apt.
    container: python:3.11-bookworm
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run

  lowest-versions:
    runs-on: ubuntu-latest
    container: python:3.11-bookworm
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - run: .ci/lowest

  windows:
    runs-on: windows-latest
    timeout-minutes: 45
    defaults:
      run:
        shell: bash  # which stops at the first command that fails
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: python -m pip install --constraint constraints.txt --editable ".[dev]"
      - name: Publish, verify and erase a run
        run: |
          frailmix demo --preset ami
          frailmix verify outputs/demo-ami --recompute
          frailmix erase outputs/demo-ami --reason "A test on Windows"
          frailmix verify outputs/demo-ami --all
      - run: pytest -m "not slow" --numprocesses 3 --dist loadgroup
