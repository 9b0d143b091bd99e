# For the tests on periodic meshes. scifem is built from source, against this DOLFINx.
name: basix-qtilde-scifem
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.13
  - pip
  - c-compiler
  - cxx-compiler
  - cmake
  - ninja
  - pkg-config
  - nanobind
  - scikit-build-core
  - fenics-dolfinx=0.11
  - mpich
  - petsc=*=real_*
  - petsc4py
  - h5py
  - matplotlib-base
  - meshio
  - pytest
  - scipy
  - pip:
      - --no-build-isolation
      - scifem==0.27.0
