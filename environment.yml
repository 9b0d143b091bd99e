# What basix_qtilde and its demos need. `make` installs this list into .venv, and so can conda:
#     conda env create -f environment.yml
name: basix-qtilde
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.13
  - pip
  - c-compiler  # FFCx and the kernels compile at run time
  - fenics-dolfinx=0.11
  - mpich
  - mpi4py>=4.1.2
  - petsc=*=real_*  # with hypre and MUMPS
  - petsc4py>=3.25.3
  - meshio>=5.3.5,<6
  - numpy>=2
  - scipy>=1.13
  # For the demos.
  - h5py>=3.11
  - matplotlib-base>=3.8.4
  - tqdm>=4.66
