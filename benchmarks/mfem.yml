# The benchmark installs this into .venv-mfem, and compiles mfem_driver/ against it.
channels:
  - conda-forge
  - nodefaults
dependencies:
  - mfem=*=*mpich*  # the builds with hypre
  - cxx-compiler
