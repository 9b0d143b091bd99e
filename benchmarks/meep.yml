# The benchmark installs this into .venv-meep.
channels:
  - conda-forge
  - nodefaults
dependencies:
  - pymeep=*=nompi*
